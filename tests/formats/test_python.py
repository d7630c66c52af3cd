"""Feeders and profiles from Python, without files."""

import pandas as pd
import pytest

import opfx
from tests.support.feeders import harsh_tree, load, two_bus
from tests.support.paths import FEEDERS


@pytest.mark.parametrize("path", sorted(FEEDERS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_feeder_goes_to_a_dictionary_and_back(path):
    data = opfx.read(path).to_dict()
    assert opfx.read(data).to_dict() == data


def test_rows_and_dataframes_equal_the_file():
    spec = harsh_tree(3, 12)
    spec["sources"][0]["cost_curve"] = [[0, 0], [500, 20], [900, 50]]
    frames = {
        name: pd.DataFrame(rows) if isinstance(rows, list) else rows for name, rows in spec.items()
    }
    frames["lines"] = frames["lines"].set_index("id")
    assert opfx.read(spec).to_dict() == opfx.read(frames).to_dict() == load(spec).to_dict()


def test_changing_the_dictionary_leaves_the_feeder_alone():
    feeder = opfx.read(FEEDERS / "two-bus.yaml")
    data = feeder.to_dict()
    data["loads"][0] |= {"p_kw": 0, "q_kvar": 0}
    assert opfx.power_flow(opfx.read(data)).losses_kw == 0
    assert opfx.power_flow(feeder).losses_kw == pytest.approx(27.2546539)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"loads": [{"bus": 2, "p_kw": 1}, {"bus": 2, "p_kww": 1}]},
            r"feeder\['loads'\]: row 1: .*p_kw",
        ),
        ({"loads": pd.DataFrame({"bus": [2], "p_kw": ["much"]})}, "row 0: p_kw"),
        ({"loads": 5}, "list of dictionaries"),
        ({"base_kV ": 10}, "twice"),
    ],
)
def test_a_fault_is_placed_by_table_and_row(change, words):
    with pytest.raises(opfx.InputError, match=words):
        opfx.read(two_bus(**change))


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_series_from_a_dataframe(zone):
    feeder = opfx.read(two_bus(loads=[{"bus": 2, "p_kw": 1000, "q_kvar": 500, "profile": "homes"}]))
    times = pd.date_range("2026-11-01 00:30", periods=6, freq="30min", tz=zone)
    report = opfx.series(feeder, pd.DataFrame({"homes": [1, 0, 1, 0, 1, 0]}, times))
    assert report.steps.hours.tolist() == [0.5] * 6
    assert report.summary.energy_lost_kwh == pytest.approx(1.5 * 27.2546539)

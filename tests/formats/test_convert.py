"""Round trips, and the feeder at its optimum."""

import json

import pandapower as pp
import pytest
from pandapower.converter.matpower import from_mpc

import opfx
from tests.support.feeders import four_bus, line, two_bus
from tests.support.paths import CASES, FEEDERS, MATPOWER

EVERY_COMPONENT = CASES / "solve" / "every-component" / "feeder.yaml"
SOURCES = [
    EVERY_COMPONENT,
    CASES / "formats" / "matpower-arithmetic" / "arithmetic.m",
    MATPOWER / "data" / "case14.m",
    *(
        FEEDERS / f"{name}.yaml"
        for name in ("baran-wu-33", "dc-microgrid", "switched-capacitors", "inexact")
    ),
]


def results(path):
    feeder = opfx.read(path)
    flow, optimum = opfx.power_flow(feeder), opfx.solve(feeder, time_limit=0)
    return [
        *flow.buses.vm_pu,
        *flow.buses.va_deg,
        optimum.relaxation.value,
        optimum.objective.value,
    ]


@pytest.mark.parametrize("target", ["out.yaml", "out"])
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.parent.name + "/" + path.stem)
def test_a_round_trip_changes_no_result(cli, source, target):
    assert cli("convert", source, target).exit_code == 0
    assert results(target) == pytest.approx(results(source), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", ["case18", "case9Q", "case30pwl", "case69"])
def test_a_round_trip_through_matpower_changes_no_result(cli, name):
    source = MATPOWER / "data" / f"{name}.m"
    assert (
        cli("convert", source, "between.yaml").exit_code
        == cli("convert", "between.yaml", "out.m").exit_code
        == 0
    )
    assert results("out.m") == pytest.approx(results(source), rel=1e-6, abs=1e-9)


def test_what_matpower_cannot_hold_is_named_or_refused(cli):
    warnings = cli("convert", EVERY_COMPONENT, "out.m").stderr
    assert all(word in warnings for word in ("s_max_kva", "pf_min", "no_load_kw", "bus_name"))
    before, after = (opfx.power_flow(opfx.read(path)).buses for path in (EVERY_COMPONENT, "out.m"))
    assert after.vm_pu.tolist() == pytest.approx(before.vm_pu.tolist(), abs=1e-10)
    assert cli("convert", FEEDERS / "dc-microgrid.yaml", "dc.m").exit_code == 2


@pytest.mark.parametrize("target", ["out.yaml", "out"])
def test_awkward_names_survive(cli, write, target):
    names = [
        "=1+1",
        "'=x",
        "NO",
        "010",
        "1.10",
        "null",
        'a "b", c: #d',
        "-5",
        "日本",
        "two\nlines",
        "\x1b[0m.",
    ]
    spec = two_bus(name="yes: no", lines=[line(1, name, 1, 1) for name in names])
    assert cli("convert", write("in.yaml", spec), target).exit_code == 0
    report = opfx.power_flow(opfx.read(target))
    assert (report.feeder, report.buses.id.tolist()) == ("yes: no", ["1", *names])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pandapower_confirms_the_optimum(cli):
    result = cli(
        "solve",
        FEEDERS / "baran-wu-33-sunny.yaml",
        "--write-feeder",
        "solved.m",
        "--format",
        "json",
    )
    report, net = json.loads(result.stdout), from_mpc("solved.m")
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(
        [bus["vm_pu"] for bus in report["buses"]], abs=1e-8
    )
    assert 1e3 * net.res_ext_grid.p_mw.sum() == pytest.approx(
        report["objective"]["value"], abs=1e-4
    )


def test_the_solved_feeder_is_still_the_same_problem(cli, write):
    spec = four_bus(
        generators=[{"bus": 4, "p_max_kw": 900, "s_max_kva": 800}],
        capacitors=[{"bus": 3, "q_kvar": 2000, "steps": 4}],
    )
    spec["sources"][0] |= {"v_min_pu": 0.98, "v_max_pu": 1.04}
    report = json.loads(
        cli(
            "solve", write("in.yaml", spec), "--write-feeder", "solved.yaml", "--format", "json"
        ).stdout
    )
    solved = opfx.read("solved.yaml")
    assert opfx.power_flow(solved).losses_kw == pytest.approx(report["losses_kw"], rel=1e-9)
    assert opfx.solve(solved).relaxation.value == pytest.approx(
        report["relaxation"]["value"], rel=1e-7
    )

"""Multipliers against finite differences."""

import copy

import pytest

import opfx
from tests.support.feeders import four_bus, line, load

GRID = [{"id": "grid", "bus": 1, "cost_per_mwh": 40}]
DIESEL = [{"id": "g", "bus": 4, "p_max_kw": 1500, "cost_per_mwh": 90, "cost_per_mw2h": 10}]
PV = [{"id": "g", "bus": 4, "p_max_kw": 6000, "pf_min": 0.99, "cost_per_mwh": 1}]


def rated(**limit):
    return [line(1, 2, 1, 2), line(2, 3, 1, 1, b_us=300, **limit), line(3, 4, 2, 1)]


# Each has its options, and the limit that binds: its table, row and column.
CASES = {
    "losses": (
        four_bus(generators=[{"bus": 4, "p_max_kw": 500, "s_max_kva": 400}]),
        {},
        ("generators", 0, "s_max_kva"),
    ),
    "floor": (
        four_bus(sources=GRID, generators=DIESEL, buses=[{"id": 4, "v_min_pu": 0.95}]),
        {},
        ("buses", 0, "v_min_pu"),
    ),
    "current": (
        four_bus(sources=GRID, generators=DIESEL, lines=rated(max_a=60)),
        {},
        ("lines", 1, "max_a"),
    ),
    "power": (
        four_bus(sources=GRID, generators=DIESEL, lines=rated(max_kva=1000)),
        {"solver": "ecos"},
        ("lines", 1, "max_kva"),
    ),
    "source": (
        four_bus(sources=[GRID[0] | {"p_max_kw": 1500}], generators=DIESEL),
        {},
        ("sources", 0, "p_max_kw"),
    ),
    "repaired": (
        four_bus(sources=GRID, generators=PV, buses=[{"id": 4, "v_max_pu": 1.03}]),
        {},
        ("buses", 0, "v_max_pu"),
    ),
    "power factor": (
        four_bus(sources=GRID, generators=PV, v_max_pu=1.03),
        {},
        ("generators", 0, "pf_min"),
    ),
    "b2": (
        four_bus(sources=GRID, generators=PV, v_max_pu=1.03),
        {"enforce_b2": True},
        ("generators", 0, "pf_min"),
    ),
    "mesh": (
        four_bus(sources=GRID, generators=DIESEL, lines=[*rated(max_kva=600), line(1, 4, 5, 9)]),
        {},
        ("lines", 1, "max_kva"),
    ),
}


def value(spec, options):
    return opfx.solve(load(spec), **options).objective.value


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("column", "price"), [("p_kw", "marginal_p"), ("q_kvar", "marginal_q")])
def test_prices_are_derivatives_by_the_load(name, column, price):
    spec, options, _ = CASES[name]
    more, less = (
        value(spec | {"loads": [*spec["loads"], {"bus": 3, column: kw}]}, options) for kw in (2, -2)
    )
    reported = opfx.solve(load(spec), **options).buses[price]["3"]
    assert reported == pytest.approx((more - less) / 4e-3, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_a_binding_limit_is_worth_what_easing_it_gains(name):
    spec, options, (table, row, column) = CASES[name]
    bound, values = spec[table][row][column], []
    for share in (1 - 2e-4, 1 + 2e-4):
        changed = copy.deepcopy(spec)
        changed[table][row][column] = share * bound
        values.append(value(changed, options))
    binding = opfx.solve(load(spec), **options).binding.set_index("limit")
    assert binding.marginal[column] == pytest.approx(
        abs(values[1] - values[0]) / (4e-4 * bound), rel=5e-3
    )


@pytest.mark.parametrize(
    ("name", "absent", "present"),
    [
        ("floor", "price_congestion", "price_voltage"),
        ("repaired", "price_congestion", "price_voltage"),
        ("b2", "price_congestion", "price_voltage"),
        ("current", "price_voltage", "price_congestion"),
        ("mesh", "price_voltage", "price_congestion"),
    ],
)
def test_each_part_of_a_price_appears_only_with_its_cause(name, absent, present):
    spec, options, _ = CASES[name]
    buses = opfx.solve(load(spec), **options).buses
    assert buses.price_energy.tolist() == pytest.approx([40] * 4, abs=1e-4)
    assert buses[absent].abs().max() < 1e-2
    assert abs(buses[present]["4"]) > 10


def test_the_loss_part_is_the_price_of_marginal_losses():
    buses = opfx.solve(load(four_bus(sources=GRID))).buses
    more, less = (
        opfx.power_flow(
            load(four_bus(loads=[*four_bus()["loads"], {"bus": 4, "p_kw": kw}]))
        ).losses_kw
        for kw in (1, -1)
    )
    assert buses.price_losses["4"] == pytest.approx(40 * (more - less) / 2, rel=1e-5)


def test_a_cost_curve_stops_at_the_kink_where_it_passes_the_price():
    curve = {
        "id": "g",
        "bus": 4,
        "p_max_kw": 1500,
        "cost_per_h": 7,
        "cost_curve": [[0, 0], [600, 12], [1500, 93]],
    }
    report = opfx.solve(load(four_bus(sources=GRID, generators=[curve])))
    assert report.generators.p_kw["g"] == pytest.approx(600, abs=1e-3)
    assert report.objective.value == pytest.approx(
        7 + 12 + 0.04 * report.sources.p_kw["grid"], abs=1e-5
    )


def test_a_loose_relaxations_prices_are_never_given():
    report = opfx.solve(
        load(four_bus(objective="curtailment", generators=[{"bus": 4, "p_max_kw": 100}])),
        solver="clarabel",
    )
    assert (report.status, report.relaxation.verdict) == ("optimal", "inexact")
    assert report.buses.marginal_p.isna().all()

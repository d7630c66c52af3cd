"""Feeders whose flows are far from their load, where a solver's tolerances mislead."""

import math

import pytest

import opfx
from tests.support.circuit import Circuit
from tests.support.feeders import line, load, pv_at_voltage_cap, two_bus


def stiff(load_kw, **source):
    loads = [{"bus": 2, "p_kw": load_kw}]
    return two_bus(0.02, 0.04, sources=[{"bus": 1, **source}], loads=loads)


@pytest.mark.parametrize("load_kw", [0.1, 10, 1000])
def test_sinks_that_take_far_more_than_the_load(load_kw):
    spec = stiff(load_kw, cost_per_mwh=-5)
    sink = {
        "bus": 2,
        "p_min_kw": -math.inf,
        "p_max_kw": 0,
        "q_min_kvar": -math.inf,
        "q_max_kvar": 0,
    }
    best = Circuit(spec | {"generators": [sink]}).local_optimum()
    report = opfx.solve(load(spec), oversatisfy=True)
    assert report.status == "optimal"
    assert report.objective.value == pytest.approx(best, rel=1e-5)
    assert report.relaxation.value <= best + 1e-2


@pytest.mark.parametrize("load_kw", [0.1, 10, 30, 1000])
def test_sinks_that_must_pull_the_voltage_down(load_kw):
    report = opfx.solve(load(stiff(load_kw, v_pu=1.06) | {"v_max_pu": 1.05}), oversatisfy=True)
    assert (report.status, report.relaxation.verdict) == ("optimal", "tight")
    assert report.buses.vm_pu["2"] == pytest.approx(1.05, abs=1e-6)


@pytest.mark.parametrize("load_kw", [0.1, 10])
def test_fixed_voltages_that_drive_a_large_current(load_kw):
    report = opfx.solve(load(stiff(load_kw, v_pu=1.03)), model="angle")
    assert (report.status, report.relaxation.verdict) == ("optimal", "tight")


@pytest.mark.parametrize("model", ["bfm-socp", "chordal"])
@pytest.mark.parametrize("tied_by", ["sources", "taps"])
def test_a_current_that_circulates_whatever_the_load(model, tied_by):
    spec = stiff(1, v_pu=1.03) | {"lines": [line(1, 2, 0.2, 0.4), line(2, 3, 0.2, 0.4)]}
    if tied_by == "sources":
        spec["sources"].append({"bus": 3})
    else:
        spec["transformers"] = [
            {"from": 1, "to": 2, "rated_kva": 1e4, "r_percent": 1, "x_percent": 5, "ratio": 0.975}
        ]
    report = opfx.solve(load(spec), model=model)
    assert report.status == "optimal"
    Circuit(spec).check(report.to_dict())


def test_without_a_lower_voltage_limit_the_far_solution_counts():
    """Paid to draw power, the best is the root of the quadratic that is nearly a short circuit."""
    spec = two_bus(
        0.2,
        0.4,
        sources=[{"bus": 1, "cost_per_mwh": -5}],
        loads=[{"bus": 2, "p_kw": 10}],
        v_min_pu=0,
    )
    objective = opfx.solve(load(spec), time_limit=2).objective
    assert objective.lower_bound == pytest.approx(-5 * 0.002 / (0.002**2 + 0.004**2), rel=1e-3)


@pytest.mark.parametrize("idle_kw", [1e6, 1e9, 1e12])
def test_an_idle_giant_does_not_widen_the_gap(idle_kw):
    spec = pv_at_voltage_cap() | {"objective": "cost", "sources": [{"bus": 1, "cost_per_mwh": 50}]}
    spec["generators"].append({"bus": 1, "p_max_kw": idle_kw, "cost_per_mwh": 100})
    objective = opfx.solve(load(spec)).objective
    assert objective.value == pytest.approx(-0.05 * 530.180767, rel=1e-6)
    assert objective.lower_bound == pytest.approx(objective.value, rel=1e-4)

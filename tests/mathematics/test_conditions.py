"""B2 and B3 against the paper's definitions, and what the guarantee may claim."""

import numpy as np
import pytest

import opfx
from tests.support.circuit import Circuit
from tests.support.feeders import four_bus, line, load, random_tree, with_loops


def by_definition(spec, factor=1.0):
    """The highest √v_lin [22], and whether every product of B3 [25] is positive."""
    count = len(spec["lines"]) + 1
    parent = {row["to"]: row["from"] for row in spec["lines"]}
    z = {row["to"]: np.array([row["r_ohm"], row["x_ohm"]]) / 100 for row in spec["lines"]}

    def path(bus):
        return [bus, *path(parent[bus])] if bus else []

    flow = np.zeros((count, 2))
    for row in spec["loads"]:
        flow[path(row["bus"])] -= np.array([row["p_kw"], row["q_kvar"]]) / 1e3
    for row in spec["generators"]:
        flow[path(row["bus"])] += factor * np.array([row["p_max_kw"], row["s_max_kva"]]) / 1e3
    v_lin = [1 + 2 * sum(z[k] @ flow[k] for k in path(bus)) for bus in range(1, count)]
    holds = True
    for bus in range(1, count):
        vector = z[bus]
        for above in path(bus)[1:]:
            vector = vector - 2 / 0.9**2 * z[above] * (np.maximum(flow[above], 0) @ vector)
            holds &= bool((vector > 0).all())
    return max(v_lin) ** 0.5, holds


@pytest.mark.parametrize("seed", range(30))
def test_b2_and_b3_match_their_definitions(seed):
    spec = random_tree(seed, 4 + seed % 12, pv_share=0.5 + seed / 3)
    conditions = opfx.check_conditions(load(spec)).conditions
    vm_lin, holds = by_definition(spec)
    assert conditions["B2"].v_lin_max_pu == pytest.approx(vm_lin, abs=1e-12)
    assert conditions["B2"].headroom_pu == pytest.approx(1.1 - vm_lin, abs=1e-12)
    assert (conditions["B2"].holds, conditions["B3"].holds) == (vm_lin <= 1.1, holds)
    margin = conditions["B3"].margin
    assert by_definition(spec, 1e6 if margin is None else margin * (1 - 1e-5))[1]
    assert margin is None or not by_definition(spec, margin * (1 + 1e-5))[1]


def test_a_fixed_ratio_is_rebased_away():
    """Behind a ratio of 1/1.05, 1.05² times the impedance is the same network."""
    plain = four_bus(generators=[{"bus": 4, "p_max_kw": 3000}])
    k = 1.05**2
    tapped = plain | {
        "transformers": [
            {
                "from": 1,
                "to": 2,
                "rated_kva": 1000,
                "r_percent": k,
                "x_percent": 2 * k,
                "ratio": 1 / 1.05,
            }
        ],
        "lines": [line(2, 3, k, k), line(3, 4, 2 * k, k)],
        "v_min_pu": 0.9 * 1.05,
        "v_max_pu": 1.1 * 1.05,
    }
    before, after = (opfx.check_conditions(load(spec)) for spec in (plain, tapped))
    assert after.guarantee == before.guarantee == "exact"
    assert after.conditions["B3"].margin == pytest.approx(before.conditions["B3"].margin, rel=1e-5)
    assert after.conditions["B2"].v_lin_max_pu == pytest.approx(
        1.05 * before.conditions["B2"].v_lin_max_pu
    )


def test_a_zero_impedance_branch_is_merged():
    plain = four_bus(generators=[{"bus": 4, "p_max_kw": 3000}])
    split = plain | {
        "lines": [line(1, 2, 1, 2), line(2, "2a", 0, 0), line("2a", 3, 1, 1), line(3, 4, 2, 1)]
    }
    before, after = (opfx.check_conditions(load(spec)) for spec in (plain, split))
    assert after.guarantee == "exact"
    assert after.conditions["B3"].margin == pytest.approx(before.conditions["B3"].margin, rel=1e-6)
    assert (before.unique, after.unique) == (True, False)


@pytest.mark.parametrize(
    ("change", "guarantee", "word"),
    [
        ({"capacitors": [{"bus": 3, "q_kvar": 100, "p_kw": -5}]}, "none", "shunts"),
        ({"capacitors": [{"bus": 3, "q_kvar": 25000}]}, "none", "B3"),
        ({"capacitors": [{"bus": 3, "q_kvar": 100, "steps": 2}]}, "none", "whole steps"),
        ({"objective": "curtailment"}, "none", "B1"),
        ({"lines": [line(1, 2, 1, 2), line(2, 3, 0, 1), line(3, 4, 2, 1)]}, "none", "B3"),
        ({"generators": [{"bus": 4, "cost_per_mwh": 1}], "objective": "losses"}, "none", "B3"),
        ({"sources": [{"bus": 1, "p_min_kw": 2300}]}, "conditional", "p_min_kw"),
        ({"sources": [{"bus": 1}, {"bus": 4}]}, "none", "meshed"),
    ],
)
def test_what_lies_outside_the_theorem_is_not_guaranteed(change, guarantee, word):
    report = opfx.check_conditions(load(four_bus(**change)))
    assert report.guarantee == guarantee
    assert word in report.reason


def test_a_mesh_names_the_branches_that_close_its_loops():
    report = opfx.check_conditions(load(with_loops(random_tree(0, 12), 0, loops=3)))
    assert (report.guarantee, report.loops) == ("none", ["T0", "T1", "T2"])


def test_an_inverters_corner_is_what_circle_and_power_factor_allow():
    inverter = {"bus": 4, "p_max_kw": 1000, "s_max_kva": 1000, "pf_min": 0.8}
    box = {"bus": 4, "p_max_kw": 1000, "q_min_kvar": -600, "q_max_kvar": 600}
    ours, theirs = (
        opfx.check_conditions(load(four_bus(generators=[g]))).conditions["B2"]
        for g in (inverter, box)
    )
    assert ours.v_lin_max_pu == pytest.approx(theirs.v_lin_max_pu, abs=1e-12)


def test_a_guarantee_is_never_followed_by_inexact():
    promised = 0
    for seed in range(80):
        spec = random_tree(seed, 3 + seed % 20, drop=0.01 + 0.001 * seed, pv_share=seed % 5 / 2)
        spec["objective"] = ("losses", "import", "cost")[seed % 3]
        for k, unit in enumerate(spec["sources"] + spec["generators"]):
            unit |= {"cost_per_mwh": 40 - 25 * k, "cost_per_mw2h": seed % 4}
        report = opfx.solve(load(spec), enforce_b2=seed % 7 == 0, relaxation_only=True)
        if report.conditions.guarantee == "exact" and report.status != "infeasible":
            promised += 1
            assert (report.status, report.relaxation.verdict) == ("optimal", "tight"), seed
            Circuit(spec).check(report.to_dict())
    assert promised >= 40

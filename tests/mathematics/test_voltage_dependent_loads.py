"""Loads of constant impedance and constant current, against closed forms and Ipopt."""

import numpy as np
import pandas as pd
import pytest

import opfx
from tests.support.circuit import Circuit
from tests.support.feeders import load, random_tree, sunny_tree, two_bus, with_loops


@pytest.mark.parametrize(
    ("share", "vm_pu"),
    [("impedance_share", 1 / (1 + 0.1 * 0.8)), ("current_share", 1 - 0.1 * 0.8)],
)
def test_two_buses_in_closed_form(share, vm_pu):
    feeder = load(two_bus(10, 0, loads=[{"bus": 2, "p_kw": 800, share: 1}]))
    report = opfx.solve(feeder)
    assert opfx.power_flow(feeder).buses.vm_pu["2"] == pytest.approx(vm_pu, abs=1e-10)
    assert (report.status, report.losses_kw) == ("optimal", pytest.approx(1e4 * (1 - vm_pu) ** 2))
    inductive = opfx.check_conditions(load(two_bus(loads=[{"bus": 2, "p_kw": 800, share: 1}])))
    assert inductive.guarantee == ("exact" if share == "impedance_share" else "none")


def dependent(spec, seed):
    rng = np.random.default_rng([seed, 5])
    for row in spec["loads"]:
        row["impedance_share"], row["current_share"], _ = rng.dirichlet([1, 1, 1]).tolist()
        if rng.random() < 0.5:
            row |= {"q_impedance_share": 1.0, "q_current_share": 0.0}
    return spec


@pytest.mark.parametrize("solver", ["newton", "clarabel"])
@pytest.mark.parametrize("seed", range(9))
def test_the_optimum_is_proved_and_is_ipopts(seed, solver):
    spec = (
        sunny_tree(seed, 6)
        if seed % 2
        else random_tree(seed, 9, pv_share=0.6) | {"objective": "import"}
    )
    spec = dependent(with_loops(spec, seed, 1) if seed == 8 else spec, seed)
    circuit, report = Circuit(spec), opfx.solve(load(spec), solver=solver)
    rival = circuit.local_optimum()
    if rival == np.inf:
        assert report.status == "infeasible"
        return
    circuit.check(report.to_dict())
    assert report.status == "optimal"
    assert report.objective.lower_bound <= rival + 1e-5 * max(abs(rival), 100)
    assert report.objective.value <= rival + 1e-5 * max(abs(rival), 100)


def test_a_profile_multiplies_every_part_of_a_load():
    row = {"bus": 2, "p_kw": 400, "impedance_share": 0.3, "current_share": 0.5}
    stepped = opfx.series(load(two_bus(loads=[row | {"profile": "x"}])), pd.DataFrame({"x": [2]}))
    alone = opfx.power_flow(load(two_bus(loads=[row | {"p_kw": 800}])))
    assert stepped.steps.losses_kw.iloc[0] == pytest.approx(alone.losses_kw)


def test_shares_above_one_are_refused():
    with pytest.raises(opfx.InputError, match="add up to more than 1"):
        load(two_bus(loads=[{"bus": 2, "p_kw": 1, "impedance_share": 0.6, "q_current_share": 0.6}]))

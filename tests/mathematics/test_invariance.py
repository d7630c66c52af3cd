"""The same feeder, described in another way, has the same optimum."""

import random

import pytest

import opfx
from tests.support.feeders import load, random_tree


def shuffled(spec):
    rng = random.Random(0)
    return {k: rng.sample(v, len(v)) if isinstance(v, list) else v for k, v in spec.items()}


def reversed_lines(spec):
    return spec | {"lines": [r | {"from": r["to"], "to": r["from"]} for r in spec["lines"]]}


def respelt(spec, factors, **settings):
    def row_of(row):
        return dict(
            (factors[k][0], v * factors[k][1]) if k in factors else (k, v) for k, v in row.items()
        )

    return {
        k: list(map(row_of, v)) if isinstance(v, list) else v for k, v in spec.items()
    } | settings


def in_mw_and_per_km(spec):
    factors = {
        "p_kw": ("p_mw", 1e-3),
        "q_kvar": ("q_var", 1e3),
        "r_ohm": ("r_ohm_per_km", 4),
        "x_ohm": ("x_ohm_per_km", 4),
    }
    spec = respelt(spec, factors)
    return spec | {"lines": [row | {"length_m": 250} for row in spec["lines"]]}


def on_base(mva):
    factors = {f"{x}_ohm": (f"{x}_pu", mva / 100) for x in "rx"}
    factors |= {"p_kw": ("p_pu", 1e-3 / mva), "s_max_kva": ("s_max_pu", 1e-3 / mva)}
    return lambda spec: respelt(spec, factors, base_mva=mva)


@pytest.mark.parametrize(
    "change", [shuffled, reversed_lines, in_mw_and_per_km, on_base(0.01), on_base(1000)]
)
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_does_not_depend_on_the_description(seed, change):
    spec = random_tree(seed, 14, pv_share=0.7)
    before, after = opfx.solve(load(spec)), opfx.solve(load(change(spec)))
    proved = before.objective.gap + after.objective.gap
    assert proved < 1e-5
    assert after.objective.value == pytest.approx(before.objective.value, rel=proved + 1e-9)
    assert (after.buses.vm_pu - before.buses.vm_pu).abs().max() < 1e-5
    assert after.conditions.guarantee == before.conditions.guarantee


@pytest.mark.parametrize("size", [1e-4, 1e3])
def test_a_feeder_of_any_size_is_solved_as_accurately(size):
    spec = random_tree(5, 14, pv_share=0.7)
    factors = {k: (k, size) for k in ("p_kw", "q_kvar", "p_max_kw", "s_max_kva")}
    scaled = respelt(spec, factors | {k: (k, 1 / size) for k in ("r_ohm", "x_ohm")})
    expected = size * opfx.solve(load(spec)).objective.value
    assert opfx.solve(load(scaled)).objective.value == pytest.approx(expected, rel=1e-7)


def test_a_huge_limit_that_stands_for_none_changes_nothing():
    spec = random_tree(2, 14, pv_share=5)
    huge = respelt(spec, {k: (k, 1e7) for k in ("p_max_kw", "s_max_kva")})
    assert opfx.solve(load(huge)).objective.value == pytest.approx(
        opfx.solve(load(spec)).objective.value, rel=1e-5
    )


def test_a_chain_of_20000_buses(write):
    """With the whole load at its end, the chain is one line of 2 + 4j ohms."""
    rows = "".join(f"{k},{k + 1},1e-4,2e-4,,\n" for k in range(19_999))
    path = write(
        "chain.csv", f"from,to,r_ohm,x_ohm,p_kw,q_kvar\n{rows}19999,end,1e-4,2e-4,1000,500\n"
    )
    report = opfx.solve(opfx.read(path, base_kv=10))
    assert (report.status, report.conditions.guarantee) == ("optimal", "exact")
    assert report.relaxation.verdict == "tight"
    assert report.losses_kw == pytest.approx(27.2546539, abs=1e-6)

"""A solver's word is never taken."""

import cvxpy as cp
import pytest

import opfx
from opfx.solvers import conic as solvers
from tests.support.feeders import four_bus, load
from tests.support.paths import FEEDERS

LOSSES_KW = 202.677126
needs_ecos = pytest.mark.skipif("ECOS" not in cp.installed_solvers(), reason="an extra past 3.12")


def starve(monkeypatch, *attempts, iterations=2):
    for attempt in attempts:
        key = "max_iter" if attempt.solver == "CLARABEL" else "max_iters"
        monkeypatch.setitem(attempt.options, key, iterations)


@needs_ecos
@pytest.mark.parametrize(("asked", "takes_over"), [("clarabel", "ecos"), ("ecos", "clarabel")])
def test_one_takes_over_when_the_other_stalls(monkeypatch, asked, takes_over):
    starve(monkeypatch, *(a for a in solvers.attempts(asked) if a.solver == asked.upper()))
    report = opfx.solve(opfx.read(FEEDERS / "baran-wu-33.yaml"), solver=asked)
    assert (report.status, report.relaxation.solver) == ("optimal", takes_over)
    assert report.losses_kw == pytest.approx(LOSSES_KW, abs=1e-5)


def test_a_stall_is_not_infeasibility(monkeypatch, cli):
    starve(monkeypatch, *solvers.attempts("clarabel"), iterations=1)
    result = cli("solve", FEEDERS / "baran-wu-33.yaml", "--solver", "clarabel")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "stalled" in result.stderr


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-6])
def test_a_sloppy_solve_never_gives_a_bound_above_the_optimum(monkeypatch, tolerance):
    for key in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        monkeypatch.setitem(solvers.QUICK.options, key, tolerance)
    feeder = opfx.read(FEEDERS / "baran-wu-33.yaml")
    report = opfx.solve(feeder, solver="clarabel", gap=0.1, relaxation_only=True)
    assert LOSSES_KW - 1 < report.objective.lower_bound <= LOSSES_KW + 1e-6


def test_another_conic_solver_can_be_named():
    ours, theirs = (opfx.solve(load(four_bus()), solver=name) for name in ("clarabel", "scs"))
    assert (theirs.status, theirs.relaxation.solver) == ("optimal", "scs")
    assert theirs.relaxation.value == pytest.approx(ours.relaxation.value, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "nonesuch"},
        {"solver": "ecos_bb"},
        {"solver": "ecos", "model": "sdp"},
        {"model": "dc"},
        {"objective": "profit"},
        {"gap": -1},
    ],
)
def test_bad_options_are_input_errors(options):
    with pytest.raises(opfx.InputError):
        opfx.solve(load(four_bus()), **options)

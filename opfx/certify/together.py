"""Many steps of one radial feeder at once, as the trees of one forest.

Only the solver's work is shared. Each step's point has its own power flow and its own account.
"""

from collections.abc import Sequence

from opfx.certify.bounds import curvature, dual
from opfx.certify.case import Case
from opfx.certify.certificate import Certificate
from opfx.certify.points import local
from opfx.certify.points.recovery import flow_near
from opfx.certify.presolve import far_out, is_verified, restored
from opfx.certify.verdict import judge
from opfx.network.enclosure import Enclosure
from opfx.network.reach import without_limits
from opfx.network.stack import repeated_scale, stacked
from opfx.solvers.newton.problem import Problem
from opfx.solvers.newton.results import solutions_of
from opfx.solvers.newton.solver import minimise

_MOST_STEPS = 40  # a step that takes longer holds up the others, and is better solved alone


def certify_together(cases: Sequence[Case]) -> list[Certificate | None]:
    """None for each case that needs a solve of its own. All must have the same scale."""
    result = minimise(_problem(cases), most_steps=_MOST_STEPS)
    for case, solved in zip(cases, dual.as_relaxations(result, cases), strict=True):
        if solved is not None:
            dual.enter_if_tight(case, solved)
    converged = result.converged.reshape(len(cases), -1).min(axis=1)
    inexact = [
        case for case, found in zip(cases, converged, strict=True) if found and not case.relaxed
    ]
    if inexact and cases[0].effort.time_limit_s and not cases[0].effort.relaxation_only:
        _prove_local_optima(inexact)
        _judge_relaxations(inexact)
    return [_certificate(case) for case in cases]


def _problem(cases: Sequence[Case], relaxed: bool = False) -> Problem:
    forest, scale = (
        stacked([case.network for case in cases]),
        repeated_scale(cases[0].scale, len(cases)),
    )
    return Problem(without_limits(forest, far_out(forest, scale)), scale, relaxed)


def _prove_local_optima(cases: Sequence[Case]) -> None:
    result = minimise(_problem(cases), most_steps=_MOST_STEPS)
    for case, solution in zip(
        cases, solutions_of(result, [case.network for case in cases]), strict=True
    ):
        case.account.offer(flow_near(solution), local.METHOD)
    enclosure = Enclosure(result.problem.network)
    enclosure.propagate()
    curvature.prove_each(cases, result, enclosure)


def _judge_relaxations(cases: Sequence[Case]) -> None:
    result = minimise(_problem(cases, relaxed=True), most_steps=_MOST_STEPS)
    for case, solved in zip(cases, dual.as_relaxations(result, cases), strict=True):
        if solved is not None and case.account.point is not None:
            case.relaxed = judge(solved)
            case.account.prove(solved.bound, dual.METHOD)


def _certificate(case: Case) -> Certificate | None:
    point = case.account.point
    if point is None or case.relaxed is None or not case.account.settled:
        return None
    if case.network.merged_from is not None and not is_verified(
        point := restored(point, case.network)
    ):
        return None
    return Certificate(case.account, case.relaxed, point)

"""One solve from start to end: relax, try each method in order, and explain a refusal."""

import time
from dataclasses import dataclass

from opfx.certify.account import Account, OnProgress
from opfx.certify.bounds.chordal import bound_by_chordal, has_open_cycles
from opfx.certify.bounds.cuts import bound_by_cuts, refute_by_intervals
from opfx.certify.bounds.lossless import bound_without_losses
from opfx.certify.bounds.relaxation import PRECISION, WIDENED, relax
from opfx.certify.bounds.uniqueness import prove_unique_flow
from opfx.certify.case import Case
from opfx.certify.diagnosis import Diagnosis, approach_feasibility, diagnose
from opfx.certify.effort import Effort
from opfx.certify.methods import Method, run_methods
from opfx.certify.points.construction import construct
from opfx.certify.points.simple import offer_relaxed_dispatch, try_simple_dispatches
from opfx.certify.points.sqp import repair_from_relaxation, repair_from_set_points
from opfx.certify.presolve import is_verified, restored, simplified
from opfx.certify.verdict import Relaxed
from opfx.errors import SolverError, UnboundedError
from opfx.network.model import Network
from opfx.network.multipliers import Multipliers
from opfx.network.point import Point
from opfx.network.reach import Reach
from opfx.network.scaling import natural_scale


def _is_open(case: Case) -> bool:
    """Whether the gap is more than the solver's precision on a tight relaxation."""
    return not (case.relaxed and case.relaxed.tight and case.account.gap <= PRECISION)


def _open_mesh(case: Case) -> bool:
    return _is_open(case) and has_open_cycles(case)


def _open_tree(case: Case) -> bool:
    return _is_open(case) and case.network.tree.radial


def _tree_without_point(case: Case) -> bool:
    return case.account.point is None and case.network.tree.radial


def _uncontrolled(case: Case) -> bool:
    return not case.network.has_controls


def _may_search(case: Case) -> bool:
    return _is_open(case) and case.effort.global_search


def _search(case: Case) -> None:
    from opfx.certify.bounds.scip import search  # SCIP takes a while to load

    search(case)


# Cheapest first. docs/contributing.md says why each has its place.
METHODS: list[Method[Case]] = [
    Method("running a power flow", offer_relaxed_dispatch),
    Method("constructing a point", construct),
    Method("bounding the flows", refute_by_intervals, _tree_without_point),
    Method("trying simple dispatches", try_simple_dispatches),
    Method("bounding without losses", bound_without_losses),
    Method("proving the power flow unique", prove_unique_flow, _uncontrolled),
    Method("repairing", repair_from_relaxation),
    Method("solving the chordal relaxation", bound_by_chordal, _open_mesh, needs_time=True),
    Method("adding cuts", bound_by_cuts, _open_tree, needs_time=True),
    Method("repairing", repair_from_set_points, _may_search, needs_time=True),
    Method("searching globally", _search, _may_search, needs_time=True),
]


@dataclass(frozen=True, eq=False)
class Certificate:
    """`account` and `relaxed` are of the network that was solved; `point` is of the feeder's."""

    account: Account[Point, Multipliers]
    relaxed: Relaxed | None  # None if the relaxation is infeasible
    point: Point | None = None
    diagnosis: Diagnosis | None = None


def certify(
    network: Network,
    model: str,
    effort: Effort,
    on_progress: OnProgress = None,
    reach: Reach | None = None,
    started: float | None = None,
) -> Certificate:
    """The time limit counts from `started`, by `time.monotonic`, or else from now."""
    started, scale = started or time.monotonic(), natural_scale(network)
    failure: Exception = SolverError("no point keeps the ratings on its loops of switches.")
    for simpler in simplified(network, reach or Reach(network), scale):
        case = Case(simpler, effort, model, on_progress, started=started)
        try:
            _solve(case)
        except UnboundedError as error:
            failure = error
            continue
        account = case.account
        if account.status == "infeasible":
            return Certificate(account, case.relaxed, diagnosis=diagnose(case, network))
        point = account.point and restored(account.point, network)
        if point is None or is_verified(point):
            return Certificate(account, case.relaxed, point)
    raise failure


def _solve(case: Case) -> None:
    account = case.account
    _solve_relaxation(case)
    if case.relaxed and (case.relaxed.tight or not case.effort.relaxation_only):
        run_methods(METHODS, case, account)
    if case.relaxed and account.status == "infeasible":
        account.begin("finding the limits at fault")
        approach_feasibility(case)


def _solve_relaxation(case: Case) -> None:
    """If it is infeasible, a point may still meet the limits within their tolerance."""
    account, fallbacks = case.account, case.effort.fallbacks(case.model)
    account.begin("solving the relaxation")
    case.relaxed = relax(case, case.model, fallbacks)
    if case.relaxed is None:
        account.begin("finding the limits at fault")
        approach_feasibility(case)
        if account.point is not None:
            case.relaxed = relax(case, case.model, fallbacks, WIDENED)
    if case.relaxed and not account.settled:
        case.rescale_if_outgrown(case.relaxed.solution.power)

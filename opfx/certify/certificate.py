"""One solve from start to end: relax, try each method in order, and explain a refusal."""

from dataclasses import dataclass

from opfx.certify.account import Account, OnProgress
from opfx.certify.bounds.chordal import bound_by_chordal, has_open_cycles
from opfx.certify.bounds.cuts import bound_by_cuts
from opfx.certify.bounds.relaxation import PRECISION, WIDENED, relax
from opfx.certify.case import Case
from opfx.certify.diagnosis import Diagnosis, approach_feasibility, diagnose
from opfx.certify.effort import Effort
from opfx.certify.methods import Method, run_methods
from opfx.certify.points.construction import construct
from opfx.certify.points.simple import offer_relaxed_dispatch
from opfx.certify.points.sqp import repair_from_relaxation, repair_from_set_points
from opfx.certify.verdict import Relaxed
from opfx.network.model import Network
from opfx.network.multipliers import Multipliers
from opfx.network.point import Point


def _is_open(case: Case) -> bool:
    """Whether the gap is more than the solver's precision on a tight relaxation."""
    return not (case.relaxed and case.relaxed.tight and case.account.gap <= PRECISION)


def _open_mesh(case: Case) -> bool:
    return _is_open(case) and has_open_cycles(case)


def _open_tree(case: Case) -> bool:
    return _is_open(case) and case.network.tree.radial


def _may_search(case: Case) -> bool:
    return _is_open(case) and case.effort.global_search


def _search(case: Case) -> None:
    from opfx.certify.bounds.scip import search  # SCIP takes a while to load

    search(case)


# Cheapest first. docs/contributing.md says why each has its place.
METHODS: list[Method[Case]] = [
    Method("running a power flow", offer_relaxed_dispatch),
    Method("constructing a point", construct),
    Method("repairing", repair_from_relaxation),
    Method("solving the chordal relaxation", bound_by_chordal, _open_mesh, needs_time=True),
    Method("adding cuts", bound_by_cuts, _open_tree, needs_time=True),
    Method("repairing", repair_from_set_points, _may_search, needs_time=True),
    Method("searching globally", _search, _may_search, needs_time=True),
]


@dataclass(frozen=True, eq=False)
class Certificate:
    account: Account[Point, Multipliers]
    relaxed: Relaxed | None  # None if the relaxation is infeasible
    diagnosis: Diagnosis | None = None


def certify(
    network: Network, model: str, effort: Effort, on_progress: OnProgress = None
) -> Certificate:
    case = Case(network, effort, model, on_progress)
    account = case.account
    _solve_relaxation(case)
    if case.relaxed and (case.relaxed.tight or not effort.relaxation_only):
        run_methods(METHODS, case, account)
    if account.status != "infeasible":
        return Certificate(account, case.relaxed)
    if case.relaxed and account.closest is None:
        approach_feasibility(case)
    return Certificate(account, case.relaxed, diagnose(case))


def _solve_relaxation(case: Case) -> None:
    """If it is infeasible, a point may still meet the limits within their tolerance."""
    account, fallbacks = case.account, case.effort.fallbacks(case.model)
    account.begin("solving the relaxation")
    case.relaxed = relax(case, case.model, fallbacks)
    account.start_clock()
    if case.relaxed is None:
        account.begin("finding the limits at fault")
        approach_feasibility(case)
        if account.point is not None:
            case.relaxed = relax(case, case.model, fallbacks, WIDENED)
    if case.relaxed and not account.settled:
        case.rescale_if_outgrown(case.relaxed.solution.power)

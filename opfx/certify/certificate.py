"""One solve from start to end: simplify, settle, verify, and explain a refusal."""

import time
from dataclasses import dataclass

from opfx.certify.account import Account, OnProgress
from opfx.certify.bounds.dual import relax_by_newton, suits_newton
from opfx.certify.case import Case
from opfx.certify.effort import Effort
from opfx.certify.presolve import is_verified, restored, simplified
from opfx.certify.verdict import Diagnosis, Relaxed
from opfx.errors import SolverError, UnboundedError
from opfx.network.model import Network
from opfx.network.multipliers import Multipliers
from opfx.network.point import Point
from opfx.network.reach import Reach
from opfx.network.scaling import natural_scale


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
            from opfx.certify.diagnosis import diagnose

            return Certificate(account, case.relaxed, diagnosis=diagnose(case, network))
        point = account.point and restored(account.point, network)
        if point is None or is_verified(point):
            return Certificate(account, case.relaxed, point)
    raise failure


def _solve(case: Case) -> None:
    case.account.begin("solving the relaxation")
    if suits_newton(case):
        relax_by_newton(case)
    if not case.account.settled:
        with case.account.paused():  # cvxpy takes longer to load than most solves
            from opfx.certify.order import settle

        settle(case)

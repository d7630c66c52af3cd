"""One solve from start to end: relax, judge, close the gap, and explain a refusal."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from opfx.certify.closing import close_gap
from opfx.certify.diagnosis import Diagnosis, approach_feasibility, diagnose
from opfx.certify.ledger import Ledger, Progress
from opfx.certify.relax import WIDENED, relax
from opfx.certify.verdict import Relaxed
from opfx.choices import DEFAULT_GAP, DEFAULT_SOLVER, DEFAULT_TIME_LIMIT_S
from opfx.errors import InputError
from opfx.network.model import Network
from opfx.relaxations.scaling import Scale, natural_scale
from opfx.relaxations.solvers import Attempt, attempts

OnProgress = Callable[[Progress], None] | None


@dataclass(frozen=True)
class Effort:
    solver: str = DEFAULT_SOLVER
    gap: float = DEFAULT_GAP
    time_limit_s: float = DEFAULT_TIME_LIMIT_S
    relaxation_only: bool = False
    global_search: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.gap < math.inf or not self.time_limit_s >= 0:
            raise InputError("the gap and the time limit must be numbers of 0 or more.")
        attempts(self.solver)

    def ladder(self, model: str) -> list[Attempt]:
        return attempts(self.solver, semidefinite=model in ("chordal", "sdp"))

    def open_ledger(self, network: Network, scale: Scale, on_progress: OnProgress = None) -> Ledger:
        ladder = attempts(self.solver)
        return Ledger(network, scale, ladder, self.gap, self.time_limit_s, on_progress)


@dataclass(frozen=True, eq=False)
class Certificate:
    ledger: Ledger
    relaxed: Relaxed | None  # None if the relaxation is infeasible
    diagnosis: Diagnosis | None = None


def certify(
    network: Network, model: str, effort: Effort, on_progress: OnProgress = None
) -> Certificate:
    ledger = effort.open_ledger(network, natural_scale(network), on_progress)
    ledger.begin("solving the relaxation")
    relaxed = relax(ledger, model, effort.ladder(model))
    ledger.start_clock()
    if relaxed is None:
        ledger.begin("finding the limits at fault")
        approach_feasibility(ledger)
        if ledger.point is not None:
            relaxed = relax(ledger, model, effort.ladder(model), WIDENED)
    if relaxed is not None and not ledger.settled and (relaxed.tight or not effort.relaxation_only):
        close_gap(ledger, relaxed, model, globally=effort.global_search)
    if ledger.status == "infeasible" and relaxed is not None and ledger.closest is None:
        approach_feasibility(ledger)
    return Certificate(ledger, relaxed, diagnose(ledger) if ledger.status == "infeasible" else None)

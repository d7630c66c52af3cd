"""The running account of one solve: the best verified point, the best bound, and the time left."""

import time
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from opfx import tolerances
from opfx.network.limits import excesses
from opfx.network.model import Network
from opfx.network.point import Point
from opfx.relaxations.program import Multipliers
from opfx.relaxations.scaling import Scale
from opfx.relaxations.solvers import Attempt

# Two values this close, as a share of the gap's denominator, are the same optimum.
_SAME_VALUE = 1e-6
_USABLE_SHARE_OF_GAP = 0.9
# The tolerance on limits lets a point beat a bound by this much; by more, the bound is wrong.
_CONTRADICTION = 1e-4


class Progress(NamedTuple):
    stage: str
    value: float | None
    lower_bound: float | None
    gap: float | None


class Bound(NamedTuple):
    value: float
    method: str


def gap_denominator(point: Point, scale: Scale) -> float:
    """|value|, but not so near 0 that a solver's rounding would count as a gap."""
    objective, units = point.network.objective, point.network.units
    slopes = np.abs(objective.slope_at(point.power.real))
    size = np.where(units.is_source, point.throughput, np.abs(point.power))
    price = slopes @ size / max(size[slopes > 0].sum(), 1e-300) if slopes @ size else slopes.max()
    worth = tolerances.GAP_FLOOR * price + tolerances.GAP_FLOOR_LOSSES * objective.loss_weight
    floor = worth * max(point.throughput, 1e-2 * scale.least)
    return float(max(abs(point.objective), floor, 1e-3 * scale.objective if not worth else 0))


class Ledger:
    """Only a point that a power flow produced, and that holds every limit, is ever entered."""

    def __init__(
        self,
        network: Network,
        scale: Scale,
        ladder: list[Attempt],
        target_gap: float,
        time_limit_s: float,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self.network, self.scale, self.ladder = network, scale, ladder
        self.target_gap, self.time_limit_s = target_gap, time_limit_s
        self.point: Point | None = None
        self.found_by = ""
        self.multipliers: Multipliers | None = None
        self.closest: Point | None = None  # of the points that break limits, the least bad
        self.stopped_by: str | None = None
        self.stage = ""
        self.denominator = np.nan  # of the gap, at the best point
        self._least_excess = np.inf
        self._bounds = [Bound(-np.inf, "")]
        self._started = time.monotonic()
        self._on_progress = on_progress

    def offer(
        self, point: Point | None, method: str, multipliers: Multipliers | None = None
    ) -> bool:
        """Keep the point if it is the best so far. Returns whether it holds every limit."""
        if point is None:
            return False
        beyond = np.maximum(np.concatenate([excess for _, _, excess in excesses(point)]), 0)
        if not beyond.max() <= tolerances.LIMIT:
            if beyond.sum() < self._least_excess:
                self.closest, self._least_excess = point, beyond.sum()
            return False
        # Between equals, the one that comes with prices is the better.
        priced = (multipliers is not None) - (self.multipliers is not None)
        allowance = priced * _SAME_VALUE * self.denominator
        if self.point is None or point.objective < self.point.objective + allowance:
            self.denominator = gap_denominator(point, self.scale)
            self.point, self.found_by, self.multipliers = point, method, multipliers
            self.report()
        return True

    def prove(self, bound: float, method: str) -> None:
        """Enter a lower bound. An infinite one is a proof of infeasibility."""
        self._bounds.append(Bound(bound, method))
        self.report()

    @property
    def bound(self) -> Bound:
        if self.point is None:
            return max(self._bounds, key=lambda bound: bound.value)
        value = self.point.objective
        credible = value + _CONTRADICTION * self.denominator
        best = max((b for b in self._bounds if b.value <= credible), key=lambda b: b.value)
        return Bound(min(best.value, value), best.method)

    @property
    def gap(self) -> float:
        if self.point is None:
            return np.inf
        return (self.point.objective - self.bound.value) / self.denominator

    @property
    def good_enough_bound(self) -> float:
        """A bound that would settle it, with a little to spare."""
        if self.point is None:
            return np.inf
        allowed = self.target_gap * self.denominator
        return self.point.objective - _USABLE_SHARE_OF_GAP * allowed

    @property
    def status(self) -> Literal["optimal", "feasible", "infeasible", "undecided"]:
        if self.point is None:
            return "infeasible" if self.bound.value == np.inf else "undecided"
        return "optimal" if self.gap <= self.target_gap else "feasible"

    @property
    def settled(self) -> bool:
        return self.status in ("optimal", "infeasible")

    def start_clock(self) -> None:
        self._started = time.monotonic()

    def seconds_left(self, at_least_s: float = 0.0) -> float:
        return max(self.time_limit_s, at_least_s) - (time.monotonic() - self._started)

    def out_of_time(self, at_least_s: float = 0.0) -> bool:
        if self.seconds_left(at_least_s) > 0:
            return False
        self.stopped_by = self.stopped_by or "time limit"
        return True

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.report()

    def report(self, interim_bound: float = -np.inf) -> None:
        if self._on_progress is None:
            return
        value = self.point.objective if self.point else np.inf
        bound = min(max(self.bound.value, interim_bound), value)
        gap = (value - bound) / self.denominator if self.point else np.inf
        figures = (x if np.isfinite(x) else None for x in (value, bound, gap))
        self._on_progress(Progress(self.stage, *figures))

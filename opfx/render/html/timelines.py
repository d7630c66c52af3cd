"""The plots of a series. A long one is drawn in bins that keep each bin's extremes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfx.arrays import Floats
from opfx.render.html import canvas
from opfx.render.html.canvas import BLUE, GREEN, GREY, ORANGE, RED, Plot, label
from opfx.report.types import Step
from opfx.words import counted

_MOST_BINS = 730


class _Clock:
    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps
        self.per_bin = -(-len(steps) // _MOST_BINS)
        per_day = round(24 / steps[0].hours)
        if 1 < self.per_bin < per_day <= len(steps) / 20:  # bins that cut across days make stripes
            self.per_bin = per_day
        self.starts = np.arange(0, len(steps), self.per_bin)
        self.times = np.cumsum([0, *(step.hours for step in steps)])
        self.edges = np.append(self.times[self.starts], self.times[-1])

    def binned(self, column: str, pick: Any) -> Floats:
        values = np.array([getattr(step, column) for step in self.steps], float)
        return np.asarray(pick.reduceat(values, self.starts))

    def axes(self, height_in: float, unit: str) -> Any:
        axes = canvas.new_axes(height_in, fit_margins=False)
        ticks = np.arange(0, len(self.steps), -(-len(self.steps) // 4))
        axes.set_xticks(self.times[ticks], [label(self.steps[k].id) for k in ticks], ha="left")
        axes.set_xlim(0, self.times[-1])
        axes.set_ylabel(unit)
        # The same margins on every plot, so that their times line up.
        axes.figure.subplots_adjust(
            0.17, 0.3 / height_in, 0.99, 1 - (0.4 if unit else 0.05) / height_in
        )
        return axes

    def note(self, what: str) -> str:
        return f" Each bar is the {what} of {self.per_bin} steps." if self.per_bin > 1 else ""


def series_plots(steps: list[Step], voltage_limits: Floats) -> Iterator[Plot]:
    clock = _Clock(steps)
    yield _status(clock)
    if all(step.objective is None for step in steps):
        return
    axes = clock.axes(3.2, "Voltage (pu)")
    low, high = clock.binned("vm_min_pu", np.fmin), clock.binned("vm_max_pu", np.fmax)
    axes.fill_between(
        np.repeat(clock.edges, 2)[1:-1],
        np.repeat(low, 2),
        np.repeat(high, 2),
        color=BLUE,
        alpha=0.5,
        lw=0.6,
        label="lowest to highest bus",
    )
    for limit, name in (
        (voltage_limits[0].min(), "limits"),
        (voltage_limits[1].max(), None),
    ):
        if 0 < limit < np.inf:
            axes.axhline(limit, color=RED, lw=1.2, ls="-.", label=name)
    yield canvas.finish(
        axes, "Voltage band", "A gap is a step with no operating point." + clock.note("range")
    )

    axes = clock.axes(3.0, "Power (kW)")
    curtailed = np.nan_to_num(clock.binned("curtailed_kw", np.fmax))
    axes.stairs(curtailed, clock.edges, fill=True, facecolor=ORANGE, label="curtailed")
    axes.stairs(
        clock.binned("losses_kw", np.fmax),
        clock.edges,
        baseline=None,
        color=BLUE,
        lw=1.3,
        label="losses",
    )
    yield canvas.finish(axes, "Curtailment and losses", clock.note("greatest"))

    axes = clock.axes(2.8, "Import (kW)")
    for pick, side in ((np.fmax, np.maximum), (np.fmin, np.minimum)):
        axes.stairs(
            side(np.nan_to_num(clock.binned("import_kw", pick)), 0),
            clock.edges,
            fill=True,
            color=BLUE,
            alpha=0.6,
        )
    axes.axhline(0, color=GREY, lw=0.8)
    yield canvas.finish(
        axes, "Power from the sources", "Below zero is export." + clock.note("range")
    )
    if any(step.stored_kwh is not None for step in steps):
        yield _stored_energy(clock)


def _stored_energy(clock: _Clock) -> Plot:
    axes = clock.axes(2.8, "Stored (kWh)")
    low, high = (clock.binned("stored_kwh", pick) for pick in (np.fmin, np.fmax))
    if clock.per_bin == 1:  # a window ends where it began
        axes.plot(clock.edges, np.append(high[-1], high), color=GREEN, lw=1.8)
    else:
        axes.fill_between(
            np.repeat(clock.edges, 2)[1:-1],
            np.repeat(low, 2),
            np.repeat(high, 2),
            color=GREEN,
            alpha=0.6,
        )
    axes.set_ylim(bottom=0)
    return canvas.finish(axes, "Stored energy", "Of all batteries together." + clock.note("range"))


def _status(clock: _Clock) -> Plot:
    """Each outcome has a row of its own, so colour is not needed to read it."""
    outcomes = [
        step.status
        if step.status != "optimal" or step.relaxation is None
        else "optimal, tight"
        if step.relaxation == "tight"
        else "optimal, repaired"
        for step in clock.steps
    ]
    colours = {
        "optimal": GREEN,
        "optimal, tight": GREEN,
        "optimal, repaired": BLUE,
        "feasible": ORANGE,
        "infeasible": RED,
        "undecided": GREY,
        "error": GREY,
    }
    names = [name for name in colours if name in outcomes]
    axes = clock.axes(0.45 + 0.45 * len(names), "")
    for row, name in enumerate(names):
        present = np.logical_or.reduceat(np.array(outcomes) == name, clock.starts)
        axes.stairs(
            row - 0.35 + 0.7 * present,
            clock.edges,
            baseline=row - 0.35,
            fill=True,
            color=colours[name],
        )
    axes.set_yticks(
        range(len(names)), [f"{name}\n{counted(outcomes.count(name), 'step')}" for name in names]
    )
    axes.set_ylim(len(names) - 0.5, -0.5)
    return canvas.finish(
        axes, "Status over time", "A bar marks each stretch in which that outcome occurs."
    )

"""A series from start to end: check the input, share out the steps, and collect the report."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from opfx.arrays import Indices
from opfx.certify.effort import Effort
from opfx.choices import (
    DEFAULT_GAP,
    DEFAULT_MODEL,
    DEFAULT_SOLVER,
    DEFAULT_TIME_LIMIT_S,
    DEFAULT_WINDOW_HOURS,
)
from opfx.errors import InputError
from opfx.feeder.model import Feeder
from opfx.formats.profiles import Profiles, read_profiles
from opfx.formats.write import yaml_text
from opfx.network.build import build_network
from opfx.network.scaling import natural_scale
from opfx.network.storage import Batteries
from opfx.network.variants import Variant
from opfx.report.base import columns_of
from opfx.report.common import heading, held_tap_warning
from opfx.report.types import PlotData, SeriesReport, Step, WindowRow
from opfx.studies.check import has_choices
from opfx.studies.series.journal import Journal
from opfx.studies.series.stepper import Batch, Plan, solve_batch, solve_each
from opfx.studies.series.summary import summarise
from opfx.studies.series.timeline import Timeline, profile_names, with_own_batteries
from opfx.version import __version__
from opfx.words import quoted
from opfx.workers import Workers

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS_IN_A_BATCH = 256
_FEWEST_BATCHES = 16
_WINDOWS = "Each window of {:g} h starts and ends at the batteries' initial energy."
_MOST_BUS_STEPS_IN_A_BATCH = 8_000


def series(
    feeder: Feeder,
    profiles: "str | os.PathLike[str] | pd.DataFrame",
    *,
    step_minutes: float | None = None,
    window_hours: float = DEFAULT_WINDOW_HOURS,
    objective: str | None = None,
    model: str = DEFAULT_MODEL,
    solver: str = DEFAULT_SOLVER,
    gap: float = DEFAULT_GAP,
    time_limit: float = DEFAULT_TIME_LIMIT_S,
    relaxation_only: bool = False,
    enforce_b2: bool = False,
    oversatisfy: bool = False,
    phase_shifters: bool = False,
    free_taps: bool = False,
    jobs: int = 1,
) -> SeriesReport:
    """Solve once for each row of `profiles`, a file or a DataFrame whose index labels the steps.

    The other arguments are the command's options of the same names.
    """
    if (step_minutes is not None and not 0 < step_minutes < 1e9) or jobs < 1:
        raise InputError("step_minutes and jobs must be above 0.")
    variant = Variant(model, enforce_b2, oversatisfy, phase_shifters, free_taps)
    effort = Effort(solver, gap, time_limit, relaxation_only)
    return Series(feeder, profiles, step_minutes, window_hours, objective, variant, effort).run(
        Workers(jobs)
    )


class Series:
    """A series whose input is read and checked. `run` solves its steps."""

    def __init__(
        self,
        feeder: Feeder,
        profile_table: Any,
        step_minutes: float | None,
        window_hours: float,
        objective: str | None,
        variant: Variant,
        effort: Effort,
        out: Path | None = None,
    ) -> None:
        if variant.reconfigure:
            raise InputError(
                "a series cannot --reconfigure. Use solve --write-feeder, and run that."
            )
        feeder = with_own_batteries(feeder)
        self.profiles = profiles = read_profiles(profile_table, profile_names(feeder), step_minutes)
        timeline = Timeline.of(feeder, build_network(feeder, objective))
        timeline.check(profiles)
        peak = timeline.at(np.abs(profiles.values).max(axis=0))
        batteries = Batteries.of(feeder.storage.in_service(), peak)
        self.peak = variant.apply(batteries.within(peak, batteries.p_min, batteries.p_max))
        self.edges = (
            _window_edges(profiles, window_hours)
            if len(batteries.ids)
            else np.arange(len(profiles.labels) + 1)
        )
        if effort.relaxation_only and (len(batteries.ids) or has_choices(feeder, variant)):
            raise InputError("--relaxation-only cannot schedule storage or taps. Leave it out.")
        self.heading = heading(
            feeder,
            self.peak,
            variant.assumptions() + [_WINDOWS.format(window_hours)] * bool(len(batteries.ids)),
            free_taps=variant.free_taps,
            when="with each profile, a multiplier, at its peak",
        )
        self.heading["warnings"] += profiles.warnings
        key = _fingerprint(
            feeder, profiles, (self.peak.objective.name, variant, effort, window_hours)
        )
        self.plan = Plan(
            timeline,
            batteries,
            natural_scale(self.peak),
            variant,
            effort,
            with_details=out is not None,
        )
        self.journal = Journal(out, key) if out else None
        self.steps: list[Step] = self.journal.steps if self.journal else []
        self.windows: list[WindowRow] = self.journal.windows if self.journal else []

    def run(self, workers: Workers, on_step: Callable[[], None] = lambda: None) -> SeriesReport:
        solve = solve_each if workers.in_process else solve_batch
        try:
            with closing(workers.map(solve, self._batches())) as batches:
                for result in (result for batch in batches for result in batch):
                    if self.journal:
                        self.journal.record(result)
                    self.steps += result.steps
                    self.windows += result.windows
                    for _ in result.steps:
                        on_step()
        finally:
            if self.journal:
                self.journal.close()
        objective, is_infeasible = (
            self.peak.objective,
            any(step.status == "infeasible" for step in self.steps),
        )
        self.heading["warnings"] += held_tap_warning(
            self.peak, self.plan.variant.free_taps, is_infeasible
        )
        return SeriesReport(
            **self.heading,
            objective_name=objective.name,
            objective_unit=objective.unit,
            summary=summarise(self.steps, objective.name),
            _tables={"steps": columns_of(self.steps), "windows": columns_of(self.windows)},
            _plot_data=PlotData(self.peak),
        )

    def _batches(self) -> Iterator[Batch]:
        """They do not depend on the workers or on what is done, and so no result does."""
        labels, hours, values = self.profiles.labels, self.profiles.hours, self.profiles.values
        most = min(
            _MOST_BUS_STEPS_IN_A_BATCH // len(self.peak.buses), len(labels) // _FEWEST_BATCHES
        )
        done, edges = len(self.steps), self.edges
        size = max(min(most, _MOST_STEPS_IN_A_BATCH) // edges[1], 1)  # in windows
        for own in (edges[k : k + size + 1] for k in range(0, len(edges) - 1, size)):
            if own[-1] > done:
                part, first = slice(own[0], own[-1]), max(done - own[0], 0)
                yield Batch(
                    self.plan,
                    labels[part],
                    hours[part],
                    values[part],
                    (own - own[0]).tolist(),
                    first,
                )


def _window_edges(profiles: Profiles, window_hours: float) -> Indices:
    """The first step of each window, and the end of the last. A step lies where it begins."""
    hours = profiles.hours
    if not window_hours >= hours.max() * (1 - 1e-9):
        raise InputError(
            f"{profiles.file}: a window of {window_hours:g} h is shorter than step "
            f"{quoted(profiles.labels[hours.argmax()])}, of {hours.max():g} h. "
            "Raise --window-hours."
        )
    window = np.floor((hours.cumsum() - hours) / window_hours + 1e-9)
    return np.append(np.flatnonzero(np.diff(window, prepend=-1)), len(hours))


def _fingerprint(feeder: Feeder, profiles: Profiles, options: object) -> str:
    digest = hashlib.sha256(
        repr((__version__, options, yaml_text(feeder), profiles.labels)).encode()
    )
    digest.update(profiles.values.tobytes() + profiles.hours.tobytes())
    return digest.hexdigest()

"""A series from start to end: check the input, share out the steps, and collect the report."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from opfx.certify.effort import Effort
from opfx.choices import DEFAULT_GAP, DEFAULT_MODEL, DEFAULT_SOLVER, DEFAULT_TIME_LIMIT_S
from opfx.errors import InputError
from opfx.feeder.model import Feeder
from opfx.formats.profiles import Profiles, read_profiles
from opfx.formats.write import yaml_text
from opfx.network.build import build_network
from opfx.network.scaling import natural_scale
from opfx.network.variants import Variant
from opfx.report.base import columns_of
from opfx.report.common import heading
from opfx.report.types import PlotData, SeriesReport, Step
from opfx.studies.series.journal import Journal
from opfx.studies.series.stepper import Batch, Plan, solve_batch, solve_each
from opfx.studies.series.summary import summarise
from opfx.studies.series.timeline import Timeline, profile_names
from opfx.version import __version__
from opfx.workers import Workers

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS_IN_A_BATCH = 256
_FEWEST_BATCHES = 16
_MOST_BUS_STEPS_IN_A_BATCH = 8_000


def series(
    feeder: Feeder,
    profiles: "str | os.PathLike[str] | pd.DataFrame",
    *,
    step_minutes: float | None = None,
    objective: str | None = None,
    model: str = DEFAULT_MODEL,
    solver: str = DEFAULT_SOLVER,
    gap: float = DEFAULT_GAP,
    time_limit: float = DEFAULT_TIME_LIMIT_S,
    relaxation_only: bool = False,
    enforce_b2: bool = False,
    oversatisfy: bool = False,
    phase_shifters: bool = False,
    jobs: int = 1,
) -> SeriesReport:
    """Solve once for each row of `profiles`, a file or a DataFrame whose index labels the steps.

    The other arguments are the command's options of the same names.
    """
    if (step_minutes is not None and not 0 < step_minutes < 1e9) or jobs < 1:
        raise InputError("step_minutes and jobs must be above 0.")
    variant = Variant(model, enforce_b2, oversatisfy, phase_shifters)
    effort = Effort(solver, gap, time_limit, relaxation_only)
    return Series(feeder, profiles, step_minutes, objective, variant, effort).run(Workers(jobs))


class Series:
    """A series whose input is read and checked. `run` solves its steps."""

    def __init__(
        self,
        feeder: Feeder,
        profile_table: Any,
        step_minutes: float | None,
        objective: str | None,
        variant: Variant,
        effort: Effort,
        out: Path | None = None,
    ) -> None:
        self.profiles = profiles = read_profiles(profile_table, profile_names(feeder), step_minutes)
        timeline = Timeline.of(feeder, build_network(feeder, objective))
        timeline.check(profiles)
        peaks = np.abs(profiles.values).max(axis=0)
        self.peak = variant.apply(timeline.at(peaks))
        self.heading = heading(
            feeder,
            self.peak,
            variant.assumptions(),
            when="with each profile, a multiplier, at its peak",
        )
        self.heading["warnings"] += profiles.warnings
        key = _fingerprint(feeder, profiles, (self.peak.objective.name, variant, effort))
        self.plan = Plan(
            timeline, natural_scale(self.peak), variant, effort, with_details=out is not None
        )
        self.journal = Journal(out, key) if out else None
        self.steps: list[Step] = self.journal.done if self.journal else []

    def run(self, workers: Workers, on_step: Callable[[], None] = lambda: None) -> SeriesReport:
        solve = solve_each if workers.in_process else solve_batch
        try:
            with closing(workers.map(solve, self._batches())) as batches:
                for result in (result for batch in batches for result in batch):
                    if self.journal:
                        self.journal.record(result)
                    self.steps.append(result.step)
                    on_step()
        finally:
            if self.journal:
                self.journal.close()
        objective = self.peak.objective
        return SeriesReport(
            **self.heading,
            objective_name=objective.name,
            objective_unit=objective.unit,
            summary=summarise(self.steps, objective.name),
            _tables={"steps": columns_of(self.steps)},
            _plot_data=PlotData(self.peak),
        )

    def _batches(self) -> Iterator[Batch]:
        """They do not depend on the workers or on what is done, and so no result does."""
        labels, hours, values = self.profiles.labels, self.profiles.hours, self.profiles.values
        most = min(
            _MOST_BUS_STEPS_IN_A_BATCH // len(self.peak.buses), len(labels) // _FEWEST_BATCHES
        )
        done, size = len(self.steps), int(np.clip(most, 1, _MOST_STEPS_IN_A_BATCH))
        for start in range(done - done % size, len(labels), size):
            part = slice(start, start + size)
            yield Batch(
                self.plan, labels[part], hours[part].tolist(), values[part], max(done - start, 0)
            )


def _fingerprint(feeder: Feeder, profiles: Profiles, options: object) -> str:
    digest = hashlib.sha256(
        repr((__version__, options, yaml_text(feeder), profiles.labels)).encode()
    )
    digest.update(profiles.values.tobytes() + profiles.hours.tobytes())
    return digest.hexdigest()

"""A series from start to end: check the input, share out the steps, and collect the report."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from opfx.certify.effort import Effort
from opfx.feeder.model import Feeder
from opfx.formats.profiles import Profiles, read_profiles
from opfx.formats.write import yaml_text
from opfx.network.build import build_network
from opfx.network.variants import Variant
from opfx.report.base import columns_of
from opfx.report.common import heading
from opfx.report.types import PlotData, SeriesReport, Step
from opfx.studies.series.journal import Journal
from opfx.studies.series.stepper import Batch, Plan, solve_batch
from opfx.studies.series.summary import summarise
from opfx.studies.series.timeline import Timeline, profile_names
from opfx.version import __version__
from opfx.workers import Workers

_MOST_STEPS_IN_A_BATCH = 48
_MOST_BUS_STEPS_IN_A_BATCH = 20_000


class Series:
    """A series whose input is read and checked. `run` solves its steps."""

    def __init__(
        self,
        feeder: Feeder,
        profile_file: str,
        step_minutes: float | None,
        objective: str | None,
        variant: Variant,
        effort: Effort,
        out: Path | None = None,
    ) -> None:
        self.profiles = profiles = read_profiles(profile_file, profile_names(feeder), step_minutes)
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
        self.plan = Plan(key, timeline, peaks, variant, effort, with_details=out is not None)
        self.journal = Journal(out, key) if out else None
        self.steps: list[Step] = self.journal.done if self.journal else []

    def run(self, workers: Workers, on_step: Callable[[], None] = lambda: None) -> SeriesReport:
        try:
            with closing(workers.map(solve_batch, self._batches(workers))) as batches:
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

    def _batches(self, workers: Workers) -> Iterator[Batch]:
        profiles, first = self.profiles, len(self.steps)
        most = min(_MOST_STEPS_IN_A_BATCH, _MOST_BUS_STEPS_IN_A_BATCH // len(self.peak.buses))
        size = 1 if workers.in_process else max(1, min(most, len(profiles.labels) // 50))
        for start in range(first, len(profiles.labels), size):
            part = slice(start, start + size)
            yield Batch(
                self.plan,
                profiles.labels[part],
                profiles.hours[part].tolist(),
                profiles.values[part],
            )


def _fingerprint(feeder: Feeder, profiles: Profiles, options: object) -> str:
    digest = hashlib.sha256(
        repr((__version__, options, yaml_text(feeder), profiles.labels)).encode()
    )
    digest.update(profiles.values.tobytes() + profiles.hours.tobytes())
    return digest.hexdigest()

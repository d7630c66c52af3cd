"""`series`: one certified solve for each row of a profile table."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from opfx.certify.certificate import Effort
from opfx.feeder.model import Feeder
from opfx.formats.profiles import Profiles, read_profiles
from opfx.formats.write import yaml_text
from opfx.network.build import build_network
from opfx.network.variants import Variant
from opfx.report.base import columns_of
from opfx.report.types import Extreme, Scene, SeriesReport, SeriesSummary, Step
from opfx.studies.journal import Journal
from opfx.studies.setup import heading
from opfx.studies.stepper import Batch, Plan, solve_batch
from opfx.studies.timeline import Timeline, profile_names
from opfx.studies.workers import Workers
from opfx.version import __version__

_MOST_STEPS_IN_A_BATCH = 48
_MOST_BUS_STEPS_IN_A_BATCH = 20_000


class Series:
    """Making one reads and checks all the input; `run` does the work."""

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
            _scene=Scene(self.peak),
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


def summarise(steps: list[Step], objective: str) -> SeriesSummary:
    solved = [step for step in steps if step.objective is not None]
    count = Counter(step.status for step in steps)

    def energy(power: Callable[[Step], float | None]) -> float:
        return float(sum((power(step) or 0.0) * step.hours for step in solved))

    lows = [Extreme(s.vm_min_pu or 0.0, s.vm_min_bus or "", s.id) for s in solved]
    highs = [Extreme(s.vm_max_pu or 0.0, s.vm_max_bus or "", s.id) for s in solved]
    return SeriesSummary(
        steps=len(steps),
        hours=sum(step.hours for step in steps),
        hours_solved=energy(lambda _: 1.0),
        optimal=count["optimal"],
        feasible=count["feasible"],
        infeasible=count["infeasible"],
        undecided=count["undecided"],
        errors=count["error"],
        tight=sum(step.relaxation == "tight" for step in solved),
        repaired=sum(step.relaxation != "tight" for step in solved),
        energy_lost_kwh=energy(lambda step: step.losses_kw),
        energy_imported_kwh=energy(lambda step: max(step.import_kw or 0.0, 0.0)),
        energy_exported_kwh=energy(lambda step: max(-(step.import_kw or 0.0), 0.0)),
        energy_curtailed_kwh=energy(lambda step: step.curtailed_kw),
        cost=energy(lambda step: step.objective) if objective == "cost" else None,
        # Rounded, so that the first of the steps that sit on one limit is the one named.
        lowest_voltage=min(lows, key=lambda low: round(low.vm_pu, 6), default=None),
        highest_voltage=max(highs, key=lambda high: round(high.vm_pu, 6), default=None),
    )

"""Solve a batch of the steps of a series, and sum each one up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opfx.arrays import Floats
from opfx.certify.bounds.dual import suits_newton
from opfx.certify.case import Case
from opfx.certify.certificate import Certificate, certify
from opfx.certify.effort import Effort
from opfx.certify.together import certify_together
from opfx.errors import InputError, SolverError
from opfx.formats.files import csv_text
from opfx.network.model import Network
from opfx.network.objective import KW_PER_PU, curtailment
from opfx.network.point import Point
from opfx.network.scaling import Scale
from opfx.network.variants import Variant
from opfx.report.base import plain
from opfx.report.tables import point_tables
from opfx.report.types import Step
from opfx.studies.series.timeline import Timeline
from opfx.words import printable

DETAIL_HEADERS = {
    "voltages.csv": ("step", "bus", "vm_pu", "va_deg"),
    "dispatch.csv": ("step", "element", "id", "p_kw", "q_kvar"),
}


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs, so that it needs no disk."""

    timeline: Timeline
    scale: Scale  # of the profiles' peaks
    variant: Variant
    effort: Effort
    with_details: bool


class Batch(NamedTuple):
    plan: Plan
    labels: list[str]
    hours: list[float]
    values: Floats
    first: int  # the steps before this are done already


class StepResult(NamedTuple):
    step: Step
    details: dict[str, str]  # rows for the files of DETAIL_HEADERS


def solve_batch(batch: Batch) -> list[StepResult]:
    return list(solve_each(batch))


def solve_each(batch: Batch) -> Iterator[StepResult]:
    """The steps from `first` on. All are solved together, so that resuming changes no digit."""
    plan = batch.plan
    networks = [plan.variant.apply(plan.timeline.at(values)) for values in batch.values]
    cases = [
        Case(network, plan.effort, plan.variant.model, scale=plan.scale) for network in networks
    ]
    certificates = certify_together(cases) if suits_newton(cases[0]) else [None] * len(cases)
    for row in list(zip(batch.labels, batch.hours, networks, certificates, strict=True))[
        batch.first :
    ]:
        yield _result(plan, *row)


def _result(
    plan: Plan, label: str, hours: float, network: Network, certificate: Certificate | None
) -> StepResult:
    try:
        certificate = certificate or certify(network, plan.variant.model, plan.effort)
    except (InputError, SolverError) as error:
        return StepResult(Step(label, hours, "error", note=str(error)), {})
    if certificate.account.stopped_by == "interrupt":
        raise KeyboardInterrupt
    point, step = certificate.point, _summarise(label, hours, certificate, plan.timeline)
    details = _details(label, point) if point and plan.with_details else {}
    return StepResult(Step(*plain(tuple(step))), details)


def _summarise(label: str, hours: float, certificate: Certificate, timeline: Timeline) -> Step:
    account, relaxed, diagnosis = certificate.account, certificate.relaxed, certificate.diagnosis
    step = Step(
        label,
        hours,
        account.status,
        relaxation="infeasible" if relaxed is None else "tight" if relaxed.tight else "inexact",
        lower_bound=account.bound.value,
    )
    if diagnosis and diagnosis.servable_share is not None:
        return step._replace(
            note=f"no power flow above {diagnosis.servable_share:.1%} of the {diagnosis.share_of}"
        )
    if diagnosis and diagnosis.violations:
        element, id_, limit, bound, value = diagnosis.violations[0]
        return step._replace(
            note=f"{element} {printable(id_)} reaches {value:.6g}, against {limit} {bound:g}"
        )
    if (point := certificate.point) is None:
        return step
    network, p = point.network, point.power.real
    units, lowest, highest = network.units, point.vm.argmin(), point.vm.argmax()
    # An idle engine is not curtailed; output that a profile made available is.
    counted = np.pad(timeline.power_profile >= 0, (0, len(units) - len(timeline.power_profile)))
    counted |= network.objective.name == "curtailment"
    curtailed = curtailment(network.objective, units.is_source | ~counted, units.p_max)
    return step._replace(
        objective=point.objective,
        gap=account.gap,
        losses_kw=point.losses_kw,
        import_kw=KW_PER_PU * p[units.is_source].sum(),
        curtailed_kw=max(curtailed.constant + float(curtailed.linear @ p), 0.0),
        vm_min_pu=point.vm[lowest],
        vm_min_bus=network.buses.ids[lowest],
        vm_max_pu=point.vm[highest],
        vm_max_bus=network.buses.ids[highest],
    )


def _details(label: str, point: Point) -> dict[str, str]:
    tables = point_tables(point)

    def rows(table: str, *columns: str) -> Any:
        return zip(*(plain(tables[table][name].tolist()) for name in columns), strict=True)

    dispatch = [
        (label, kind, *row)
        for kind in ("source", "generator")
        for row in rows(f"{kind}s", "id", "p_kw", "q_kvar")
    ]
    dispatch += [
        (label, "capacitor", id_, None, q) for id_, q in rows("capacitors", "id", "q_kvar")
    ]
    voltages = ((label, *row) for row in rows("buses", "id", "vm_pu", "va_deg"))
    return {"voltages.csv": csv_text(voltages), "dispatch.csv": csv_text(dispatch)}

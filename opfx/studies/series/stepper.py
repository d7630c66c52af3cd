"""Solve the steps of a series on one compiled model."""

import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from opfx.arrays import Floats
from opfx.certify.case import Case
from opfx.certify.certificate import Certificate, certify
from opfx.certify.effort import Effort
from opfx.certify.presolve import far_out, is_verified, restored
from opfx.certify.verdict import judge
from opfx.errors import InputError, SolverError
from opfx.formats.files import csv_text
from opfx.network.model import Network
from opfx.network.objective import KW_PER_PU, curtailment
from opfx.network.point import Point
from opfx.network.reach import without_limits
from opfx.network.scaling import natural_scale
from opfx.network.variants import Variant
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.models import BUILDERS
from opfx.relaxations.program import Program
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

    key: str
    timeline: Timeline
    peaks: Floats  # the model is scaled for these, so no result depends on how steps are shared out
    variant: Variant
    effort: Effort
    with_details: bool


class Batch(NamedTuple):
    plan: Plan
    labels: list[str]
    hours: list[float]
    values: Floats


class StepResult(NamedTuple):
    step: Step
    details: dict[str, str]  # rows for the files of DETAIL_HEADERS


_local = threading.local()  # a cluster's worker runs several tasks at once


def solve_batch(batch: Batch) -> list[StepResult]:
    if getattr(_local, "key", None) != batch.plan.key:
        _local.stepper, _local.key = _Stepper(batch.plan), batch.plan.key
    stepper: _Stepper = _local.stepper
    return [
        stepper.solve(*row) for row in zip(batch.labels, batch.hours, batch.values, strict=True)
    ]


def _inputs(network: Network) -> dict[str, Floats]:
    units, demand = network.units, network.buses.demand
    p_min, p_max = (np.where(np.isinf(limit), 0, limit) for limit in (units.p_min, units.p_max))
    inputs = {"p_kw": demand.real, "q_kvar": demand.imag, "p_min_kw": p_min, "p_max_kw": p_max}
    return inputs | {"cost_per_mwh": network.objective.linear}


class _Stepper:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        peak = plan.variant.apply(plan.timeline.at(plan.peaks))
        peak = replace(peak, buses=peak.buses.with_loads(peak.buses.loads * [[1], [0], [0]]))
        self.fixed = peak.units.p_min == peak.units.p_max
        self.parameters = {name: cp.Parameter(len(x), value=x) for name, x in _inputs(peak).items()}
        peak = without_limits(peak, far_out(peak, natural_scale(peak)))
        scale = natural_scale(peak)
        flows = BUILDERS[plan.variant.model](peak, scale)
        self.program = Program(peak, scale, flows, Policy(varying=self.parameters))
        attempt = plan.effort.fallbacks(plan.variant.model)[0]
        self.compiled = self.program.compile(attempt)

    def solve(self, label: str, hours: float, values: Floats) -> StepResult:
        plan = self.plan
        network = plan.variant.apply(plan.timeline.at(values))
        try:
            certificate = self._if_tight(network) or certify(
                network, plan.variant.model, plan.effort
            )
        except (InputError, SolverError) as error:
            return StepResult(Step(label, hours, "error", note=str(error)), {})
        if certificate.account.stopped_by == "interrupt":
            raise KeyboardInterrupt
        point = certificate.point
        details = _details(label, point) if point and plan.with_details else {}
        return StepResult(
            Step(*plain(tuple(_summarise(label, hours, certificate, plan.timeline)))), details
        )

    def _if_tight(self, network: Network) -> Certificate | None:
        """The step's certificate from the shared model, or None if it needs a solve of its own."""
        if (network.units.p_min != network.units.p_max)[self.fixed].any() or network.buses.loads[
            1:
        ].any():
            return None
        for name, values in _inputs(network).items():
            self.parameters[name].save_value(values)
        self.compiled.refresh()
        outcome = self.compiled.solve()
        if outcome.status != "solved" or self.program.is_out_of_scale():
            return None
        relaxed = judge(self.program, outcome, self.compiled.attempt.solver, network)
        account = Case(network, self.plan.effort, scale=self.program.scale).account
        account.prove(relaxed.bound, "relaxation")
        if relaxed.tight and account.offer(relaxed.flow, "relaxation") and account.settled:
            point = account.point and restored(account.point, network)
            return Certificate(account, relaxed, point) if point and is_verified(point) else None
        return None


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

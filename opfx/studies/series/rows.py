"""What is kept of a solved step: its row of the report, and its rows of the detailed files."""

from typing import Any, NamedTuple

import numpy as np

from opfx.arrays import Floats
from opfx.certify.certificate import Certificate
from opfx.formats.files import csv_text
from opfx.network.objective import KW_PER_PU, curtailment
from opfx.network.point import Point
from opfx.report.base import plain
from opfx.report.tables import point_tables
from opfx.report.types import Step, WindowRow
from opfx.studies.series.timeline import Timeline
from opfx.words import printable

DETAIL_HEADERS = {
    "voltages.csv": ("step", "bus", "vm_pu", "va_deg"),
    "dispatch.csv": ("step", "element", "id", "p_kw", "q_kvar"),
    "storage.csv": ("step", "id", "p_kw", "q_kvar", "energy_kwh"),
    "taps.csv": ("step", "id", "tap"),
}
_MOST_TAPS_IN_A_ROW = 8


class Finished(NamedTuple):
    """One step or, with batteries, one window: what is saved whole or not at all."""

    steps: list[Step]
    windows: list[WindowRow]
    details: dict[str, str]  # rows for the files of DETAIL_HEADERS


def step_of(label: str, hours: float, certificate: Certificate, timeline: Timeline) -> Step:
    account, relaxed, diagnosis = certificate.account, certificate.relaxed, certificate.diagnosis
    verdict: Any = "infeasible" if relaxed is None else "tight" if relaxed.tight else "inexact"
    step = Step(label, hours, account.status, verdict, lower_bound=account.bound.value)
    if diagnosis and diagnosis.servable_share is not None:
        return step._replace(
            note=f"no power flow above {diagnosis.servable_share:.1%} of the {diagnosis.share_of}"
        )
    if diagnosis and diagnosis.violations:
        element, id_, limit, bound, value = diagnosis.violations[0]
        return step._replace(
            note=f"{element} {printable(id_)} reaches {value:.6g}, against {limit} {bound:g}"
        )
    point = certificate.point
    return at_point(step._replace(gap=account.gap), point, timeline) if point else step


def at_point(step: Step, point: Point, timeline: Timeline) -> Step:
    network, p = point.network, point.power.real
    units, taps, lowest, highest = network.units, network.taps, point.vm.argmin(), point.vm.argmax()
    # An idle engine is not curtailed; output that a profile made available is.
    counted = np.full(len(units), network.objective.name == "curtailment")
    counted[: len(timeline.power_profile)] |= timeline.power_profile >= 0
    curtailed = curtailment(network.objective, ~(units.is_generator & counted), units.p_max)
    positions = zip(taps.ids[:_MOST_TAPS_IN_A_ROW], taps.position.tolist(), strict=False)
    return step._replace(
        objective=point.objective,
        losses_kw=point.losses_kw,
        import_kw=KW_PER_PU * p[units.is_source].sum(),
        curtailed_kw=max(curtailed.constant + float(curtailed.linear @ p), 0.0),
        vm_min_pu=point.vm[lowest],
        vm_min_bus=network.buses.ids[lowest],
        vm_max_pu=point.vm[highest],
        vm_max_bus=network.buses.ids[highest],
        taps=", ".join(f"{id_} {position:z.0f}" for id_, position in positions) or None,
    )


def details_of(label: str, point: Point, energies: Floats | None = None) -> dict[str, str]:
    tables = point_tables(point)

    def rows(table: str, *columns: str) -> Any:
        return zip(*(plain(tables[table][name].tolist()) for name in columns), strict=True)

    dispatch = [
        (label, kind, *row)
        for kind, table in (
            ("source", "sources"),
            ("generator", "generators"),
            ("storage", "storage"),
        )
        for row in rows(table, "id", "p_kw", "q_kvar")
    ]
    dispatch += [
        (label, "capacitor", id_, None, q) for id_, q in rows("capacitors", "id", "q_kvar")
    ]
    stored_kwh = [] if energies is None else (KW_PER_PU * energies).tolist()
    storage = zip(rows("storage", "id", "p_kw", "q_kvar"), stored_kwh, strict=True)
    return {
        "voltages.csv": csv_text((label, *row) for row in rows("buses", "id", "vm_pu", "va_deg")),
        "dispatch.csv": csv_text(dispatch),
        "storage.csv": csv_text((label, *row, kwh) for row, kwh in storage),
        "taps.csv": csv_text((label, *row) for row in rows("taps", "id", "tap")),
    }

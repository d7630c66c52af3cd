"""What a report says in words. The terminal and the page both lay these out."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from opfx.network.limits import BindingLimit, LimitName, Violation
from opfx.report.base import Report, table_of
from opfx.report.types import (
    ConditionsReport,
    PointReport,
    PowerFlowReport,
    Relaxation,
    SeriesReport,
    SolveReport,
)
from opfx.words import counted, listed

Tone = Literal["good", "warning", "bad", "plain"]

_UNITS = {"pu": "pu", "kw": "kW", "kvar": "kvar", "kva": "kVA", "a": "A", "deg": "deg"}
_PROOFS = {
    "relaxation": "even the relaxation has no solution",
    "cuts": "bounds on every flow and voltage leave no room",
    "chordal relaxation": "the chordal relaxation has no solution",
    "global search": "a global search left no possibility open",
}
_MOST_LISTED = 5


class Line(NamedTuple):
    """A label and what is said after it. Lines with a tone are verdicts."""

    label: str
    text: str
    tone: Tone = "plain"


def figure(value: float, decimals: int = 3) -> str:
    """At least four significant digits, down to what a solver can resolve."""
    if 1e-6 <= abs(value) < 1:
        decimals = max(decimals, min(3 - math.floor(math.log10(abs(value))), 6))
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent_at_most(share: float) -> str:
    """Rounded up, since it is a bound."""
    percent = max(100 * share, 1e-4)
    decimals = max(1 - math.floor(math.log10(percent)), 0) if percent > 1e-3 else 4
    return f"{math.ceil(percent * 10**decimals - 1e-9) / 10**decimals:.{decimals}f} %"


def unit_of(column: str) -> str:
    return _UNITS.get(column.rsplit("_", 1)[-1], "")


def title(report: Report) -> str:
    size = report.size
    parts = (
        counted(size.buses, "bus"),
        counted(size.branches, "branch"),
        counted(size.generators, "generator"),
    )
    return f"{report.feeder}: {', '.join(parts)}"


def limit_phrase(name: LimitName | Violation | BindingLimit) -> str:
    return f"{name.limit} of {name.element} {name.id}"


def violation_phrase(violation: Violation) -> str:
    element, id_, limit, bound, value = violation
    digits = 6 if abs(value - bound) > 1e-4 * abs(bound) else 9
    reached = f"{value:,.{digits}g} {unit_of(limit)}".strip()
    return f"{element} {id_} reaches {reached}, against {limit} {bound:,.6g}"


def rows_of(report: Report, table: str) -> list[Any]:
    """Of a table whose rows are named tuples."""
    return [report.ROWS[table](*row) for row in table_of(report, table)[1]]


def _some(label: str, phrases: list[str], table: str) -> list[Line]:
    more = [f"and {len(phrases) - _MOST_LISTED:,} more (--table {table})"] * (
        len(phrases) > _MOST_LISTED
    )
    return [Line("" if k else label, text) for k, text in enumerate(phrases[:_MOST_LISTED] + more)]


def verdicts(report: Report) -> list[Line]:
    """The answer, in one or two lines."""
    if isinstance(report, SolveReport):
        return [_status(report), _tightness(report)]
    if isinstance(report, ConditionsReport):
        return [_guarantee(report)]
    if isinstance(report, PowerFlowReport):
        return _convergence(report)
    assert isinstance(report, SeriesReport)
    return _series_verdicts(report)


def details(report: Report) -> list[Line]:
    lines = [Line("Assumed", assumption) for assumption in report.assumptions]
    if isinstance(report, SolveReport):
        lines += _refusal(report) + _inexactness(report.relaxation) + _operating_point(report)
        return lines + _economics(report) + _proof(report)
    if isinstance(report, PowerFlowReport):
        broken = [violation_phrase(v) for v in rows_of(report, "violations")]
        return lines + _operating_point(report) + _some("Broken", broken, "violations")
    if isinstance(report, SeriesReport):
        return lines + _series_details(report)
    assert isinstance(report, ConditionsReport)
    return lines + _advice(report)


def _status(report: SolveReport) -> Line:
    objective, stop = report.objective, report.stopped_by
    stopped = f"; stopped by the {stop}" if stop else ""
    if report.infeasibility:
        proof = _PROOFS[report.infeasibility.proved_by]
        return Line("INFEASIBLE", f"no operating point meets the limits: {proof}", "bad")
    least = (
        "" if objective.lower_bound is None else f"{figure(objective.lower_bound)} {objective.unit}"
    )
    if objective.value is None:
        known = f"{objective.name} of at least {least}" if least else "nothing"
        return Line("UNDECIDED", f"no verified point; {known} is proved{stopped}", "bad")
    value = f"{objective.name} {figure(objective.value)} {objective.unit}"
    gap = "an unknown distance" if objective.gap is None else percent_at_most(objective.gap)
    if report.status == "optimal":
        return Line("OPTIMAL", f"{value}, proved within {gap} of the best possible", "good")
    return Line(
        "FEASIBLE", f"{value}, proved only within {gap} of the best possible{stopped}", "warning"
    )


def _tightness(report: SolveReport) -> Line:
    relaxation, conditions = report.relaxation, report.conditions
    if relaxation.verdict == "infeasible":
        share = report.infeasibility and report.infeasibility.servable_share
        worst = rows_of(report, "violations")[:1]
        if share is not None and report.infeasibility:
            return Line(
                "CAUSE",
                f"the network can carry only {share:.1%} of the {report.infeasibility.share_of}",
                "bad",
            )
        return Line(
            "CAUSE",
            violation_phrase(worst[0]) if worst else "no power flow was found at any dispatch",
            "bad",
        )
    if relaxation.verdict == "tight":
        promised = {
            "exact": f"as {listed(conditions.by)} guaranteed",
            "conditional": "as the conditions said it might be",
            "none": "though no theorem promised it",
        }[conditions.guarantee]
        return Line(
            "TIGHT", f"the relaxation is exact, {promised}; a power flow confirms it", "good"
        )
    if report.objective.value is None:
        return Line("INEXACT", "the relaxation has a solution, but it is not physical", "warning")
    return Line(
        "INEXACT",
        "the relaxation's own point is not physical; this one is, and a power flow confirms it",
        "warning",
    )


def _refusal(report: SolveReport) -> list[Line]:
    if report.objective.value is not None:
        return []
    broken: list[Violation] = rows_of(report, "violations")
    phrases = [violation_phrase(violation) for violation in broken]
    if report.infeasibility and report.infeasibility.servable_share is not None:
        remedy = "Beyond that share no power flow exists. Check the units, or reinforce the feeder."
        return [Line("To give", remedy), *_some("Even then", phrases, "violations")]
    if not report.infeasibility:
        hint = "Leave out --relaxation-only to get a verified point."
        if broken or report.stopped_by:
            hint = "A longer --time-limit may find a point, or prove that there is none."
        return [*_some("Nearest", phrases, "violations"), Line("Next", hint)]
    worst = {(v.limit, v.element): v for v in reversed(broken)}.values()
    eased = [
        f"{v.limit} to {_outwards(v):,.6g} for {counted(sum(b.limit == v.limit and b.element == v.element for b in broken), v.element)}"
        for v in sorted(worst, key=broken.index)
    ]
    remedy = [Line("To give", f"The feeder would work with {listed(eased)}.")] if eased else []
    return _some("At fault", phrases, "violations") + remedy


def _outwards(violation: Violation) -> float:
    """The value reached, rounded away from the bound, so that it would do as a limit."""
    quantum = 10.0 ** (math.floor(math.log10(abs(violation.value) or 1.0)) - 3)
    quantum = min(quantum, 1e-4) if violation.limit.endswith("_pu") else quantum
    rounded = math.ceil if violation.value > violation.bound else math.floor
    return rounded(violation.value / quantum) * quantum


def _inexactness(relaxation: Relaxation) -> list[Line]:
    if relaxation.cause is None:
        return []
    lines = [Line("Why", relaxation.cause)]
    if loose := relaxation.loose_branches:
        phantom = figure(relaxation.phantom_loss_kw or 0.0)
        lines.append(
            Line(
                "Loose",
                f"{phantom} kW of phantom loss, on {counted(len(loose), 'branch')}: {listed(loose)}",
            )
        )
    if not relaxation.cycle_condition:
        worst = sorted(relaxation.cycles, key=lambda cycle: -abs(cycle.residual_deg))
        lines.append(
            Line(
                "Loops",
                "open by " + listed([f"{c.residual_deg:.3f} deg at {c.branch}" for c in worst], 3),
            )
        )
    would = relaxation.if_dispatched
    if would is None:
        effect = "no power flow was found for the relaxation's dispatch"
    elif would.violations:
        effect = f"the relaxation's dispatch would break {counted(len(would.violations), 'limit')}: {violation_phrase(would.violations[0])}"
    else:
        effect = f"the relaxation's dispatch would keep every limit, at {figure(would.objective)} and not the {figure(relaxation.value or 0.0)} it claims"
    return [*lines, Line("Really", effect)]


def _operating_point(report: PointReport) -> list[Line]:
    if report.losses_kw is None or report._scene is None:
        return []
    tables, network = report._tables, report._scene.network
    ids, vm, loading = (
        tables["buses"]["id"],
        tables["buses"]["vm_pu"],
        tables["branches"]["loading_percent"],
    )
    fed = network.tree.parent >= 0
    least, most = network.buses.vm_min[fed], network.buses.vm_max[fed]
    limits = f"limits {least[0]:g} to {most[0]:g}"
    if (least != least[0]).any() or (most != most[0]).any():
        limits = "limits vary by bus"
    elif not least[0] and np.isinf(most[0]):
        limits = "no limits"
    low, high = vm.argmin(), vm.argmax()
    lines = [
        Line(
            "Voltage",
            f"{vm[low]:.4f} pu (bus {ids[low]}) to {vm[high]:.4f} pu (bus {ids[high]}); {limits}",
        ),
        Line("Losses", f"{figure(report.losses_kw)} kW"),
    ]
    if np.isfinite(loading).any():
        top = np.nanargmax(loading)
        lines.append(
            Line(
                "Loading", f"at most {loading[top]:.1f} % (branch {tables['branches']['id'][top]})"
            )
        )
    return lines


def _economics(report: SolveReport) -> list[Line]:
    if report.objective.value is None:
        return []
    unit, buses = report.objective.unit, report._tables["buses"]
    binding = [
        f"{limit_phrase(b)} ({b.bound:,.6g}): easing it gains {b.marginal / 100 if b.limit[0] == 'v' else b.marginal:,.4g} {unit} for each "
        + ("0.01 pu" if b.limit[0] == "v" else unit_of(b.limit) or "1")
        for b in rows_of(report, "binding")
    ]
    lines, prices = _some("Binding", binding, "binding"), buses["marginal_p"]
    if report.objective.name == "cost" and np.isfinite(prices).all():
        ends = [
            f"{figure(prices[k], 2)} (bus {buses['id'][k]})"
            for k in (prices.argmin(), prices.argmax())
        ]
        lines.append(Line("Prices", f"{ends[0]} to {ends[1]} per MWh"))
    if shifters := report.phase_shifters:
        saving = (
            "no point was found without them"
            if shifters.saving is None
            else f"they save {figure(shifters.saving)} {unit}"
        )
        lines.append(
            Line(
                "Shifters",
                f"needed on {listed(shifters.needed_on)}; {saving}"
                if shifters.needed_on
                else "none is needed",
            )
        )
    if any("--oversatisfy" in assumption for assumption in report.assumptions):
        taken = report._tables["oversatisfied"]
        extra = (
            f"{figure(taken['p_kw'].sum())} kW too much goes to {counted(len(taken['id']), 'bus')}"
        )
        lines.append(Line("Loads", extra if len(taken["id"]) else "none is in fact over-served"))
    return lines


def _proof(report: SolveReport) -> list[Line]:
    objective, lines = report.objective, []
    if report.verification and objective.lower_bound is not None:
        lines.append(
            Line(
                "Proof",
                f"point from the {objective.value_method}, balanced to {report.verification.power_mismatch_kva:.0e} kVA; "
                f"bound {figure(objective.lower_bound)} {objective.unit} from the {objective.bound_method}",
            )
        )
    if report.unique:
        lines.append(Line("", "no other bus injections are optimal (Theorem 6)"))
    return lines


def _guarantee(report: ConditionsReport) -> Line:
    if report.guarantee == "exact":
        return Line("EXACT", report.reason, "good")
    if report.guarantee == "conditional":
        return Line("CONDITIONAL", report.reason, "warning")
    return Line("NO GUARANTEE", report.reason, "bad")


def _advice(report: ConditionsReport) -> list[Line]:
    lines = _some("Unless", [limit_phrase(name) for name in report.unless], "unless")
    if report.unique:
        lines.append(Line("Unique", "The optimal bus injections are unique (Theorem 6)."))
    if report.recoverable_by and report.guarantee != "exact":
        by = listed(report.recoverable_by)
        lines.append(
            Line(
                "Even so", f"An optimum can be built from any solution of the relaxation, by {by}."
            )
        )
    if report.guarantee == "exact":
        return lines
    advice = "The conditions are sufficient, not necessary: `opfx solve` tells whether it is tight, and repairs it if not."
    if not report.loops and any(name.limit == "v_max_pu" for name in report.unless):
        advice += " --enforce-b2 rules out the voltage limits beforehand, at some cost."
    return [*lines, Line("Next", advice)]


def _convergence(report: PowerFlowReport) -> list[Line]:
    if report.losses_kw is None:
        text = "no solution was found; the load may be more than the network can carry. `opfx solve` says how much it can."
        return [Line("UNDECIDED", text, "bad")]
    broken = rows_of(report, "violations")
    solved = Line("CONVERGED", f"losses {figure(report.losses_kw)} kW", "good")
    if not broken:
        return [solved, Line("IN LIMITS", "every limit is kept", "good")]
    return [
        solved,
        Line(
            "VIOLATED",
            f"{counted(len(broken), 'limit')} broken; the worst: {violation_phrase(broken[0])}",
            "bad",
        ),
    ]


def _series_verdicts(report: SeriesReport) -> list[Line]:
    summary = report.summary
    counts = {
        "optimal": summary.optimal,
        "feasible": summary.feasible,
        "infeasible": summary.infeasible,
        "undecided": summary.undecided,
        "failed": summary.errors,
    }
    worst = next(
        name
        for name in ("failed", "infeasible", "undecided", "feasible", "optimal")
        if counts[name]
    )
    tone: Tone = "good" if worst == "optimal" else "warning" if worst == "feasible" else "bad"
    tally = listed([f"{count:,} {name}" for name, count in counts.items() if count])
    return [
        Line(
            worst.upper(),
            f"{counted(summary.steps, 'step')} over {summary.hours:,.6g} h: {tally}",
            tone,
        ),
        Line(
            "RELAXATION",
            f"tight in {counted(summary.tight, 'step')}, repaired in {summary.repaired:,}",
            "good",
        ),
    ]


def _series_details(report: SeriesReport) -> list[Line]:
    summary, lines = report.summary, []
    energies = {
        "lost": summary.energy_lost_kwh,
        "imported": summary.energy_imported_kwh,
        "exported": summary.energy_exported_kwh,
        "curtailed": summary.energy_curtailed_kwh,
    }
    if summary.hours_solved:
        lines += [
            Line(name.capitalize(), f"{figure(kwh, 1)} kWh") for name, kwh in energies.items()
        ]
    if summary.cost is not None:
        lines.append(Line("Cost", figure(summary.cost, 2)))
    if 0 < summary.hours_solved < summary.hours:
        lines.append(
            Line(
                "",
                f"these cover only the {summary.hours_solved:,.6g} h that have an operating point",
            )
        )
    for label, extreme in (
        ("Lowest", summary.lowest_voltage),
        ("Highest", summary.highest_voltage),
    ):
        if extreme:
            lines.append(
                Line(label, f"{extreme.vm_pu:.4f} pu at bus {extreme.bus}, {extreme.step}")
            )
    troubled = [
        f"{s.id}: {s.status}" + (f"; {s.note}" if s.note else "")
        for s in rows_of(report, "steps")
        if s.status != "optimal"
    ]
    return lines + _some("Steps", troubled, "steps")

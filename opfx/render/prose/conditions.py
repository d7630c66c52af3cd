"""A guarantee in words, and what to do about it."""

from opfx.render.prose.lines import Line, Tone, first_few, limit_phrase
from opfx.report.types import ConditionsReport
from opfx.words import listed

_HEADLINES: dict[str, tuple[str, Tone]] = {
    "exact": ("EXACT", "good"),
    "conditional": ("CONDITIONAL", "warning"),
    "none": ("NO GUARANTEE", "bad"),
}


def verdicts(report: ConditionsReport) -> list[Line]:
    label, tone = _HEADLINES[report.guarantee]
    return [Line(label, report.reason, tone)]


def unique_by(report: ConditionsReport) -> str:
    return "Theorem 15" if report.loops else "Theorem 6"


def details(report: ConditionsReport) -> list[Line]:
    lines = first_few("Unless", [limit_phrase(name) for name in report.unless], "unless")
    if report.unique:
        lines.append(
            Line("Unique", f"The optimal bus injections are unique ({unique_by(report)}).")
        )
    if report.guarantee == "exact":
        return lines
    if by := listed(report.recoverable_by):
        text = f"An optimum can be built from any solution of the relaxation, by {by}."
        lines.append(Line("Even so", text))
    advice = (
        "The conditions are sufficient, not necessary: `opfx solve` tells whether the relaxation "
        "is tight, and repairs it if not."
    )
    if not report.loops and any(name.limit == "v_max_pu" for name in report.unless):
        advice += " --enforce-b2 rules out the voltage limits beforehand, at some cost."
    return [*lines, Line("Next", advice)]

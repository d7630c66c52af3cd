"""The length of each step, from its label. A date that reads two ways is never guessed."""

import re

import numpy as np

from opfx.arrays import Floats
from opfx.errors import Findings, InputError
from opfx.feeder.draft import Rows
from opfx.words import quoted

_DATE = re.compile(r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4})(?:(?:T|,? +)(.*))?")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)? ?([AaPp][Mm])? ?(?:Z|UTC|([+-]\d\d(?::?\d\d)?))?"
)
_REMEDY = "Write the times as 2026-02-01 06:00, or pass --step-minutes."


def step_hours(labels: list[str], rows: Rows, findings: Findings) -> Floats:
    """A step lasts until the next begins, and the last as long as the one before it."""
    looks_like_time = any(p.fullmatch(labels[0]) for p in (_DATE, _CLOCK))
    if not looks_like_time or len(labels) == 1:
        findings.warn(
            rows.file,
            "the labels give no step length, so each step counts as one hour. "
            "Pass --step-minutes for another.",
        )
        return np.ones(len(labels))
    readings = [_step_lengths(labels, order) for order in _possible_orders(labels[0])]
    sound = [steps for steps in readings if (steps > 0).all()]
    if not sound:
        raise _not_in_order(labels, rows, max(readings, key=lambda steps: (~(steps > 0)).argmax()))
    if (differ := np.ptp(sound, axis=0) > 0).any():
        row = int(differ.argmax()) + 1
        raise InputError(
            f"{rows.place(row)}: the date {quoted(labels[row])} is ambiguous: which is the day, "
            f"and which the month? {_REMEDY}"
        )
    hours = np.append(sound[0], sound[0][-1]).round(9)
    usual = float(np.median(hours))
    rows.caution(
        findings,
        hours != usual,
        f"this step is not the usual {usual:g} h: it lasts until the next row.",
    )
    return np.asarray(hours)


def _possible_orders(label: str) -> tuple[str, ...]:
    if not (match := _DATE.fullmatch(label)) or len(match[1]) == 4:
        return ("ymd",)
    return ("dmy", "mdy") if len(match[4]) == 4 or match[2] != "-" else ("dmy", "mdy", "ymd")


def _not_in_order(labels: list[str], rows: Rows, steps: Floats) -> InputError:
    row = int((~(steps > 0)).argmax()) + 1
    if np.isnan(steps[row - 1]):
        row -= not _as_iso(labels[0], _possible_orders(labels[0])[0])[0]
        return InputError(f"{rows.place(row)}: {quoted(labels[row])} is not a time. {_REMEDY}")
    return InputError(
        f"{rows.place(row)}: {quoted(labels[row])} is not after {quoted(labels[row - 1])}. "
        "Sort the rows, give offsets if the clocks change (02:00+01:00), or pass --step-minutes."
    )


def _step_lengths(labels: list[str], order: str) -> Floats:
    """Hours from each label to the next; NaN beside a label that is no time."""
    import pandas as pd

    texts, hours = zip(*(_as_iso(label, order) for label in labels), strict=True)
    times = pd.to_datetime(list(texts), format="ISO8601", errors="coerce", utc=True)
    steps = np.diff(np.asarray((times - times[0]) / pd.Timedelta(hours=1)) + np.array(hours))
    # Times without a date run on past midnight.
    return np.asarray(steps + 24 * ((steps < -12) & bool(_CLOCK.fullmatch(labels[0]))))


def _as_iso(label: str, order: str) -> tuple[str, int]:
    """The label at its hour 0, and its hour: that keeps 24:00 valid."""
    parts, clock = {"y": "2000", "m": "1", "d": "1"}, label
    if match := _DATE.fullmatch(label):
        parts, clock = dict(zip(order, match.group(1, 3, 4), strict=True)), match[5] or "0"
        clock += ":00" * clock.isdigit()
    if not (time := _CLOCK.fullmatch(clock)) or int(time[1]) > 24:
        return "", 0
    hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
    date = f"{'20' * (len(parts['y']) == 2)}{parts['y']}-{parts['m']:0>2}-{parts['d']:0>2}"
    return f"{date}T00:{time[2]}{time[3] or ':00'}{time[5] or 'Z'}", hour

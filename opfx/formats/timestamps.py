"""The length of each step, from its label. A date that reads two ways is never guessed."""

import re

import numpy as np

from opfx.arrays import Floats
from opfx.errors import Findings, InputError
from opfx.feeder.draft import Rows
from opfx.words import quoted

_YEAR_FIRST = re.compile(r"(\d{4})([./-])(\d\d?)\2(\d\d?)(?:[T ]+(.*))?")
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?:,? +(.*))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)? ?([AaPp][Mm])? ?(Z|[+-]\d\d:?\d\d)?")
_REMEDY = "Write the times as 2026-02-01 06:00, or pass --step-minutes."


def step_hours(labels: list[str], rows: Rows, findings: Findings) -> Floats:
    """A step lasts until the next begins, and the last as long as the one before it."""
    looks_like_time = any(p.fullmatch(labels[0]) for p in (_YEAR_FIRST, _YEAR_LAST, _CLOCK))
    if not looks_like_time or len(labels) == 1:
        findings.warn(
            rows.file,
            "the labels give no step length, so each step counts as one hour. "
            "Pass --step-minutes for another.",
        )
        return np.ones(len(labels))
    orders = (True, False) if _YEAR_LAST.fullmatch(labels[0]) else (True,)
    readings = [np.diff(_in_hours(labels, day_first)) for day_first in orders]
    sound = [steps for steps in readings if (steps > 0).all()]
    if not sound:
        row = max(int((~(steps > 0)).argmax()) for steps in readings) + 1
        raise InputError(
            f"{rows.place(row)}: {quoted(labels[row])} is not a time after "
            f"{quoted(labels[row - 1])}. {_REMEDY} Where the clocks change, add the offset to "
            "every time: 02:00+01:00."
        )
    if len(sound) == 2 and (differ := sound[0] != sound[1]).any():
        row = int(differ.argmax()) + 1
        raise InputError(
            f"{rows.place(row)}: the date {quoted(labels[row])} is ambiguous: day first or month "
            f"first? {_REMEDY}"
        )
    hours = np.append(sound[0], sound[0][-1]).round(9)
    usual = float(np.median(hours))
    rows.caution(
        findings,
        hours != usual,
        f"this step is not the usual {usual:g} h: it lasts until the next row.",
    )
    return np.asarray(hours)


def _in_hours(labels: list[str], day_first: bool) -> Floats:
    """Hours since the first label; NaN for a label that is no time."""
    import pandas as pd

    texts, extra_hours = zip(*(_as_iso(label, day_first) for label in labels), strict=True)
    times = pd.to_datetime(list(texts), format="ISO8601", errors="coerce", utc=True)
    return np.asarray((times - times[0]) / pd.Timedelta(hours=1) + np.array(extra_hours))


def _as_iso(label: str, day_first: bool) -> tuple[str, int]:
    """The label at its hour 0, and its hour: that keeps 24:00 valid."""
    if match := _YEAR_FIRST.fullmatch(label):
        year, _, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(label):
        day, _, month, year, clock = match.groups()
        day, month = (day, month) if day_first else (month, day)
    else:
        year, month, day, clock = "2000", "1", "1", label
    if not (time := _CLOCK.fullmatch(clock or "0:00")) or int(time[1]) > 24:
        return "", 0
    hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
    date = f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}"
    return f"{date}T00:{time[2]}{time[3] or ':00'}{time[5] or 'Z'}", hour

"""The ways in which a column may be written: other units, other words, any case or punctuation."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import Literal

from opfx.feeder.columns import Column
from opfx.words import listed, nearest, quoted

Basis = Literal["", "per_km", "pu"]

_KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "kft": 0.3048, "ft": 0.3048e-3}
_FACTORS: dict[str, dict[str, float]] = {
    "kw": {"kw": 1, "mw": 1e3, "w": 1e-3},
    "kvar": {"kvar": 1, "mvar": 1e3, "var": 1e-3},
    "kwh": {"kwh": 1, "mwh": 1e3, "wh": 1e-3},
    "kva": {"kva": 1, "mva": 1e3, "va": 1e-3},
    "mva": {"mva": 1, "kva": 1e-3},
    "kv": {"kv": 1, "v": 1e-3},
    "a": {"a": 1, "ka": 1e3, "amps": 1},
    "ohm": {"ohm": 1, "ohms": 1, "mohm": 1e-3},
    "us": {"us": 1, "ms": 1e3, "s": 1e6},
    "km": _KM,
    "deg": {"deg": 1, "degree": 1, "degrees": 1},
    "per_mwh": {"per_mwh": 1, "per_kwh": 1e3},
}
_PER_LENGTH = ("ohm", "us")
_PER_UNIT = ("kw", "kvar", "kva", "ohm", "us")
_SYMBOLS = str.maketrans(
    {"ω": " ohm", "μ": "u", "%": " percent ", "°": " deg ", "/": " per ", "$": "", "€": "", "£": ""}
)
_ELECTRICAL = re.compile(
    r"(^|_)([km]w|[km]var?|m?ohms?|kv|ka|rating|ampacity|cos)(_|$)|_([nu]f|us|pu|a)(_per_\w+)?$"
)


@dataclass(frozen=True)
class Spelling:
    """Times `factor`, a header's values are `column`, per km or per unit as `basis` says."""

    column: Column
    factor: float = 1.0
    basis: Basis = ""


def words_of(header: str) -> str:
    """`R (Ω/km)` becomes `r_ohm_per_km`."""
    text = unicodedata.normalize("NFKC", header).casefold().translate(_SYMBOLS)
    return "_".join(re.findall(r"[^\W_]+", text))


def _key(header: str) -> str:
    return words_of(header).replace("_in_", "_").replace("_", "")


def units_of(column: Column) -> dict[str, Spelling]:
    """The units that a column may be given in, its own first."""
    factors = _FACTORS.get(column.unit, {column.unit: 1})
    units = {unit: Spelling(column, factor) for unit, factor in factors.items()}
    if column.unit in _PER_UNIT:
        units["pu"] = Spelling(column, 1, "pu")
    if column.unit in _PER_LENGTH:
        for length, km in _KM.items():
            for unit, factor in factors.items():
                units[f"{unit}_per_{length}"] = Spelling(column, factor / km, "per_km")
    return units


@cache
def _vocabulary(columns: tuple[Column, ...]) -> dict[str, Spelling]:
    meanings: dict[str, set[Spelling]] = {}
    for column in columns:
        for stem in (column.stem, *column.aliases):
            for unit, spelling in units_of(column).items():
                meanings.setdefault(_key(f"{stem} {unit}"), set()).add(spelling)
    # `load_pu` could be real or reactive power, so it is neither.
    return {key: next(iter(found)) for key, found in meanings.items() if len(found) == 1}


def recognise(header: str, columns: tuple[Column, ...]) -> Spelling | None:
    return _vocabulary(columns).get(_key(header))


def _usual_names(column: Column) -> list[str]:
    usual = ("mw", "mvar", "mva", "pu", "ka", f"{column.unit}_per_km")
    return [column.name] + [
        f"{column.stem}_{unit}"
        for unit in units_of(column)
        if unit in usual and unit != column.unit
    ]


def lacks_unit(header: str, columns: tuple[Column, ...]) -> list[Column]:
    """The columns that a header would name if it had a unit."""
    return [c for c in columns if c.unit and _key(header) in map(_key, (c.stem, *c.aliases))]


def likely_name(header: str, names: list[str], likeness: float = 0.7) -> str | None:
    """The name that a header may be a slip for. It is never that of another quantity."""
    words = words_of(header)
    alike = [name for name in names if _same_quantity(words.split("_"), name.split("_"))]
    return nearest(words, alike, likeness)


def _same_quantity(typed: list[str], known: list[str]) -> bool:
    """One letter more or less turns z into x, q into p, kvar into kva and min into max."""

    def families(words: list[str]) -> set[str]:
        return {own for own, units in _FACTORS.items() for word in words[1:] if word in units}

    def ends(words: list[str]) -> set[str]:
        return {"min", "max"}.intersection(words)

    first = typed[0], known[0]
    other_symbol = min(map(len, first)) == 1 and first[0][:1] != first[1][:1]
    other_unit = families(typed) and families(known) and not families(typed) <= families(known)
    other_end = ends(typed) != ends(known) and (ends(typed) or len(typed) < len(known))
    return not (other_symbol or other_unit or other_end)


def objection(header: str, columns: tuple[Column, ...]) -> str | None:
    """Why an unrecognised header cannot be passed over, if it looks as if it matters."""
    words = words_of(header)
    if unitless := lacks_unit(header, columns):
        names = [name for column in unitless for name in _usual_names(column)]
        return f"{quoted(header)} has no unit. Write {listed(names, 6, 'or')}."
    names = [name for column in columns for name in _usual_names(column)]
    if re.match(r"(z|impedance)_(m?ohm|pu)", words) and "x_ohm" in names:
        return f"{quoted(header)} is not the reactance. Give x = √(z² − r²) in its place."
    if match := likely_name(header, names, likeness=0.75):
        return f"{quoted(header)} is not a known name. Did you mean {match}?"
    if _ELECTRICAL.search(words) or nearest(words, names, likeness=0.75):
        return f"{quoted(header)} looks electrical, but is not known here. Rename or remove it."
    return None

"""What all reports share: tables kept as columns, and the way to JSON and to pandas."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import repeat
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, get_type_hints

import numpy as np

from opfx.collector import collector_paused
from opfx.version import REPORT_SCHEMA

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, Any]  # an array or list for each column; NaN stands for null


class Size(NamedTuple):
    buses: int
    branches: int
    generators: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """Fields and tables whose names begin with an underscore are not part of the interface."""

    ROWS: ClassVar[Mapping[str, type]] = {}  # each table's row type; the first is the default

    schema: int = REPORT_SCHEMA
    feeder: str
    size: Size
    assumptions: list[str]
    warnings: list[str]
    _tables: Mapping[str, Columns] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The JSON report."""
        data: dict[str, Any] = plain(self)
        with collector_paused():
            for name in self.ROWS:
                header, rows = table_of(self, name)
                data[name] = list(map(dict, map(zip, repeat(header), rows)))
        return data


class Frame:
    """A report's table as a pandas DataFrame, labelled by id where ids are unique to rows."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, report: Report, owner: type) -> "pd.DataFrame":
        if report is None:
            raise AttributeError(self.name)
        import pandas as pd

        header = list(get_type_hints(report.ROWS[self.name]))
        frame = pd.DataFrame(dict(report._tables.get(self.name, {})), columns=header, copy=True)
        return frame if "limit" in header else frame.set_axis(frame["id"].tolist())


def table_of(report: Report, name: str) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
    """A table's column names, and its rows as plain values."""
    header = list(report.ROWS[name].__annotations__)
    columns = report._tables.get(name)
    return header, zip(*(_cells(columns[key]) for key in header), strict=True) if columns else ()


def _cells(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        finite = np.isfinite(values)
        values = values + 0.0 if finite.all() else np.where(finite, values + 0.0, np.array(None))
    cells: list[Any] = (
        values.tolist() if isinstance(values, np.ndarray) else list(map(plain, values))
    )
    return cells


def columns_of(rows: Sequence[Any]) -> Columns:
    """From named tuples."""
    return (
        dict(zip(rows[0]._fields, map(list, zip(*rows, strict=True)), strict=True)) if rows else {}
    )


def plain(value: Any) -> Any:
    """Only what strict JSON can hold."""
    if isinstance(value, str | int) or value is None:
        return value
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    if isinstance(value, np.generic):
        return plain(value.item())
    if hasattr(value, "_fields"):
        return dict(zip(value._fields, map(plain, value), strict=True))
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.name[0] != "_"}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def rows_of(report: Report, table: str) -> list[Any]:
    """Of a table whose rows are named tuples."""
    return [report.ROWS[table](*row) for row in table_of(report, table)[1]]

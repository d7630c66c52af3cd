"""The tables of a pandapower file. No module that it names is imported, and no path opened."""

from typing import Any

import numpy as np

from opfx.arrays import Array, Floats, Mask, Texts, given
from opfx.errors import InputError
from opfx.feeder.draft import Rows, picked_rows
from opfx.formats.text import parse_json
from opfx.words import quoted


def load_net(text: str, file: str) -> dict[str, Any]:
    document = parse_json(text, file)
    net = document.get("_object", document) if isinstance(document, dict) else None
    if isinstance(net, str):
        net = parse_json(net, file, "_object")
    if not isinstance(net, dict) or not is_frame(net.get("bus")):
        raise InputError(f"{file}: is not a pandapower network. Save one with pandapower.to_json.")
    return net


def is_frame(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame")


def plain(entry: Any) -> Any:
    """A NumPy scalar is saved in a wrapper."""
    return entry.get("_object") if isinstance(entry, dict) and "_class" in entry else entry


class Frame:
    """One table. Rows are known by their index, which is not their position."""

    def __init__(self, net: dict[str, Any], name: str, file: str) -> None:
        self.name, self.file = name, file
        content = plain(net.get(name)) or {"columns": [], "index": [], "data": []}
        if isinstance(content, str):
            content = parse_json(content, file, f"net.{name}")
        try:
            self.index = _texts(content["index"])
            cells = list(zip(*content["data"], strict=True)) or [()] * len(content["columns"])
            self._cells: dict[Any, tuple[Any, ...]] = dict(
                zip(content["columns"], cells, strict=True)
            )
            if content["columns"] and len(content["data"]) != len(self.index):
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{file}: net.{name} is not a table. Save the file again.") from None
        self.places = [f"net.{name}[{index}]" for index in self.index]
        self.ids = f"{name}-" + self.index

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    @property
    def columns(self) -> list[str]:
        return [str(column) for column in self._cells]

    def cells(self, column: str) -> tuple[Any, ...]:
        return self._cells.get(column, (None,) * len(self))

    def number(self, column: str, default: Floats | float = np.nan) -> Floats:
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.cells(column)):
            try:
                values[row] = np.nan if cell is None else float(cell)
            except (TypeError, ValueError, OverflowError):
                raise self.refusal(row, f"{column} is {quoted(cell)}. Give a number.") from None
        return given(values, default)

    def needed(self, column: str) -> Floats:
        values = self.number(column)
        if (missing := np.isnan(values)).any():
            raise self.refusal(int(missing.argmax()), f"{column} is missing. Give it a value.")
        return values

    def flag(self, column: str, default: bool = False) -> Mask:
        return np.asarray(self.number(column, float(default)) != 0)

    def text(self, column: str) -> Texts:
        return _texts(self.cells(column))

    def refusal(self, row: int, message: str) -> InputError:
        return InputError(f"{self.file}: {self.places[row]}: {message}")

    def rows(self, columns: dict[str, Any], among: Mask | bool = True) -> Rows:
        return picked_rows(self.file, self.places, columns, among)


def _texts(cells: Any) -> Array:
    def text(cell: Any) -> str:
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if cell is None else str(int(cell) if whole else cell)

    return np.array([text(cell) for cell in cells], object)

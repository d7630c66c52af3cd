"""The feeder, as the user describes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np

from opfx.arrays import Array, Floats, Indices, Mask, given
from opfx.feeder.columns import COST_COLUMNS

Curve = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length. An absent number is NaN, absent text "" and an absent curve None."""

    columns: Mapping[str, Array]

    def __post_init__(self) -> None:
        for values in self.columns.values():
            values.setflags(write=False)

    def __len__(self) -> int:
        return len(self.columns["id"])

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def has(self, name: str) -> Mask:
        """The rows that give this column."""
        return present(self[name])

    def take(self, rows: Mask | Indices) -> "Table":
        return Table({name: values[rows] for name, values in self.columns.items()})

    def in_service(self) -> "Table":
        return self if self["in_service"].all() else self.take(self["in_service"])

    def changed(self, **columns: Array) -> "Table":
        return Table({**self.columns, **columns})


def present(values: Array) -> Mask:
    return values.astype(bool) if values.dtype == object else ~np.isnan(values)


@dataclass(frozen=True, eq=False)
class Feeder:
    """A checked, immutable feeder. Get one from `opfx.read`.

    Every bus has a row in `buses`, and every row has an id. What no source feeds is out of service.
    """

    name: str
    buses: Table = field(repr=False)
    sources: Table = field(repr=False)
    lines: Table = field(repr=False)
    transformers: Table = field(repr=False)
    loads: Table = field(repr=False)
    generators: Table = field(repr=False)
    capacitors: Table = field(repr=False)
    storage: Table = field(repr=False)
    dc: bool = False
    objective: str | None = None
    description: str = field(default="", repr=False)
    # Where each line, then each transformer, stands in a file that mixes the two.
    branch_positions: Indices | None = field(default=None, repr=False)
    # For each table, the rows that are out of service only because no source feeds them.
    unfed: Mapping[str, Mask] = field(default_factory=dict, repr=False)
    needs_switching: bool = field(default=False, repr=False)  # to feed some of its load
    warnings: tuple[str, ...] = field(default=(), repr=False)
    warnings_if_taps_move: tuple[str, ...] = field(default=(), repr=False)
    files: tuple[str, ...] = field(default=(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The feeder in the shape of its file. Change it, and give it to `opfx.read`."""
        from opfx.feeder.contents import contents

        settings, tables = contents(self)
        return settings | tables

    @property
    def origin(self) -> str:
        """What messages call it: its file or, if it has none, its name."""
        return self.files[0] if self.files else self.name

    def table(self, name: str) -> Table:
        table: Table = getattr(self, name)
        return table

    @property
    def priced(self) -> bool:
        units = (self.sources.in_service(), self.generators.in_service())
        return any(is_priced(table).any() for table in units)

    @property
    def default_objective(self) -> str:
        return self.objective or ("cost" if self.priced else "losses")


def is_priced(units: Table) -> Mask:
    names = (*COST_COLUMNS, "cost_curve", "price_profile")
    return np.asarray(np.any([units.has(name) for name in names], axis=0))


def ohms_per_pu(base_kv: Floats) -> Floats:
    """The impedance base on 1 MVA. A bus of unknown voltage is kept as if it were at 1 kV."""
    return given(base_kv, 1.0) ** 2


def positions(names: Array, index: Mapping[str, int]) -> Indices:
    """The position of each name, or -1."""
    return np.fromiter(map(index.get, names.tolist(), repeat(-1)), np.intp, len(names))


def index_of(names: Array) -> dict[str, int]:
    return dict(zip(names.tolist(), range(len(names)), strict=True))

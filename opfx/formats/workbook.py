"""An .xlsx workbook with one sheet per table, or one sheet with the table that papers print."""

from functools import partial

from opfx.errors import InputError
from opfx.feeder.columns import LINES_WITH_LOADS, TABLES
from opfx.feeder.draft import Draft
from opfx.formats.single_table import read_single_table
from opfx.formats.tables.cells import header_test
from opfx.formats.tables.grid import Grid, IsHeader, Record, from_records
from opfx.formats.tables.roles import add_table, infer_source, table_named
from opfx.formats.tables.sheets import read_sheets


def read_workbook(draft: Draft, data: bytes, file: str) -> None:
    sheets = read_sheets(data, file)

    def grid(name: str, is_header: IsHeader | None) -> Grid:
        return from_records(sheets[name], f"{file}[{name}]", is_header, draft.findings, "")

    alone = _only_table(sheets)
    for name in sheets:
        if name != alone and (table := table_named(draft, name, f"{file}[{name}]")):
            add_table(draft, table, partial(grid, name))
    if alone:
        read_single_table(draft, partial(grid, alone))
        return
    if not draft.tables and not draft.findings.errors:
        raise InputError(f"{file}: no sheet is named lines. Name each sheet after its table.")
    infer_source(draft)


def _only_table(sheets: dict[str, list[Record]]) -> str | None:
    """The sheet with the table that papers print, if the others are only settings and notes."""
    is_header = header_test(LINES_WITH_LOADS)
    tables = [
        name
        for name, records in sheets.items()
        if name.strip().casefold() in TABLES
        or any(sum(map(is_header, cells)) >= 3 for _, cells in records[:50])
    ]
    tables = list(sheets) if len(sheets) == 1 else tables
    return tables[0] if len(tables) == 1 else None

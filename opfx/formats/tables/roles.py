"""Which of a feeder's tables a file or sheet holds, and adding it to the draft."""

from collections.abc import Callable

import numpy as np

from opfx.errors import InputError
from opfx.feeder.columns import BRANCH_TABLES, TABLES
from opfx.feeder.draft import Draft, Rows
from opfx.formats.tables.cells import header_test, read_setting, typed_rows
from opfx.formats.tables.grid import Grid, IsHeader, parse_delimited
from opfx.formats.text import read_text
from opfx.words import listed, nearest, quoted

GridReader = Callable[[IsHeader | None], Grid]

SETTINGS_TABLE = "settings"


def add_csv(draft: Draft, table: str, file: str) -> None:
    draft.files.append(file)
    add_table(
        draft,
        table,
        lambda test: parse_delimited(read_text(file, draft.findings), file, test, draft.findings),
    )


def add_table(draft: Draft, table: str, read_grid: GridReader) -> None:
    """Read one table. A table that cannot be read does not hide the faults of the others."""
    try:
        if table == SETTINGS_TABLE:
            _add_settings(draft, read_grid(None))
            return
        grid = read_grid(header_test(TABLES[table]))
    except InputError as error:
        draft.findings.errors.extend(error.problems)
        draft.incomplete = True
        return
    draft.tables[table] = rows = typed_rows(grid, TABLES[table], draft.findings)
    draft.incomplete |= table in BRANCH_TABLES and not (rows.has("from") & rows.has("to")).all()


def _add_settings(draft: Draft, grid: Grid) -> None:
    """Two columns, a key and its value, with or without a header."""
    if len(grid.headers) < 2 or any(grid.headers[2:]) or any(map(any, grid.columns[2:])):
        raise InputError(f"{grid.file}: needs just two columns, as in base_kv,12.66.")
    pairs = list(zip(grid.lines, grid.columns[0], grid.columns[1], strict=True))
    if grid.headers[1].casefold() != "value":
        pairs.insert(0, (grid.header_line, grid.headers[0], grid.headers[1]))
    for line, key, value in pairs:
        read_setting(draft, key, value, f"{grid.file}:{line}")


def table_named(draft: Draft, name: str, place: str) -> str | None:
    """The table that a file or sheet holds, by its name."""
    tables = [*TABLES, SETTINGS_TABLE]
    wanted = name.strip().casefold()
    if wanted in draft.tables:
        draft.findings.error(place, f"{wanted} is given twice. Keep one.")
    elif wanted in tables:
        return wanted
    elif match := nearest(wanted, tables):
        draft.findings.error(
            place, f"{quoted(name)} is not a table. Rename it {match}, or move it."
        )
        draft.incomplete = True
    else:
        draft.findings.warn(place, f"is not used: the tables are {listed(tables, 8)}.")
    return None


def infer_source(draft: Draft) -> None:
    """Without a table of sources, the source is the one bus that is never a `to`."""
    branches = [draft.tables[name] for name in BRANCH_TABLES if len(draft.tables.get(name, ()))]
    if "sources" in draft.tables or draft.incomplete:
        return
    if not branches:
        raise InputError(*draft.findings.errors, f"{draft.file}: has no lines. Add them.")
    fed = {bus for rows in branches for bus in rows["to"].tolist()}
    heads = {
        bus: (rows, row)
        for rows in branches
        for row, bus in enumerate(rows["from"].tolist())
        if bus not in fed
    }
    if len(heads) == 1:
        [(bus, (rows, row))] = heads.items()
        draft.tables["sources"] = Rows(
            rows.file, [rows.lines[row]], {"bus": np.array([bus], object)}
        )
        return
    found = listed(
        [f"{quoted(bus)} (line {rows.lines[row]})" for bus, (rows, row) in heads.items()]
    )
    draft.findings.error(
        draft.file,
        f"the source must be the one bus that is never a `to`, but that is {found or 'no bus'}. "
        "Point every line away from the source, or name it in a table of sources.",
    )
    draft.incomplete = True

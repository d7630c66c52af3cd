"""The table that papers print: each row is a line, and the load at its `to` end."""

import numpy as np

from opfx.feeder.columns import LINES_WITH_LOADS, TABLES
from opfx.feeder.draft import Draft, Rows
from opfx.formats.tables.cells import header_test, typed_rows
from opfx.formats.tables.grid import parse_delimited
from opfx.formats.tables.roles import GridReader, infer_source

_LOAD_COLUMNS = {column.name for column in LINES_WITH_LOADS if column not in TABLES["lines"]}


def read_single_csv(draft: Draft, text: str, file: str) -> None:
    read_single_table(draft, lambda test: parse_delimited(text, file, test, draft.findings))


def read_single_table(draft: Draft, read_grid: GridReader) -> None:
    grid = read_grid(header_test(LINES_WITH_LOADS))
    lines = typed_rows(grid, LINES_WITH_LOADS, draft.findings)
    keys = [key for key in lines.columns if key.split()[0] in _LOAD_COLUMNS]
    powers = [lines.has(key) for key in keys if key.split()[0] not in ("pf", "profile")]
    if not powers and not lines.spoilt.any():
        draft.findings.error(
            f"{grid.file}:{grid.header_line}",
            "no column gives the loads. Add p_kw and q_kvar or, if they are in another file, "
            "name the folder instead of this file.",
        )
    draft.incomplete = not (lines.has("from") & lines.has("to")).all()
    draft.tables["lines"] = lines
    if powers and len(lines) and not draft.incomplete:
        loaded = np.flatnonzero(np.any(powers, axis=0))
        columns = {key: lines.columns.pop(key)[loaded] for key in keys}
        places = [lines.lines[row] for row in loaded.tolist()]
        draft.tables["loads"] = Rows(grid.file, places, columns | {"bus": lines["to"][loaded]})
        draft.tables["loads"].spoilt = lines.spoilt[loaded]
    infer_source(draft)

"""An .xlsx workbook with one sheet per table, or one sheet with the table that papers print."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any

from opfx.errors import InputError
from opfx.feeder.columns import LINES_WITH_LOADS, TABLES
from opfx.feeder.draft import Draft
from opfx.formats.cells import header_test
from opfx.formats.grid import Grid, IsHeader, Record, from_records
from opfx.formats.tables import add_table, infer_source, read_single_table, table_named
from opfx.formats.text import MOST_BYTES, MOST_ROWS, too_large, too_many_rows

ZIP_MARK = b"PK\x03\x04"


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


def read_sheets(data: bytes, file: str) -> dict[str, list[Record]]:
    """The rows of each sheet that has any, as text."""
    import openpyxl

    with _as_input_error(file):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise too_large(file)
        # A formula that was never calculated has no value, and would read as an empty cell.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
        sheets = {}
        for sheet, source in zip(values.worksheets, formulas.worksheets, strict=True):
            for each in (sheet, source):
                each.reset_dimensions()
            rows = zip(sheet.iter_rows(), source.iter_rows(values_only=True), strict=True)
            records = []
            for line, (cells, typed) in enumerate(rows, 1):
                if line > MOST_ROWS:
                    raise too_many_rows(file)
                texts = [
                    _text(cell, formula, f"{file}[{sheet.title}]:{line}")
                    for cell, formula in zip_longest(cells, typed)
                ]
                if any(texts):
                    records.append((line, texts))
            if records:
                sheets[sheet.title] = list[Record](records)
        return sheets


def _text(cell: Any, formula: object, place: str) -> str:
    """What the user sees in the cell, at full precision."""
    if (value := cell.value) is None:
        if formula is not None and cell.data_type == "n":
            raise InputError(f"{place}: a formula has no value. Open the workbook and save it.")
        return ""
    if cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.15g}%"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


@contextmanager
def _as_input_error(file: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged archive surfaces as almost any exception
        raise InputError(
            f"{file}: is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None

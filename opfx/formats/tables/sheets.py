"""The sheets of an .xlsx workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

from opfx.errors import InputError
from opfx.formats.tables.grid import Record
from opfx.formats.text import MOST_BYTES, MOST_ROWS, too_large, too_many_rows

ZIP_MARK = b"PK\x03\x04"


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

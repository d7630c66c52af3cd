"""Output files: written whole or not at all, and never over an input."""

import csv
import io
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from opfx.errors import InputError
from opfx.formats.tables.grid import guard


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula is guarded; numbers keep full precision."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [guard(cell) if isinstance(cell, str) else _lower_if_flag(cell) for cell in row]
        for row in rows
    )
    return buffer.getvalue()


def _lower_if_flag(cell: Any) -> Any:
    return str(cell).lower() if isinstance(cell, bool) else cell


def protect_inputs(targets: Iterable[Path], inputs: Iterable[str]) -> None:
    """Refuse a target that is an input, a table within an input folder, or a folder."""
    read = {_identity(Path("/dev/stdin" if name == "-" else name)) for name in inputs} - {None}
    for target in targets:
        would_be_read = target.suffix == ".csv" or target.name in ("feeder.yaml", "feeder.yml")
        joins_folder = would_be_read and _identity(target.parent) in read
        if _identity(target) in read or joins_folder:
            raise InputError(f"{target}: would change the input. Write somewhere else.")
        if os.path.isdir(target):
            raise InputError(f"{target}: is a folder. Name a file.")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if path.is_file() or path.is_dir() else None


def write_files(contents: Mapping[Path, str]) -> None:
    """No file is replaced until all have been written beside their targets."""
    staged: dict[Path, Path] = {}
    try:
        for target, text in contents.items():
            if target.exists() and not target.is_file():  # a pipe or a device is not replaced
                target.write_text(text, "utf-8", "backslashreplace")
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".opfx-{secrets.token_hex(6)}.tmp")
            staged[target].write_text(text, "utf-8", "backslashreplace", newline="")
        for target, temporary in staged.items():
            temporary.replace(target)
    except OSError as error:
        raise cannot_write(target, error) from None
    finally:
        for temporary in staged.values():
            if os.path.exists(temporary):
                temporary.unlink()


def cannot_write(target: Path, error: OSError) -> InputError:
    return InputError(f"{target}: cannot be written ({error.strerror}). Choose another place.")

"""Write a feeder as opfx YAML, as a folder of CSV tables, or as a MATPOWER case."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from opfx.arrays import given
from opfx.errors import InputError
from opfx.feeder.columns import FORMAT_VERSION, TABLES
from opfx.feeder.model import Feeder, index_of, ohms_per_pu, positions
from opfx.formats.files import csv_text, protect_inputs
from opfx.formats.folder import SETTINGS_FILE
from opfx.formats.matpower.writer import matpower_text
from opfx.formats.tables.roles import SETTINGS_TABLE

Row = dict[str, Any]

_PLAIN = re.compile(r"[A-Za-z_][\w.\-]*( [\w.\-]+)*|0|[1-9][0-9]{0,14}|[0-9]+-[0-9]+", re.ASCII)
_NOT_TEXT_IN_YAML = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}


def feeder_files(feeder: Feeder, target: Path) -> tuple[dict[Path, str], list[str]]:
    """The files that the target's ending asks for, and warnings of what they cannot hold."""
    ending, warnings = target.suffix.casefold(), []
    if ending in (".yaml", ".yml"):
        files = {target: yaml_text(feeder)}
    elif ending == ".m":
        text, lost = matpower_text(feeder, target.stem)
        files, warnings = {target: text}, [f"{target}: {warning}" for warning in lost]
    elif not ending or target.is_dir():
        files = _folder_files(feeder, target)
    else:
        raise InputError(f"{target}: name a .yaml file, a .m file, or a folder for CSV tables.")
    protect_inputs(files, feeder.files)
    return files, warnings


def yaml_text(feeder: Feeder) -> str:
    settings, tables = _contents(feeder)
    lines = [f"{key}: {_yaml(value)}" for key, value in settings.items()]
    for name, rows in tables.items():
        lines.append(f"{name}:")
        lines += [
            "  - {" + ", ".join(f"{k}: {_yaml(v)}" for k, v in row.items()) + "}" for row in rows
        ]
    return "\n".join(lines) + "\n"


def _folder_files(feeder: Feeder, folder: Path) -> dict[Path, str]:
    settings, tables = _contents(feeder)
    for name in sorted({*TABLES, SETTINGS_TABLE} - tables.keys()):
        if (stale := folder / f"{name}.csv").exists():
            raise InputError(f"{stale}: would be read as part of this feeder. Use a new folder.")
    entries = settings | {name: f"{name}.csv" for name in tables}
    files = {folder / SETTINGS_FILE: "".join(f"{k}: {_yaml(v)}\n" for k, v in entries.items())}
    for name, rows in tables.items():
        order = [column.name for column in TABLES[name]]
        keys = sorted(
            {key for row in rows for key in row},
            key=lambda k: (k not in order, order.index(k) if k in order else k),
        )
        cells = (
            [_yaml(row[k]) if k == "cost_curve" and k in row else row.get(k) for k in keys]
            for row in rows
        )
        files[folder / f"{name}.csv"] = csv_text([keys, *cells])
    return files


def _contents(feeder: Feeder) -> tuple[Row, dict[str, list[Row]]]:
    """The settings and rows, without what a reader would fill in by itself."""
    settings: Row = {"opfx": FORMAT_VERSION, "name": feeder.name}
    optional = {
        "description": feeder.description,
        "system": feeder.dc and "dc",
        "objective": feeder.objective,
    }
    settings |= {key: value for key, value in optional.items() if value}
    if (feeder.lines["r_ohm"] < 0).any() or (feeder.transformers["r_percent"] < 0).any():
        settings["negative_resistance"] = True
    tables = {name: _rows(feeder, name) for name in TABLES}
    for name in ("base_kv", "v_min_pu", "v_max_pu"):
        if feeder.buses.has(name).all():
            settings[name] = usual = Counter(feeder.buses[name].tolist()).most_common(1)[0][0]
            for row in tables["buses"]:
                if row[name] == usual:
                    del row[name]
    if not feeder.buses.has("base_kv").all():
        settings["base_mva"] = 1.0
        _put_in_per_unit(feeder, tables["lines"])
    branches = tables["lines"] + tables["transformers"]
    implied = dict.fromkeys(row[end] for row in branches for end in ("from", "to"))
    if tables["buses"] == [{"id": bus} for bus in implied]:
        tables["buses"] = []
    return settings, {name: rows for name, rows in tables.items() if rows}


def _rows(feeder: Feeder, name: str) -> list[Row]:
    table = feeder.table(name)
    rows: list[Row] = [{} for _ in range(len(table))]
    for column in TABLES[name]:
        values = table[column.name]
        if column.kind == "flag":
            needed = ~values
        elif column.name == "x_ohm":
            needed = np.full(len(table), not feeder.dc)
        elif feeder.dc and column.ac_only:
            needed = np.zeros(len(table), bool)
        else:
            needed = table.has(column.name) & (values != column.default)
        if column.kind == "whole":
            values = given(values, 0).astype(int)
        for at, value in zip(np.flatnonzero(needed), values[needed].tolist(), strict=True):
            rows[at][column.name] = value
    return rows


def _put_in_per_unit(feeder: Feeder, lines: list[Row]) -> None:
    """Ohms mean nothing where the nominal voltage is unknown."""
    ohms = ohms_per_pu(feeder.buses["base_kv"])[
        positions(feeder.lines["to"], index_of(feeder.buses["id"]))
    ]
    for row, base in zip(lines, ohms.tolist(), strict=True):
        for name, factor in (
            ("r_ohm", 1 / base),
            ("x_ohm", 1 / base),
            ("b_us", 1e-6 * base),
            ("g_us", 1e-6 * base),
        ):
            if name in row:
                row[f"{name[0]}_pu"] = row.pop(name) * factor


def _yaml(value: Any) -> str:
    """A scalar or list that any YAML reader takes for what it is."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str):
        if _PLAIN.fullmatch(value) and value.lower() not in _NOT_TEXT_IN_YAML:
            return value
        return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=2**30).strip()
    text = repr(value).lower().removesuffix(".0").replace("inf", ".inf")
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text

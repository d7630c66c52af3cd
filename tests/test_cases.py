"""The folders under cases/, whose values come from other tools and closed forms."""

import json
import re

import pytest
import yaml

from tests.support.paths import CASES

RUNS = [
    pytest.param(path.parent, run, id=f"{path.parent.relative_to(CASES)}:{k}")
    for path in sorted(CASES.rglob("expect.yaml"))
    for k, run in enumerate(yaml.safe_load(path.read_text())["runs"])
]


def at_path(report, path):
    for name, row_id in re.findall(r"(\w+)(?:\[(.*?)\])?", path):
        report = next(r for r in report[name] if r["id"] == row_id) if row_id else report[name]
    return report


def check(found, wanted, path):
    match wanted:
        case {"near": centre, "within": distance}:
            assert found == pytest.approx(centre, abs=distance), path
        case {"one_of": choices}:
            assert found in choices, path
        case {"has": fields}:
            assert any(fields.items() <= row.items() for row in found), path
        case {"at_least": least}:
            assert found >= least, path
        case {"at_most": most}:
            assert found <= most, path
        case _:
            assert found == wanted, path


@pytest.mark.parametrize(("folder", "run"), RUNS)
def test_case(cli, monkeypatch, folder, run):
    monkeypatch.chdir(folder)
    result = cli(*run["args"], "--format", "json")
    check(result.exit_code, run["exit"], "exit code")
    for words in run.get("stderr_has", []):
        assert words.lower() in result.stderr.lower()
    for words in run.get("stderr_lacks", []):
        assert words.lower() not in result.stderr.lower()
    report = json.loads(result.stdout) if result.exit_code != 2 else {}
    for path, wanted in run.get("expect", {}).items():
        check(at_path(report, path), wanted, path)

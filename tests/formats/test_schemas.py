import json

import jsonschema
import pytest
import yaml

from tests.support.feeders import four_bus
from tests.support.paths import CASES, FEEDERS, MATPOWER


@pytest.fixture
def validator(cli):
    def of(kind):
        schema = json.loads(cli("schema", kind).stdout)
        jsonschema.Draft202012Validator.check_schema(schema)
        return jsonschema.Draft202012Validator(schema)

    return of


def test_every_feeder_file_fits_the_schema(validator, cli):
    feeder = validator("feeder")
    paths = [*FEEDERS.glob("*.yaml"), *CASES.glob("[cns]*/*/feeder.yaml")]
    written = cli("convert", MATPOWER / "data" / "case30pwl.m", "-").stdout
    for text in [written, *(path.read_text() for path in paths)]:
        assert [error.message for error in feeder.iter_errors(yaml.safe_load(text))] == []


@pytest.mark.parametrize(
    "row",
    [{"bus": 2, "p": 5}, {"p_kw": 5}, {"bus": 2, "p_kw": "five"}, {"bus": 2, "s_kva": 5, "pf": 2}],
)
def test_the_schema_catches_a_bad_row(validator, row):
    assert not validator("feeder").is_valid(four_bus(loads=[row]))


@pytest.mark.parametrize(
    "arguments",
    [
        "solve guaranteed.yaml inexact.yaml infeasible.yaml switched-capacitors.yaml absent.yaml",
        "solve baran-wu-33-meshed.yaml dc-microgrid.yaml --phase-shifters --oversatisfy",
        "solve angle-limited.yaml inexact.yaml --model angle --relaxation-only",
        "check-conditions baran-wu-33-meshed.yaml dc-microgrid.yaml inexact.yaml",
        "powerflow infeasible.yaml",
        "series baran-wu-33-sunny.yaml summer-day.csv --relaxation-only",
    ],
)
def test_every_report_fits_the_schema(validator, cli, monkeypatch, arguments):
    monkeypatch.chdir(FEEDERS)
    text, schema = cli(*arguments.split(), "--format", "json").stdout, validator("report")
    for line in text.splitlines() if text.startswith('{"') else [text]:
        report = json.loads(line, parse_constant=pytest.fail)
        schema.validate(report)
        assert not schema.is_valid(report | {"schema": 2})

"""Bad input gets its file, line, value and remedy, and all of it at once."""

import pytest

import opfx
from tests.support.feeders import load

GOOD = """\
base_kv: 10
sources: [{bus: 1}]
lines:
  - {from: 1, to: 2, r_ohm: 1, x_ohm: 2}
  - {from: 2, to: 14, r_ohm: 1, x_ohm: 1}
"""


def problems(text, **options):
    with pytest.raises(opfx.InputError) as caught:
        load(text, **options)
    return [problem.partition("feeder.yaml")[2] for problem in caught.value.problems]


@pytest.mark.parametrize(
    ("added", "expected"),
    [
        (
            "loads: [{bus: 2, p_kw: 5, q_kvr: 2}]",
            '"q_kvr" is not a known name. Did you mean q_kvar?',
        ),
        ("loads: [{bus: 2, p: 5}]", '"p" has no unit. Write p_kw, p_mw or p_pu.'),
        ("loads: [{bus: 2, p_kw: .nan}]", 'p_kw is ".nan", which is not a number'),
        ("loads: [{bus: 2, p_kw: 5 kW}]", "without a unit"),
        ("loads: [{bus: 2, p_kw: 1_000}]", "not a number"),
        ("loads: [{bus: 2, p_kw: .inf}]", "p_kw is inf"),
        ("loads: [{bus: 2, p_kw: 1e999}]", "p_kw is inf"),
        ("loads: [{bus: 2, p_kw: 0,5}]", "decimal point"),
        ("loads: [{bus: 2, p_kw: '1,200'}]", "ambiguous"),
        ("loads: [{bus: 2, p_kw: 1, p_mw: 1}]", "given twice"),
        ("loads: [{bus: 2, p_kw: 1, p_kw: 2}]", 'the key "p_kw" is repeated'),
        ("loads: [{bus: 2, p_pu: 1}]", "base_mva"),
        ("loads: [{bus: 2, s_kva: 1}]", "s_kva needs pf"),
        ("loads: [{bus: 2}]", "has no power"),
        ("loads: [{bus: 41, p_kw: 5}]", 'bus "41" is on no line. Did you mean "14"?'),
        ("loads: [{bus: 2, p_kw: 5, in_service: maybe}]", "true or false"),
        ("loads: [{id: a, bus: 2, p_kw: 5}, {id: a, bus: 2, p_kw: 5}]", 'id "a" is already used'),
        ("loads: {bus: 2, p_kw: 5}", "must be a list"),
        ("loads: absent.csv", 'no file "absent.csv"'),
        ("lods: []", 'Did you mean "loads"?'),
        (
            "generators: [{bus: 2, p_min_kw: 20, p_max_kw: 10}]",
            "p_min_kw (20) is above p_max_kw (10)",
        ),
        ("generators: [{bus: 2, p_max_kw: -10}]", "p_min_kw (0, by default) is above"),
        ("generators: [{bus: 2, p_kw: 20, s_max_kva: 10}]", "above s_max_kva"),
        ("generators: [{bus: 2, p_kw: 20, q_kvar: 20, pf_min: 0.9}]", "pf_min"),
        ("generators: [{bus: 2, q_max_kvar: 20}]", "has no size"),
        ("generators: [{bus: 2, p_max_kw: 9, cost_per_mw2h: -1}]", "concave"),
        (
            "generators: [{bus: 2, p_max_kw: 9, cost_curve: [[0, 0], [5, 9], [9, 10]]}]",
            "not convex",
        ),
        ("generators: [{bus: 2, p_max_kw: 9, cost_curve: [0, 9]}]", "two or more points"),
        ("capacitors: [{bus: 2, q_kvar: 9, steps: 1.5}]", "whole number"),
        ("  - {from: 2, to: 2, r_ohm: 1, x_ohm: 1}", "both ends"),
        ("  - {from: 2, to: 3, r_ohm: -1, x_ohm: 1}", "r_ohm is -1"),
        ("  - {from: 2, to: 3, x_ohm: 1}", "r_ohm is missing"),
        ("  - {from: 2, to: 3, r_ohm_per_km: 1}", "needs length_km"),
        ("  - {from: 2, to: 3, r_ohm: 1, x_ohm: 1, max_a: 0}", "leave it out for no limit"),
        ("v_min_pu: 1.2", "v_min_pu (1.2) is above v_max_pu (1.1)"),
        ("objective: profit", "losses, cost, import or curtailment"),
        ("opfx: 2", "Upgrade opfx"),
        ("name: !!python/object/apply:os.getcwd []", "is not allowed"),
        ("name: *missing", "no anchor"),
    ],
)
def test_one_fault_gives_one_error_at_its_line(added, expected):
    [problem] = problems(GOOD + added)
    assert problem.startswith(":6: ")
    assert expected in problem


def test_every_fault_is_reported_at_once():
    text = (
        GOOD
        + "loads:\n  - {bus: 99, p_kw: 5}\n  - {bus: 2, p_kw: x}\ngenerators: [{bus: 2, pmax: 3}]"
    )
    assert sorted(problem[:3] for problem in problems(text)) == [":7:", ":8:", ":9:"]


def test_a_fault_on_every_row_is_counted_not_listed():
    found = problems(GOOD + "loads:\n" + "  - {bus: 2, p_kw: x}\n" * 80)
    assert (len(found), "79 more" in found[0]) == (1, True)


def test_a_line_between_voltage_levels():
    [problem] = problems(GOOD + "buses: [{id: 14, base_kv: 0.4}]")
    assert problem.startswith(":5: ")
    assert "10 kV" in problem
    assert "transformer" in problem


def test_load_that_is_cut_off():
    text = (
        GOOD
        + "  - {from: a, to: b, r_ohm: 1, x_ohm: 1}\n"
        + "loads: [{bus: a, p_kw: 30}, {bus: b, p_kw: 12}]"
    )
    [problem] = problems(text)
    assert '42 kW of load is cut off from every source, at buses "a" and "b"' in problem
    feeder = load(text, drop_islands=True)
    assert "42 kW" in feeder.warnings[0]
    assert opfx.power_flow(feeder).buses.id.tolist() == ["1", "2", "14"]


def test_a_dc_network_has_no_reactance():
    assert all("a DC network has no x_ohm" in problem for problem in problems(GOOD + "system: dc"))


@pytest.mark.parametrize(
    "text", ["", "just words", "- 1\n- 2", "base_kv: 10", "a: [", "a: 1\n---\nb: 2", "a: \x01"]
)
def test_what_is_no_feeder(text):
    assert problems(text)


def test_figures_that_look_like_a_wrong_unit_draw_a_warning():
    report = opfx.power_flow(load(GOOD + "loads: [{bus: 14, p_mw: 100}]"))
    assert "Check the units" in report.warnings[0]


def test_overrides_replace_the_limits_of_all_but_the_source():
    feeder = load(GOOD + "buses: [{id: 2, v_min_pu: 0.5}]", v_min_pu=1.01)
    assert opfx.power_flow(feeder).violations.id.tolist() == ["2", "14"]
    with pytest.raises(opfx.InputError, match="base_kv"):
        load(GOOD, base_kv=-1)


def test_a_transformer_whose_voltage_levels_or_limit_were_forgotten():
    transformer = "transformers: [{from: 14, to: lv, rated_kva: 250, r_percent: 1, x_percent: 4}]\n"
    text = GOOD + transformer + "loads: [{bus: lv, p_kw: 500}]\n"
    levels, overload = opfx.power_flow(load(text)).warnings
    assert "both sides" in levels
    assert "14-lv (20" in overload
    limited = text.replace("250,", "250, max_kva: 600,") + "buses: [{id: lv, base_kv: 0.4}]"
    assert opfx.solve(load(limited)).warnings == []


def test_a_path_in_place_of_a_feeder():
    with pytest.raises(TypeError, match=r"opfx\.read"):
        opfx.solve("feeder.yaml")

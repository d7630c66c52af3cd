"""Tables under any names, or with no headers at all: Baran and Wu's 33 buses in each guise."""

import csv
import json
import shlex

import openpyxl
import pytest
from scipy.io import savemat

import opfx
from tests.support.paths import CASES

LOSSES_KW = pytest.approx(202.677126, abs=1e-5)  # MATPOWER's runpf
LINES, LOADS = (
    [
        row[: 4 if name == "lines" else 3]
        for row in csv.reader((CASES / f"baran-wu-tables/{name}-33.csv").read_text().splitlines())
    ][1:]
    for name in ("lines", "loads")
)
NUMBERED = [[str(k), *row] for k, row in enumerate(LINES, 1)]
BUSES = [["1", "0", "0"], *LOADS]
TIES = [["33", "8", "21", "2", "2"], ["34", "9", "15", "2", "2"]]
WITH_LOADS = [[*line, *next(load[1:] for load in LOADS if load[0] == line[2])] for line in NUMBERED]


def text(rows, separator="\t", header=None, end=""):
    return "".join(
        f"{line}\n"
        for line in [header] * bool(header) + [separator.join(row) + end for row in rows]
    )


def scaled(rows, factor):
    return [[bus, *(repr(float(x) * factor) for x in powers)] for bus, *powers in rows]


GUISES = {
    "as it circulates": {"linedata33bus.m": text(NUMBERED), "loaddata33bus.m": text(BUSES)},
    "with comments": {
        "line.m": text(NUMBERED, "   ", "% Line Data\n%  Sr  fb  tb  R  X"),
        "load.m": text(
            [[*row, "50", "0 %90"] for row in BUSES],
            "\t\t",
            "% No.\t\tP_Load\tQ_Load\tP_Gen\tQ_Gen",
        ),
    },
    "with ties and ratings": {
        "a.txt": text(
            [[*row, "1", "400"] for row in NUMBERED] + [[*row, "0", "150"] for row in TIES], " "
        ),
        "b.txt": text(LOADS, " "),
    },
    "saved by a program": {
        "all.txt": text([[f"{float(x):e}" for x in row] for row in WITH_LOADS], " ")
    },
    "one table": {"feeder.dat": text(WITH_LOADS, " ", end=";")},
    "commas, in MW": {"l.csv": text(LINES, ","), "b.csv": text(scaled(BUSES, 1e-3), ",")},
    "decimal commas, in W": {
        "l.csv": text(LINES, ";").replace(".", ","),
        "b.csv": text(scaled(BUSES, 1e3), ";").replace(".", ","),
    },
    "headers without units": {
        "l.csv": text(LINES, ",", "From,To,R,X"),
        "b.csv": text([r[::-1] for r in LOADS], ",", "Q,P,Bus"),
    },
    "a row of units": {
        "all.csv": text(WITH_LOADS, ",", "no,from,to,R,X,P,Q\n,,,(ohm),(ohm),(kW),(kvar)")
    },
    "bus type and voltage first": {
        "l.m": text(NUMBERED),
        "b.m": text([[b, "0", "1.0", "0", p, q] for b, p, q in BUSES]),
    },
    "a script": {
        "sweep.m": "clc; V = [1 1]; % x = [1 2 3 4]\n% no from to R X\n"
        f"LD = [\n{text(NUMBERED, ' ', end=';')}];\n"
        f"BD=[{text(BUSES, ', ')}];\nwhile true, disp('a]'); end\n"
    },
}


def losses_after_init(cli, *files):
    starter = cli("init", *files, "--base-kv", 12.66)
    assert "GUESS" in starter.stdout
    return json.loads(cli("powerflow", "-", "--format", "json", stdin=starter.stdout).stdout)[
        "losses_kw"
    ]


@pytest.mark.parametrize("guise", GUISES)
def test_init_brings_it_in_and_nothing_else_acts_on_a_guess(cli, write, tmp_path, guise):
    files = [write(name, content).name for name, content in GUISES[guise].items()]
    assert losses_after_init(cli, *files) == LOSSES_KW
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(files)
    refused = cli("powerflow", files[0], "--base-kv", 12.66)
    assert (refused.exit_code, "savecase" in refused.stderr) == (2, False)
    assert f"opfx init {files[0]}" in refused.stderr


def test_the_advice_is_a_command_that_works(cli, write):
    for name, content in GUISES["as it circulates"].items():
        write(f"my data/{name}", content)
    advice = cli("solve", "my data/linedata33bus.m", "--base-kv", 12.66).stderr.split("type: ")[1]
    assert losses_after_init(cli, *shlex.split(advice)[2:-2]) == LOSSES_KW


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([float(cell) if cell[0] in "0123456789" else cell for cell in row])
    book.save(path)
    return path


def test_bare_sheets_and_matrices(cli, tmp_path):
    workbook("data.xlsx", Sheet1=NUMBERED, Sheet2=BUSES)
    savemat(
        "data.mat",
        {
            name: [list(map(float, row)) for row in rows]
            for name, rows in (("L", LINES), ("B", BUSES))
        },
    )
    for file in ("data.xlsx", "data.mat"):
        assert "opfx init" in cli("solve", file).stderr
        assert losses_after_init(cli, file) == LOSSES_KW


LINE_HEADER = ["From bus", "To bus", "R (ohm)", "X (ohm)"]


@pytest.mark.parametrize(
    "sheets",
    [
        {
            "Branch data": [LINE_HEADER, *LINES],
            "Tabelle2": [["Node", "P (kW)", "Q (kvar)"], *LOADS],
        },
        {"line": [LINE_HEADER, *LINES], "load": [["bus", "p_kw", "q_kvar"], *LOADS]},
        {
            "lines": [LINE_HEADER, *LINES],
            "buses": [
                ["id", "v_max_pu", "p_kw", "q_kvar"],
                *([b, "1.1", p, q] for b, p, q in BUSES),
            ],
        },
    ],
)
def test_tables_are_known_by_their_columns(write, tmp_path, sheets):
    for name, rows in sheets.items():
        write(f"folder/{name}.csv", text(rows, ","))
    for path in (tmp_path / "folder", workbook(tmp_path / "book.xlsx", **sheets)):
        assert opfx.power_flow(opfx.read(path, base_kv=12.66)).losses_kw == LOSSES_KW


def test_loads_under_a_title_are_found_and_unknown_columns_are_no_empty_feeder(write, tmp_path):
    write("net/cables.csv", text([LINE_HEADER, *LINES], ","))
    write("net/demand.csv", text(LOADS, ";", "Winter peak\nbus_id;p_kw;q_kvar"))
    assert opfx.power_flow(opfx.read(tmp_path / "net", base_kv=12.66)).losses_kw == LOSSES_KW
    write("net/demand.csv", text(LOADS, ";"))
    with pytest.raises(opfx.InputError, match="opfx init"):
        opfx.read(tmp_path / "net", base_kv=12.66)


def test_generation_is_not_taken_for_load_and_two_candidates_are_not_chosen_between(
    write, tmp_path
):
    write("net/cables.csv", text([LINE_HEADER, *LINES], ","))
    write("net/pv.csv", "bus,p_kw\n18,500")
    write("net/winter.csv", text(LOADS, ",", "bus,p_kw,q_kvar"))
    feeder = opfx.read(tmp_path / "net", base_kv=12.66).to_dict()
    assert (len(feeder["loads"]), [row["p_kw"] for row in feeder["generators"]]) == (32, [500])
    write("net/summer.csv", text(LOADS, ",", "bus,p_kw,q_kvar"))
    with pytest.raises(opfx.InputError, match=r"summer\.csv.*winter\.csv"):
        opfx.read(tmp_path / "net", base_kv=12.66)


def test_tabs_line_columns_up_unless_a_cell_is_really_empty(write):
    header = "no\tfrom_bus\tto_bus\tr(Ohm)\tx(Ohm)\tPL(kW)\tQL(kVAR)\n"
    lined_up = header + "".join(
        f"{row[0]}\t{row[1]}\t\t" + "\t".join(row[2:]) + "\n" for row in WITH_LOADS
    )
    assert (
        opfx.power_flow(opfx.read(write("f.txt", lined_up), base_kv=12.66)).losses_kw == LOSSES_KW
    )
    gap = header + "1\t1\t2\t1\t\t100\t50\n2\t2\t3\t1\t2\t100\t50\n"
    assert [
        row["x_ohm"] for row in opfx.read(write("f.txt", gap), base_kv=10).to_dict()["lines"]
    ] == [0, 2]


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (
            "{file: l.txt, columns: [from, to, r_ohm, x_ohm]}",
            "l.txt:1: has 5 columns, and 4 are named",
        ),
        ("{file: l.txt, columns: [skip, from, to, r, x_ohm]}", "has no unit"),
        ("{file: l.txt, matrix: LD}", "Leave out sheet and matrix"),
        ("{file: s.m, columns: [from]}", "Give matrix: A or matrix: B"),
        ("{file: none.txt}", "there is no file"),
        ("{file: l.txt, colums: []}", '"colums" is not known'),
        ("{from: 1, to: 2}", "dash"),
        ("{file: typo.txt, columns: [from, to, r_ohm, x_ohm]}", 'typo.txt:1: r_ohm is "O.5"'),
    ],
)
def test_a_layout_that_does_not_fit(write, layout, words):
    write("l.txt", text(NUMBERED))
    write("s.m", "A = [1 2];\nB = [3 4];")
    write("typo.txt", "1 2 O.5 0.4\n2 3 0.5 0.4")
    with pytest.raises(opfx.InputError, match=words):
        opfx.read(write("feeder.yaml", f"base_kv: 10\nlines: {layout}"))

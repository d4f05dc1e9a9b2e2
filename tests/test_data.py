"""Data files, as people save them."""

import io
import math
import sys
from datetime import datetime, timedelta

import dppl_runtime as rt
import openpyxl
import pytest

MODEL = "let both = lam time : [Float]. lam bodyMass : [Float]. (time, bodyMass)"
CLEAN = "time,bodyMass\n0,1.5\n0.25,-20\n1,3000\n"
RESULT = "([0.0, 0.25, 1.0], [1.5, -20.0, 3000.0])\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": f"Größe in µg\r\n{CLEAN}".replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "a hint for Excel": f"sep=;\n{EUROPEAN}".encode(),
    "grouped thousands": EUROPEAN.replace("3000", "3.000").encode(),
    "quoted": b'"time","bodyMass"\n"0","1.5"\n"0.25","-20"\n"1","3,000"\n',
    "header case and spaces": CLEAN.replace("time,bodyMass", " Time , Body Mass ").encode(),
    "a title and empty rows": f"Growth, May\n,\n\n{CLEAN}\n,\n".replace("0.25", "\n0.25").encode(),
    "other columns": b",bodyMass,note,time,\n1,1.5,a,0,\n2,-20,,0.25,\n3,3e3,c,1,\n",
    "a typeset minus": CLEAN.replace("-", "−").encode(),
    "full-width digits": CLEAN.replace("1.5", "１．５").encode(),
    "JSON": b'{"N": 3, "time": [0, 0.25, 1], "bodyMass": [1.5, -20, 3e3]}',
}


@pytest.fixture
def bound(cli, folder):
    def run(data, *words, model=MODEL):
        (folder / "m.dppl").write_text(model, encoding="utf-8")
        (folder / "d.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return cli("run", "m.dppl", "--entry", model.split()[1], "--data", "d.csv", *words)

    return run


@pytest.mark.parametrize("name", SAVED)
def test_the_same_result_as_a_clean_file(bound, name):
    assert bound(SAVED[name]) == (0, RESULT, "")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace("-20", "abc"), "d.csv, row 3, column 2 (`bodyMass`): `abc` is not a number"),
        (CLEAN.replace("-20", "1_0"), "row 3, column 2 (`bodyMass`): `1_0` is not a number"),
        (CLEAN.replace("-20", ""), "row 3, column 2 (`bodyMass`): the value is missing"),
        (CLEAN.replace(",-20", ""), "row 3, column 2 (`bodyMass`): the value is missing"),
        (CLEAN.replace("-20", "NaN"), "the value is missing (`NaN`)"),
        (CLEAN.replace("1.5", "1,5"), "row 2, column 3: the header has only 2 columns"),
        (
            "time\tbodyMass\n1\t1,234\n",
            "row 2, column 2 (`bodyMass`): `1,234` could be 1.234 or 1234",
        ),
        ("time;bodyMass\n1;1.234\n", "`1.234` could be 1.234 or 1234"),
        ("time;bodyMass\n0.5;1,5\n", "row 2"),
        (CLEAN.replace("bodyMass", "bodyMas"), "did you mean `bodyMas`"),
        ("Time,TIME,bodyMass\n1,2,3\n", "`time` could be column 1 (`Time`) and 2 (`TIME`)"),
        ("time,bodyMass\n", "no rows"),
        ("id,time,bodyMass\na,1,2\nb,2,3\nTotal,3,5\n", "row 4: `Total` looks like a summary"),
        ("", "empty"),
        ('{"time": [1, "x"], "bodyMass": []}', "d.csv, `time`[1]: `x` is not a number"),
        ('{"time": 1, "bodyMass": []}', "expected [Float], but found 1"),
        ('{"time": [1,]}', "row 1, column"),
        ('{"time": [1],}', "no comma before `}`"),
        ('{"time": [1] // days\n}', "JSON allows no comments"),
        (b"PK\x03\x04", "export it as CSV"),
    ],
)
def test_what_is_unclear_is_never_guessed(bound, data, message):
    status, output, messages = bound(data)
    assert (status, output) == (1, "")
    assert message in messages


def test_options_settle_what_is_unclear(bound):
    assert bound("time\tbodyMass\n1\t1,234\n", "--decimal", ",")[1] == "([1.0], [1.234])\n"
    model = "let f = lam city : [String]. city"
    assert bound("city\nŁódź\n".encode("cp1250"), "--encoding", "cp1250", model=model) == (
        0,
        '["Łódź"]\n',
        "",
    )
    assert "is read as cp1252" in bound("city\nKöln\n".encode("cp1252"), model=model)[2]
    assert bound("θ\n1\n".encode("cp1253"), model="let f = lam θ : [Int]. θ")[1] == "[1]\n"


def test_types_decide_how_cells_are_read(bound):
    model = (
        "let f = lam n : [Int]. lam ok : [Bool]. lam dose : "
        "Float. lam rows : [{n : Int}]. (n, ok, dose, rows)"
    )
    assert (
        bound("n,ok,dose\n1,TRUE,2\n2.0,0,\n", model=model)[1]
        == "([1, 2], [true, false], 2.0, [{n = 1}, {n = 2}])\n"
    )
    assert "`2.5` is not a whole number" in bound("n,ok,dose\n2.5,1,2\n", model=model)[2]
    assert "its column holds several" in bound("n,ok,dose\n1,1,2\n1,1,3\n", model=model)[2]


def test_stans_layout_and_set(bound):
    model = (
        "let f = lam n : Int. lam x : [[Float]]. lam pair : "
        "(Int, Float). lam lambda : Float. (n, x, pair, lambda)"
    )
    data = '{"N": 2, "x": [[1, 2], [3, "Inf"]], "pair": {"1": 4, "2": 5}, "lambda": 0}'
    assert (
        bound(data, "--set", "lambda=-1.5", model=model)[1]
        == "(2, [[1.0, 2.0], [3.0, inf]], (4, 5.0), -1.5)\n"
    )
    assert bound(CLEAN, "--set", "time=1.,2")[1].startswith("([1.0, 2.0], ")
    assert "no such parameter" in bound(CLEAN, "--set", "tim=1")[2]
    assert "--set lambda: `x` is not a number" in bound(data, "--set", "lambda=x", model=model)[2]


SERIES = "let f = lam y : [Float]. y"


@pytest.mark.parametrize(
    ("data", "row"),
    [
        ('y\n1.0\n""\n3.0\n', 3),
        ('y\n""\n3.0\n', 2),
        ('y\n1.0\n""\n', 3),
        ("y\r\n1\r\n\r\n3\r\n", 3),
        ("y\n1\n  \n3\n", 3),
        ("x,y\n1,1\n,\n3,3\n", 3),
        ("x\ty\n1\t1\n\t\n3\t3\n", 3),
    ],
)
def test_an_empty_row_of_a_series_is_a_missing_value(bound, data, row):
    status, _, messages = bound(data, model=SERIES)
    assert status == 1
    assert f"row {row}, column" in messages and "the value is missing" in messages


@pytest.mark.parametrize(
    "data", ["\ny\n1\n3\n\n \n", "y\r\r\n1\r\r\n3\r\r\n", "x,y\n1,1\n\n3,3\n,\n,\n"]
)
def test_padding_is_no_row(bound, data):
    assert bound(data, model=SERIES) == (0, "[1.0, 3.0]\n", "")


def test_an_empty_row_among_several_series_is_left_out_aloud(bound):
    status, output, messages = bound(CLEAN.replace("\n0.25", "\n,\n0.25"))
    assert (status, output) == (0, RESULT)
    assert "warning: d.csv, row 3 is empty and is left out" in messages


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        ("2024-02-28|2024-03-01|2025-02-28", [0.0, 2.0, 366.0]),
        ("2024-03-02|2024-03-01", [1.0, 0.0]),
        ("2024-03-01|2024-03-01 06:00|2024-03-02T12:00:00.000", [0.0, 0.25, 1.5]),
        ("2024-03-31T00:00Z|2024-03-31 08:00:00+02:00|2024-03-31 12:00 UTC", [0.0, 0.25, 0.5]),
        ("06:00|09:00:00", [0.0, 0.125]),
    ],
)
def test_iso_dates_are_days_since_the_first(bound, cells, days):
    assert bound("y\n" + cells.replace("|", "\n"), model=SERIES) == (0, f"{days}\n", "")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        *(
            (date, f"row 2, column 1 (`y`): `{date}` looks like a date")
            for date in ("01/02/2024", "1.2.2024", "2024/01/02", "2-Jan-24", "March 3", "2024-01")
        ),
        ("2023-02-29", "is no date or time"),
        ("2024-01-01|45000", "others are numbers"),
        ("2024-01-01|2024-01-02T00:00Z", "row 3, column 1 (`y`): this is a date with a time zone"),
        ("23:00|01:00", "row 3, column 1 (`y`): the time goes back"),
    ],
)
def test_a_doubtful_date_gets_a_message(bound, cells, message):
    assert message in bound("y\n" + cells.replace("|", "\n"), model=SERIES)[2]


def test_several_files_share_their_first_date(bound, folder):
    model = (
        "let f = lam doses : [{t : Float}]. lam d : [{t : Float}]. lam k : Int. lam ends : [Float]."
        "(doses, d, k, ends)"
    )
    (folder / "doses.csv").write_text("t\n2024-01-01\n")
    (folder / "k.json").write_text('{"k": 3}')
    words = ["--data", "doses.csv", "--data", "k.json", "--set", "ends=2024-01-09,2024-01-10"]
    assert bound("t\n2024-01-03\n", *words, model=model) == (
        0,
        "([{t = 0.0}], [{t = 2.0}], 3, [8.0, 9.0])\n",
        "",
    )
    assert "no other date" in bound("x", "--set", "y=2024-01-01", model=SERIES)[2]


def test_files_have_to_agree(bound, folder):
    (folder / "e.csv").write_text("y\n2\n")
    words = ["--data", "e.csv"]
    assert bound("y\n2\n", *words, model=SERIES) == (0, "[2.0]\n", "")
    assert "could come from d.csv or from e.csv" in bound("y\n1\n", *words, model=SERIES)[2]
    assert "no parameter is taken from e.csv" in bound(CLEAN, *words)[2]
    assert "would overwrite the data file e.csv" in bound(CLEAN, *words, "--out", "e.csv")[2]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook(bound):
    start = datetime.fromisoformat("2024-03-01")
    rows = [(start, "1,5"), (start + timedelta(hours=6), -20), ("2024-03-02", 3000.0)]
    book = workbook(Notes=[["about"]], Growth=[["May"], [], ["Time", "Body mass"], *rows, [None]])
    assert bound(book) == (0, RESULT, "")
    book = workbook(a=[["y"], ["0,5"], [1.234]], b=[["y"], [2]])
    assert "choose a sheet with `--sheet`" in bound(book, model=SERIES)[2]
    assert bound(book, "--sheet", "A", model=SERIES) == (0, "[0.5, 1.234]\n", "")
    assert "no sheet `c`, only `a`, `b`" in bound(book, "--sheet", "c", model=SERIES)[2]
    assert "damaged" in bound(book[:-100], model=SERIES)[2]
    assert "d.csv is no Excel workbook" in bound(CLEAN, "--sheet", "a")[2]


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "the value is missing"), ("=A2*2", "`=A2*2` is a formula"), ("1.234", "`1.234` could")],
)
def test_a_cell_of_a_workbook_is_named(bound, cell, message):
    messages = bound(workbook(a=[["y"], [1], [cell], [3]]), model=SERIES)[2]
    assert f"sheet `a`, row 3, column 1 (`y`): {message}" in messages


def test_a_workbook_without_the_extra(bound, monkeypatch):
    book = workbook(a=[["y"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "dppl2pyro[excel]" in bound(book, model=SERIES)[2]


def test_a_saved_posterior_fills_a_distribution(cli, folder):
    (folder / "m.dppl").write_text(
        "let mean = lam k : Float. lam fit. k * expectation fit\n"
        "let draw = lam fit. (assume fit).a + 0.\n"
        "let pair = lam fit. let (a, b) = assume fit in a + b + 0.\n"
    )
    rt.Empirical([(math.log(3), 1.0), (0.0, 5.0)]).save("x.json")
    rt.Empirical([(0.0, rt.Record(a=7.0, b=1))]).save("r.json")

    def run(entry, *words):
        return cli("run", "m.dppl", "--entry", entry, *words)

    assert float(run("mean", "--set", "fit=x.json", "--set", "k=2")[1]) == pytest.approx(4)
    assert run("draw", "--set", "fit=r.json", "--out", "o.json")[0] == 0
    assert rt.Posterior.load("o.json").mean == 7
    assert "draws (Float, Float) from `fit`, but r.json" in run("pair", "--set", "fit=r.json")[2]
    assert "draws {a : Float, …}" in run("draw", "--set", "fit=x.json")[2]
    assert "--set fit: cannot read no.json" in run("draw", "--set", "fit=no.json")[2]
    assert "as `--set fit=FILE`" in run("draw")[2]
    assert "would overwrite" in run("draw", "--set", "fit=r.json", "--out", "r.json")[2]


def test_dates_that_lost_their_format_get_a_warning(bound):
    model = "let f = lam date : [Float]. date"
    assert "a spreadsheet's numbers for dates" in bound("date\n45352\n45353\n", model=model)[2]
    assert bound("y\n45352\n45353\n", model=SERIES)[2] == ""


def test_a_stray_byte_does_not_garble_the_rest(bound):
    data = "city\nKöln\nMünchen\n".encode() + "Genève\n".encode("cp1252")
    _, output, messages = bound(data, model="let f = lam city : [String]. city")
    assert output == '["Köln", "München", "Genève"]\n'
    assert "see `--encoding`" in messages

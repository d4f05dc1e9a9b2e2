"""Data files, as people save them."""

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

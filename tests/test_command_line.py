"""The command line: statuses, files, colour and interruption."""

import os
import pty
import signal
import subprocess
import sys
import time

import pytest

from support import EXAMPLES, python

COIN = "let p = assume (Beta 2. 2.) in observe true (Bernoulli p); p"


def test_compiling_to_a_file_and_to_standard_output(cli, folder):
    (folder / "m.dppl").write_text("(1. + 2., [true])")
    assert cli("m.dppl", "-o", "m.py") == (0, "", "")
    assert cli("m.dppl") == (0, (folder / "m.py").read_text(), "")
    assert python("m.py").stdout == cli("run", "m.dppl")[1] == "(3.0, [true])\n"


def test_the_same_source_gives_the_same_bytes():
    source = EXAMPLES / "sensitivities.dppl"
    outputs = {
        python(
            "-m", "dppl2pyro", name, cwd=place, env={**os.environ, "PYTHONHASHSEED": seed}
        ).stdout
        for name, place, seed in [(source, EXAMPLES.parent, "1"), (source.name, EXAMPLES, "2")]
    }
    assert len(outputs) == 1 and "def inside" in outputs.pop()


def test_a_wrong_program_leaves_the_output_as_it_was(cli, folder):
    (folder / "m.dppl").write_text("\nsin true")
    (folder / "m.py").write_text("old")
    status, output, messages = cli("m.dppl", "-o", "m.py")
    assert (status, output, (folder / "m.py").read_text()) == (1, "", "old")
    assert messages.startswith("m.dppl:2:5: error:")
    assert sorted(os.listdir()) == ["m.dppl", "m.py"]


@pytest.mark.parametrize("target", ["m.dppl", "./m.dppl", "link", "lib.dppl"])
def test_the_output_never_overwrites_a_source(cli, folder, target):
    (folder / "m.dppl").write_text('include "lib.dppl" mexpr x')
    (folder / "lib.dppl").write_text("let x = 1")
    (folder / "link").symlink_to("m.dppl")
    status, _, messages = cli("m.dppl", "-o", target)
    assert status == 2 and "would overwrite the source" in messages
    assert "import" not in (folder / target).read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "required"),
        (["missing.dppl"], "cannot read missing.dppl"),
        (["m.dppl", "-o", "nowhere/m.py"], "cannot write"),
        (["run", "m.dppl", "--particles", "0"], "at least 1"),
        (["run", "m.dppl", "--method", "NUST"], "did you mean `NUTS`"),
        (["run", "m.dppl", "--method", "BPF", "--warmup", "3"], "BPF has no `--warmup`"),
        (["run", "m.dppl", "--entry", "modle"], "did you mean `model`"),
        (["run", "m.dppl", "--set", "a=1"], "--entry"),
        (["run", "m.dppl", "--out", "fit.txt"], ".json, .csv or .nc"),
        (["run", "m.dppl", "--out", "nowhere/fit.json"], "does not exist"),
        (["run", "m.dppl", "--plot", "fit.gif"], ".png"),
    ],
)
def test_wrong_usage_is_found_before_anything_runs(cli, folder, words, message):
    (folder / "m.dppl").write_text(f'let model = lam. {COIN} mexpr print "ran"')
    status, output, messages = cli(*words)
    assert (status, output) == (2, "")
    assert message in messages


def test_check_prints_types(cli, folder):
    (folder / "m.dppl").write_text("let f = lam a. lam p. a * absf p mexpr let y = f 1. 2. in y")
    assert cli("check", "m.dppl") == (0, "", "")
    assert cli("check", "m.dppl", "--types")[1] == "f : FloatA -> FloatP -> FloatA\ny : FloatN\n"


def test_a_model_gets_a_table_by_the_method_asked_for(cli, folder):
    (folder / "m.dppl").write_text(COIN)
    status, output, _ = cli("run", "m.dppl", "--seed", 3, "--method", "apf", "--particles", 9000)
    header, row, _, title, ess, evidence = output.splitlines()
    assert (status, header.split(), title) == (
        0,
        ["mean", "sd", "5%", "50%", "95%"],
        "APF, 9000 samples",
    )
    assert row.split()[0] == "p" and float(row.split()[1]) == pytest.approx(0.6, abs=0.02)
    assert ess.startswith("effective sample size") and evidence.startswith("log evidence: -0.")
    assert cli("run", "m.dppl", "--seed", 3, "--method", "apf", "--particles", 9000)[1] == output


def test_options_without_effect_are_reported(cli, folder):
    (folder / "m.dppl").write_text(f"infer (BPF {{}}) (lam. {COIN})")
    assert "had no effect" in cli("run", "m.dppl", "--particles", 5)[2]


def test_a_failure_is_one_line(cli, folder):
    (folder / "m.dppl").write_text("\nhead []")
    assert cli("run", "m.dppl") == (1, "", "error: m.dppl:2: `head` of an empty sequence\n")


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_needs_neither_the_parser_nor_torch(flag):
    result = python("-X", "importtime", "-m", "dppl2pyro", flag)
    assert result.returncode == 0 and "dppl2pyro" in result.stdout
    assert "lark" not in result.stderr and "torch" not in result.stderr


def on_a_terminal(*words, **variables):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", **variables}
    with subprocess.Popen(
        [sys.executable, "-m", "dppl2pyro", *words],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        env=environment,
    ):
        os.close(theirs)
        text = b""
        try:
            while chunk := os.read(ours, 4096):
                text += chunk
        except OSError:  # the other end has closed
            pass
    os.close(ours)
    return text.decode()


def test_colour_only_on_a_terminal(cli, folder):
    (folder / "m.dppl").write_text("sin true")
    assert "\x1b[" in on_a_terminal("check", "m.dppl")
    assert "\x1b[" not in on_a_terminal("check", "m.dppl", NO_COLOR="1") + cli("check", "m.dppl")[2]


def test_a_long_run_shows_progress_on_a_terminal(folder):
    (folder / "m.dppl").write_text(COIN)
    words = ["run", "m.dppl", "--method", "TraceMCMC", "--iterations", "90000"]
    assert " iterations/s" in on_a_terminal(*words, TQDM_NCOLS="100", TQDM_NROWS="20")


@pytest.mark.parametrize("more", [[], ["--jobs", "2"]])
def test_ctrl_c_stops_a_fused_run_and_leaves_no_file(folder, more):
    (folder / "m.mc").write_text("""
    let k = assume (Uniform 1. 2.) in
    let y = lam t1. solveode (RK4 {stepSize = 1e-4}) (lam t. lam y. sin (mulf k y)) 1. t1 in
    y 5.; writeFile "started" ""; y 9000.
    """)
    command = [sys.executable, "-m", "dppl2pyro", "run", "m.mc", "--out", "fit.json", *more]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (folder / "started").exists() and process.poll() is None:
            time.sleep(0.1)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "interrupted\n"
    assert process.returncode == 130
    assert "fit.json" not in os.listdir()


def test_no_audit_drops_its_warning_and_keeps_the_result(cli, folder):
    (folder / "m.dppl").write_text(
        "let c = assume (Gaussian 0. 1.) in observe 1. (LogNormal (log c) 1.); c"
    )
    status, output, messages = cli("run", "m.dppl", "--seed", 1)
    assert status == 0 and "`log`" in messages
    assert cli("run", "m.dppl", "--seed", 1, "--no-audit") == (0, output, "")


def test_an_abbreviated_flag_keeps_its_meaning():
    from dppl2pyro.cli.arguments import parse

    arguments = parse(["run", "a.dppl", "--plo=a.png", "--m", "PIMH", "--i", "7", "--t"])
    assert (arguments.plot, arguments.method, arguments.iterations) == ("a.png", "PIMH", 7)
    assert arguments.test

import contextlib
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import dcoreset
from dcoreset.cli.commands import COMMANDS
from dcoreset.cli.program import parse
from tests.support import ROOT
from tests.support.reading import written
from tests.support.tables import mixed, write_parts


@pytest.fixture
def data(tmp_path):
    return write_parts(mixed(8000), tmp_path / "data", 3)


def test_reduce_solve_evaluate_and_info(cli, data, tmp_path):
    core, model = tmp_path / "new" / "core.parquet", tmp_path / "model.json"
    problem = [
        "--target",
        "y",
        "--features",
        "x0,x1,g",
        "--loss",
        "quantile:0.25,0.75",
        "--size",
        900,
    ]
    reduced = cli("reduce", data, *problem, "--keep", "id", "-o", core)
    assert (reduced.code, reduced.out) == (0, "")
    for fact in (
        "rows read     8,000",
        "rows dropped",
        "rows kept     900",
        "passes        2",
        "time",
    ):
        assert fact in reduced.err

    solved = cli("solve", core, "-o", model, "--json").results
    assert [line["coef"] for line in solved] == [
        line["coef"] for line in cli("fit", data, *problem, "--json").results
    ]
    assert {
        "target",
        "intercept",
        "coef",
        "objective",
        "exact",
        "passes",
        "rows",
        "rows_dropped",
    } < {*solved[0]}
    for line, found in zip(solved, cli("evaluate", model, data, "--json").results, strict=True):
        assert found["objective"] == pytest.approx(line["objective"], rel=0.01)
    assert cli("info", core, "--json").result["size"] == len(pd.read_parquet(core))
    assert "g=c" in cli("solve", core).out


def test_the_plot_has_something_in_it(cli, tmp_path):
    mixed(2000).rename(columns={"y": "$\\y$"}).to_parquet(tmp_path / "t")
    cli("reduce", tmp_path / "t", "--target", "$\\y$", "--size", 300, "-o", tmp_path / "c")
    assert cli("info", tmp_path / "c", "--plot", tmp_path / "c.png").code == 0
    assert len(np.unique(imread(tmp_path / "c.png").reshape(-1, 4), axis=0)) > 100


def test_elements(cli, data):
    line = cli(
        "elements",
        data,
        "--target",
        "y",
        "--features",
        "x1",
        "--per-column",
        500,
        "--blocks",
        5,
        "--json",
    ).result
    assert line["robustness"]["bad_rows_withstood"] == 2


def test_negative_missing_markers(cli, tmp_path):
    path = written(tmp_path, "x,y\n1,1\n-200,2\n-inf,3\n2,3\n")
    assert (
        cli("fit", path, "--target", "y", "--na-values", "-200,-inf", "--json").result["rows"] == 2
    )


def test_a_whole_number_in_any_spelling(cli, data, tmp_path):
    job = f'command = "fit"\ndata = "{data}"\ntarget = "y"\nloss = "absolute"\nsize = 1e2'
    flags = ["--target", "y", "--loss", "absolute", "--size", "1e2", "--seed", "0.0", "--json"]
    results = [
        cli("fit", data, *flags).result,
        cli("run", written(tmp_path, job, "job.toml"), "--json").result,
        dcoreset.fit(data, target="y", loss="absolute", size=1e2).to_dict(),
    ]
    assert [(each["size"], each["coef"]) for each in results] == [(100, results[0]["coef"])] * 3
    for text in ("1.5", "1e-1", "inf", "nan", "many"):
        assert "not a whole number" in cli("fit", data, "--size", text).err
    with pytest.raises(dcoreset.InputError, match="whole number"):
        dcoreset.fit(data, target="y", size=99.5)


GOOD = "price,w,y\n1,1,2\n2,1,3\n3,1,5\n"


@pytest.mark.parametrize(
    ("contents", "arguments", "message"),
    [
        (GOOD, ["--features", "prize"], "unknown column 'prize'; did you mean 'price'?"),
        ("price,y\n", [], "has no rows"),
        (GOOD + "inf,1,2\n", [], "row 4 (line 5): the column 'price' holds an infinite value"),
        (GOOD + "1,-1,2\n", ["--weights", "w"], "is negative"),
        (GOOD + ",1,2\n", ["--missing", "error"], "'price' has a missing value"),
        (GOOD, ["--loss", "quantile:1.5"], "between 0 and 1"),
        (GOOD, ["--size", 2], "below the number of coefficients, 3"),
        (GOOD, ["--size", 3, "--categorical", "price"], "below the number of coefficients, 4"),
        (GOOD, ["--size", 9, "--epsilon", 0.1], "not both"),
        (GOOD, ["--seed", -1], "at least 0"),
        (GOOD, ["--features", "y"], "as well as the target"),
        (GOOD, ["--address", "tcp://127.0.0.1:1"], "needs --engine"),
    ],
)
def test_bad_input_gets_one_message_and_spares_the_output(
    cli, tmp_path, contents, arguments, message
):
    output = written(tmp_path, "the old output", "out.parquet")
    done = cli(
        "reduce", written(tmp_path, contents), "--target", "y", *arguments, "-o", output, "--json"
    )
    assert (done.code, done.out, len(done.err.splitlines())) == (2, "", 1)
    assert message in done.err
    assert output.read_text() == "the old output"


def test_an_output_cannot_replace_an_input(cli, tmp_path):
    path = written(tmp_path, GOOD)
    assert "one of the inputs" in cli("reduce", tmp_path, "--target", "y", "-o", path).err
    assert path.read_text() == GOOD


def test_names_cannot_send_codes_to_the_terminal(cli, tmp_path):
    done = cli("fit", written(tmp_path, GOOD.replace("price", "\x1b[2Jprice")), "--target", "y")
    assert "\\x1b[2Jprice" in done.out
    assert "\x1b" not in done.out + done.err


@pytest.mark.parametrize("command", [*COMMANDS, "run"])
def test_help_and_usage(cli, command):
    assert "--json" in cli(command, "--help").out
    assert cli(command).code == 2


def test_a_terminal_gets_a_bar_for_each_pass(data, tmp_path):
    leader, follower = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "dcoreset",
        "reduce",
        data,
        "--target",
        "y",
        "-o",
        tmp_path / "c",
        "--json",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=follower, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(follower)
        shown = b""
        with (
            os.fdopen(leader, "rb", 0) as terminal,
            contextlib.suppress(OSError),
        ):  # Linux ends with EIO
            while piece := terminal.read(4096):
                shown += piece
        assert process.stdout.read().count(b"\n") == 1
    assert b"pass 1: survey" in shown
    assert b"pass 2: sample" in shown
    assert b"100%" in shown


@pytest.mark.parametrize("levels", [4, 300])
def test_a_local_run_imports_nothing_heavy(tmp_path, levels):
    data = write_parts(mixed(30_000).assign(id=lambda frame: frame.id % levels), tmp_path, 2)
    script = (
        "import sys, dcoreset;"
        "dcoreset.fit(sys.argv[1], target='y', categorical='g,id', loss='absolute', size=3000);"
        "print({'pandas', 'scipy', 'dask', 'pyspark', 'rich'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script, data], text=True) == "set()\n"


@pytest.mark.parametrize("arguments", ["--version", "fit --help"])
def test_help_imports_no_reader(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dcoreset", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "dcoreset.options" in imported
    assert not imported & {"pyarrow", "fsspec", "dcoreset.api"}


@pytest.mark.parametrize("command", [*COMMANDS, "run"])
def test_help_has_an_example_that_parses(cli, command):
    page = cli(command, "--help").out
    [example] = re.findall(r"^example:\n  dcoreset (.*)", page, re.MULTILINE)
    assert parse(example.split())["command"] == command
    assert "where it runs:" in page


def test_info_describes_a_model(cli):
    path = ROOT / "tests/fixtures/model-v1.json"
    assert cli("info", path, "--json").result["coef"] == dcoreset.load(path).coef
    assert "is a model, not a coreset" in cli("solve", path).err


@pytest.mark.parametrize("is_pipe", [True, False])
def test_standard_output_that_takes_nothing(is_pipe):
    reader, pipe = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "dcoreset", "info", ROOT / "tests/fixtures/model-v1.json"]
    with open(pipe, "w") as closed, open("/dev/full", "w") as full:
        output = closed if is_pipe else full
        done = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, "Error" in done.stderr) == (1, False)
    assert ("cannot write to standard output: No space left" in done.stderr) != is_pipe


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_stream_that_was_closed_from_the_start(cli, monkeypatch, stream):
    monkeypatch.setattr(sys, stream, None)
    assert cli("info", ROOT / "tests/fixtures/model-v1.json").code == 0

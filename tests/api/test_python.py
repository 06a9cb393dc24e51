"""What a Python user sees: help, printing, warnings, types and pickles."""

import inspect
import pickle
import pickletools
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest

import dcoreset
from dcoreset.sklearn import QuantileRegressor
from tests.support import ROOT
from tests.support.losses import LogCosh
from tests.support.tables import heavy_tailed, mixed, split_xy

FRAME = mixed(3000)
PROBLEM = {"target": "y", "features": "x0,x1,g"}


@pytest.mark.parametrize(
    "name", ["reduce", "fit", "solve", "merge", "evaluate", "core_elements", "sparsify_graph"]
)
def test_help_explains_every_parameter_and_has_an_example(name):
    function = getattr(dcoreset, name)
    described = re.findall(r"^(\w+)(?: : .*)?\n    \S", function.__doc__, re.MULTILINE)
    assert described == list(inspect.signature(function).parameters)
    assert f"dcoreset.{name}(" in function.__doc__.partition("Examples")[2]


def test_the_most_used_parameters_come_first():
    assert list(inspect.signature(dcoreset.fit).parameters)[:4] == [
        "data",
        "target",
        "features",
        "loss",
    ]


def test_a_model_prints_as_a_table():
    model = dcoreset.fit(FRAME, **PROBLEM)
    rows = dict(line.split(maxsplit=1) for line in str(model).splitlines() if line)
    assert float(rows["g=c"]) == pytest.approx(model.coef["g=c"])
    assert rows["exact"].startswith("yes")
    assert repr(model) == "<Model of 'y': squared loss, exact>"


def test_a_coreset_plots_its_rows():
    core = dcoreset.reduce(FRAME, **PROBLEM, size=300)
    figure = core.plot()
    assert sorted(figure.axes[1].collections[0].get_offsets()[:, 1]) == pytest.approx(
        sorted(core.to_pandas().y)
    )
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_note_that_changes_the_meaning_is_a_warning_from_the_callers_line():
    with pytest.warns(dcoreset.ResultWarning, match="left out of the features: 'g'") as caught:
        dcoreset.fit((FRAME[["x0", "g"]], FRAME.y), loss="quantile:0.1,0.9")
    assert [warning.filename for warning in caught] == [__file__]


def test_a_remark_is_no_warning_and_solving_repeats_none(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    core = dcoreset.reduce(FRAME, target="y", size=500)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "guessed" in dcoreset.fit(tmp_path / "t.csv", **PROBLEM).notes[0]
        assert "left out" in core.solve().notes[0]


@pytest.mark.slow
def test_a_type_checker_knows_the_results(tmp_path):
    (tmp_path / "use.py").write_text(
        "import dcoreset\n"
        "model = dcoreset.fit('t.csv', target='y')\n"
        "reveal_type(model.coef)\n"
        "reveal_type(dcoreset.solve('core')[0].intercept)\n"
        "reveal_type([each.mean_loss for each in dcoreset.evaluate(model, 't.csv')])\n"
        "model.coeff\n"
        "dcoreset.fit('t.csv', sise=3)\n"
    )
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, tmp_path / "use.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = re.findall(r'Revealed type is "(.*)"', said.replace("builtins.", ""))
    assert found == ["dict[str, float]", "float", "list[float]"]
    assert re.findall(r"use.py:(\d): error", said) == ["6", "7"]


def modules_named_in(data):
    words = (argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str))
    return {word for word in words if re.fullmatch(r"dcoreset[\w.]*", word)}


def test_pickles_name_no_internal_module():
    core = dcoreset.reduce(FRAME, target="y", loss="huber", size=500)
    model = core.solve()
    estimator = QuantileRegressor(alpha=0).fit(*split_xy(heavy_tailed(100)))
    data = pickle.dumps((core, model, estimator))
    assert modules_named_in(data) == {"dcoreset", "dcoreset.sklearn"}
    same_core, same_model, same_estimator = pickle.loads(data)
    assert (same_core.to_arrow(), same_core.notes) == (core.to_arrow(), core.notes)
    assert same_core.solve() == same_model == model
    assert same_estimator.model_ == estimator.model_
    np.testing.assert_array_equal(same_estimator.coef_, estimator.coef_)


def test_a_pickle_keeps_the_users_own_loss():
    core = dcoreset.reduce(FRAME, **PROBLEM, loss=LogCosh(), size=500)
    model = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(core)).solve()))
    assert dcoreset.evaluate(model, FRAME) == dcoreset.evaluate(core.solve(), FRAME)


def test_plot_refuses_a_path():
    with pytest.raises(dcoreset.InputError, match="`load` opens a file"):
        dcoreset.plot("model.json")

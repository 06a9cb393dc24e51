"""The package as a user installs it: outside the checkout, with no extras."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import dcoreset
from tests.support import ROOT
from tests.support.tables import mixed


def run(*command, cwd, check=True):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, text=True, capture_output=True)
    assert done.returncode == 0 or not check, done.stderr
    return done


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    shutil.copytree(
        ROOT / "dcoreset", home / "repo/dcoreset", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, home / "repo")
    mixed(3000).to_csv(home / "table.csv", index=False)
    run(sys.executable, "-m", "venv", "venv", cwd=home)
    return home


def from_wheel(home):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "repo", cwd=home)
    return next((home / "dist").iterdir())


def from_git(home):
    identity = ("-c", "user.name=dcoreset", "-c", "user.email=dcoreset@example.invalid")
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
        run("git", *step, cwd=home / "repo")
    return f"git+{(home / 'repo').as_uri()}"


WITHOUT_EXTRAS = """
import dcoreset
core = dcoreset.load("core")
models = dcoreset.fit("table.csv", target="y", features="x0", by="g")
results = [core, core.solve().summary(), models, dcoreset.evaluate(models, "table.csv")]
arcs = {"a": [1, 2], "b": [2, 1]}
results.append(dcoreset.sparsify_graph(arcs, source="a", destination="b", size=2))
calls = [*(result.to_pandas for result in results), core.plot]
for call in [*calls, lambda: __import__("dcoreset.sklearn"), lambda: core.to_spark(None)]:
    try:
        call()
    except dcoreset.InputError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize("requirement", [from_wheel, from_git])
def test_a_plain_install_reduces(home, requirement):
    run("venv/bin/pip", "install", "--no-compile", requirement(home), cwd=home)
    reduce = "venv/bin/dcoreset reduce table.csv --target y --categorical g --loss absolute "
    reduce += "--size 200 -o core --json"
    assert json.loads(run(*reduce.split(), cwd=home).stdout)["size"] == 200
    assert list((home / "venv").glob("lib/*/site-packages/dcoreset/py.typed"))
    refused = run(*reduce.split(), "--engine", "dask", cwd=home, check=False)
    assert (refused.returncode, "[dask] extra" in refused.stderr) == (2, True)
    assert run("venv/bin/python", "-c", WITHOUT_EXTRAS, cwd=home).stdout.splitlines() == [
        *["pandas is not installed; install it"] * 5,
        "matplotlib is not installed; install it, or dcoreset's [plot] extra",
        "scikit-learn is not installed; install it, or dcoreset's [sklearn] extra",
        "pyspark is not installed; install it, or dcoreset's [spark] extra",
    ]
    run("venv/bin/pip", "uninstall", "--yes", "dcoreset", cwd=home)


def test_the_oldest_stack_is_the_lower_bounds():
    def versions(lines):
        requirements = [Requirement(line) for line in lines if line and line[0] != "#"]
        return {r.name: Version(s.version) for r in requirements for s in r.specifier}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("dask", "spark", "s3"))
    bounds = versions(sum(extras, project["dependencies"]))
    pinned = versions((ROOT / "tests/oldest/stack.txt").read_text().splitlines())
    assert bounds.items() <= pinned.items()


def test_a_missing_package_is_named_by_what_installs_it(monkeypatch):
    core = dcoreset.reduce(mixed(100), target="y", features="x0")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(dcoreset.InputError, match=r"^matplotlib is not installed.*\[plot\] extra"):
        core.plot()
    monkeypatch.setitem(sys.modules, "pandas", None)
    for result in (core, core.solve().summary()):
        with pytest.raises(ImportError, match=r"^pandas is not installed; install it$"):
            result.to_pandas()

"""The package is built as docs/architecture.md says."""

import graphlib
import re

import grimp

from tests.support import ROOT


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("dcoreset", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    del imports["dcoreset"]  # which names `run` for type checkers, and gives the CLI its version
    assert {*graphlib.TopologicalSorter(imports).static_order()} == graph.modules


def test_every_file_that_the_map_names_exists():
    named = re.findall(r"`([\w/]+\.py|[\w/]+/)`", (ROOT / "docs" / "architecture.md").read_text())
    folders = [ROOT / name for name in ("dcoreset", "tests", "benchmarks")]
    paths = [p.as_posix() + "/" * p.is_dir() for f in folders for p in (f, *f.rglob("*"))]
    absent = [n for n in named if "NAME" not in n and not any(p.endswith(f"/{n}") for p in paths)]
    assert len(named) > 50
    assert not absent

import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dcoreset
from dcoreset.api.inputs import read_coreset
from dcoreset.results.coreset import ReducedFile
from dcoreset.storage.urls import location_of
from tests.support.reading import written
from tests.support.tables import heavy_tailed, mixed


@pytest.fixture
def update(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *flags, data=("t",): cli(
        "update",
        *data,
        "-o",
        "c",
        "--json",
        *(["--target", "y"] * ("--target" not in flags)),
        *flags,
    )


def put(*names, rows=100):
    for name in names:
        seed = list(f"{name} {rows}".encode())
        written(Path("t"), heavy_tailed(rows, seed=seed).to_parquet(), name)


def test_a_day_with_no_usable_row(update):
    put("1.parquet")
    update()
    heavy_tailed(70).assign(y=np.nan).to_parquet("t/2.parquet")
    first, second = update().result, update().result
    assert (first["rows"], first["rows_dropped"], len(first["new_files"])) == (100, 70, 1)
    assert "2.parquet: 'y' is missing in 70" in first["notes"][0]
    assert (second["rows_dropped"], second["new_files"]) == (70, [])
    assert second["notes"] == ["rows left out: 70 of 170 (41.2%); the whole file is unusable in 70"]
    put("3.parquet")
    assert (update().result["rows"], dcoreset.info("c")["rows_dropped"]) == (200, 70)


def test_a_file_with_no_rows_is_noted_and_may_be_filled_later(update):
    put("1.parquet")
    update()
    put("2.parquet", rows=0)
    assert "2.parquet has no rows" in update().result["notes"][0]
    put("2.parquet")
    assert update().result["rows"] == 200


PROBLEM = {"--target": "y", "--features": "x0,g", "--categorical": "n", "--loss": "quantile:0.5"}


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("other", "aspect"),
    [
        ({"--target": "x2"}, "target"),
        ({"--target": "absent"}, "target"),
        ({"--features": "x0"}, "features"),
        ({"--features": "x0,g,n", "--categorical": "g"}, "categorical features"),
        ({"--categorical": "n,x0"}, "categorical features"),
        ({"--loss": "quantile:0.9"}, "loss"),
        ({"--penalty": "l2:1"}, "penalty"),
        ({"--weights": "w"}, "weights"),
        ({"--no-intercept": "--json"}, "intercept setting"),
    ],
)
def test_another_problem_is_refused_with_no_new_file(update, form, other, aspect):
    def flags(changed):
        return [word for pair in (PROBLEM | changed).items() for word in pair]

    frame = mixed(200).assign(n=np.arange(200) % 3)
    written(Path("t"), getattr(frame, f"to_{form}")(index=False), "1")
    assert update(*flags({})).code == 0
    respelled = {"--target": " Y", "--features": "G,n,x0", "--loss": "quantile:.50", "--size": "99"}
    assert update(*flags(respelled)).code == 0
    done = update(*flags(other))
    assert (done.code, f"has the {aspect}" in done.err) == (2, True), done.err


@pytest.mark.parametrize(
    ("before", "gone", "after", "rows"),
    [
        ("d=1/part-a d=2/part-a", "d=1/part-a", "d=1/part-b d=1/part-c d=3/part-a", 300),
        ("d=1/part.0", "", "d=1/part.0 d=1/part.1", 100),
        ("01/0 01/1 02/0", "01/0 01/1", "01/2", 300),
        ("jan.pq feb.pq", "jan.pq", "jan.parquet", 200),
        ("d=1/part-a d=2/part-a", "d=1/part-a", "d=3/part-a", 300),
        ("r=eu/2026-01-01", "r=eu/2026-01-01", "r=eu/2026-01-02", 200),
        ("part-8 part-9", "part-8", "part-10", 300),
        ("jan feb", "jan", "mar", 300),
        ("part-a part-b", "part-a part-b", "part-c", None),
        ("d=1/a d=1/b d=1/c", "d=1/a d=1/b", "d=1/ab", None),
        ("jan feb", "jan", "jan-fixed", None),
    ],
)
def test_keep_tells_rewritten_rows_from_new_ones(update, before, gone, after, rows):
    put(*before.split())
    update()
    for name in gone.split():
        os.remove(f"t/{name}")
    put(*after.split())
    done = update("--on-change", "keep")
    if rows is None:
        assert (done.code, "would count twice" in done.err) == (2, True)
    else:
        assert done.result["rows"] == update("--on-change", "keep").result["rows"] == rows
    assert update().code == 2
    present = sum(path.is_file() for path in Path("t").rglob("*"))
    assert update("--on-change", "rebuild").result["rows"] == 100 * present


def test_a_partition_that_is_rewritten_again_and_then_grows(update):
    put("d=1/part-a", "d=2/part-a")
    update()
    for old, new in ("ab", "bc"):
        os.remove(f"t/d=1/part-{old}")
        assert update("--on-change", "keep").result["rows"] == 200
        put(f"d=1/part-{new}")
        result = update("--on-change", "keep").result
        assert (result["rows"], "not read" in result["notes"][1]) == (200, True)
    put("d=1/part-late", rows=30)
    assert update("--on-change", "keep").result["rows"] == 230


def test_a_state_that_names_members_without_their_archives(update):
    urls = [f"zip://data.csv::{month}.zip" for month in ("jan", "feb")]
    for url, rows in zip(urls, (40, 60), strict=True):
        packing = {"method": "zip", "archive_name": "data.csv"}
        heavy_tailed(rows).to_csv(url.partition("::")[2], index=False, compression=packing)
    update(data=urls[:1])
    state = read_coreset(location_of("c"))
    bare = ReducedFile("zip://data.csv", state.header.inputs[0].size, ":")
    dcoreset.Coreset(state.with_header(inputs=[bare], files=())).save("c")
    assert update(data=urls[:1]).result["new_files"] == []
    assert [update(data=urls[::-1]).result["rows"] for _ in range(2)] == [100, 100]


class Accounts(MemoryFileSystem):
    """Like Azure's and HDFS's, its paths leave out the account that its URLs name."""

    protocol = "accounts"

    def __init__(self, account, **options):
        super().__init__(**options)
        self.store = {"/t": MemoryFileSystem.store[f"/{account}/t"]}

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.removeprefix("accounts://").partition("/")[2]

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account": url.split("/")[2]}


def test_the_same_path_in_two_accounts(update):
    fsspec.register_implementation("accounts", Accounts, clobber=True)
    for account, rows in (("east", 40), ("west", 60)):
        heavy_tailed(rows).to_parquet(f"memory://{account}/t")
    urls = ["accounts://east/t", "accounts://west/t"]
    assert dcoreset.fit(urls * 2, target="y").rows == 100
    assert [update(data=urls[:count]).result["rows"] for count in (1, 2, 2)] == [40, 100, 100]


@pytest.mark.parametrize(
    "other", [("--loss", "absolute"), ("--target", "x3"), ("--features", "x0"), ("--no-intercept",)]
)
def test_only_rebuild_accepts_another_problem(update, other):
    put("1.parquet", "2.parquet")
    update()
    for policy in ("error", "keep", "replace"):
        assert "start again with --on-change rebuild" in update(*other, "--on-change", policy).err
    result = update(*other, "--on-change", "rebuild").result
    assert (result["rows"], "the problem changed" in result["notes"][0]) == (200, True)
    assert update(*other).result["rows_read"] == 0

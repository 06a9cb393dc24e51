"""The contract that every engine must keep. The quick suite runs it on the real ones."""

import os
import time
from dataclasses import dataclass

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dcoreset
from dcoreset.engines import connect
from dcoreset.engines.base import fold
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from tests.support.days import counted_reads
from tests.support.engines import CLUSTERS, before_pass
from tests.support.summaries import Nesting, Tracing
from tests.support.tables import (
    coefficients,
    heavy_tailed,
    least_squares,
    mixed,
    split_xy,
    write_parts,
)

pytestmark = pytest.mark.usefixtures("bands")
PROBLEM = {"target": "y", "categorical": "g", "weights": "w", "keep": "id"}
FRAME = mixed(40_000).sort_values("g", ignore_index=True)


@pytest.fixture(params=["local", *CLUSTERS])
def engine(request):
    if request.param in CLUSTERS:
        request.getfixturevalue(CLUSTERS[request.param])
    return request.param


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_parts(FRAME, tmp_path_factory.mktemp("parts"), 21)


@pytest.mark.parametrize("loss", ["squared", "quantile:0.9", "huber"])
def test_the_same_rows_and_weights_on_every_engine(engine, files, loss):
    core = dcoreset.reduce(files, **PROBLEM, loss=loss, size=700, engine=engine)
    assert (
        core.to_arrow()
        == dcoreset.reduce(files, **PROBLEM, loss=loss, size=700, threads=1).to_arrow()
    )
    assert (
        core.to_arrow() != dcoreset.reduce(files, **PROBLEM, loss=loss, size=700, seed=1).to_arrow()
    )


@pytest.mark.parametrize("loss", ["quantile:0.3", "lp:1.5"])
def test_the_same_exact_fit_on_every_engine(engine, files, loss):
    model = dcoreset.fit(files, **PROBLEM, loss=loss, exact=True, engine=engine)
    assert model.exact
    assert model == dcoreset.fit(files, **PROBLEM, loss=loss, exact=True)
    assert dcoreset.evaluate(model, files, engine=engine).objective == pytest.approx(
        model.objective
    )


def test_a_table_in_memory_can_go_to_any_engine(engine):
    table = pa.table(heavy_tailed(140_000, 2))
    assert dcoreset.fit(table, target="y", engine=engine) == dcoreset.fit(table, target="y")


def test_empty_files_change_nothing(engine, tmp_path):
    options = {**PROBLEM, "loss": "absolute", "size": 500, "engine": engine}
    before = dcoreset.reduce(write_parts(FRAME, tmp_path, 3), **options)
    for name in ("0", "0001-a", "9"):
        FRAME[:0].to_parquet(tmp_path / f"{name}.parquet")
    assert dcoreset.reduce(tmp_path, **options).to_arrow() == before.to_arrow()


@pytest.mark.parametrize("splits", [1, 2, 5, 37, 150])
def test_the_tree_is_fixed_by_the_order_and_merged_on_the_workers(engine, tmp_path, splits):
    source = open_data(write_parts(heavy_tailed(150), tmp_path, splits), ReadOptions()).source
    with connect(source, ReadOptions(engine=engine)) as running:
        summary = running.run(Tracing(source.schema), source, lambda done: None)
    assert summary.tree == fold(Nesting(number, ()) for number in range(splits)).tree
    assert engine == "local" or summary.mergers.count(os.getpid()) <= 3


@pytest.mark.parametrize(
    ("call", "passes"),
    [
        (lambda data: dcoreset.reduce(data, **PROBLEM, loss="huber", size=300).info()["passes"], 2),
        (
            lambda data: dcoreset.fit(data, **PROBLEM, loss="quantile:0.1,0.9", size=300)[0].passes,
            2,
        ),
        (lambda data: dcoreset.fit(data, **PROBLEM, penalty="l1:5").passes, 1),
        (lambda data: dcoreset.core_elements(data, target="y", per_column=300, blocks=3).passes, 2),
    ],
)
def test_each_split_is_read_once_a_pass(files, call, passes):
    with counted_reads() as reads:
        assert call(files) == passes
    assert list(reads.values()) == [passes] * 21


@pytest.mark.parametrize("keeps_stamp", [False, True])
def test_a_file_rewritten_between_passes(engine, tmp_path, keeps_stamp):
    path = tmp_path / "t.csv"
    path.write_text("x,y\n" + "1,2\n3,5\n" * 50)

    def rewrite():
        stamp = path.stat().st_mtime_ns
        path.write_text("x,y\n" + "1,2\n4,5\n" * 50)
        os.utime(path, ns=(stamp, stamp + (not keeps_stamp) * 10**9))

    evidence = "'x' has another sum" if keeps_stamp else "t.csv was rewritten"
    refused = pytest.raises(dcoreset.InputError, match=f"changed between passes.*{evidence}")
    with before_pass(2, rewrite, engine), refused:
        dcoreset.reduce(path, target="y", size=10, engine=engine, cache_gb=0)


@dataclass
class Frames:
    """Makes an engine's own DataFrame from pandas partitions."""

    name: str
    session: object

    def of(self, parts):
        if self.name == "dask":
            return dd.concat([dd.from_pandas(part, 1, sort=False) for part in parts])
        schema = self.session.createDataFrame(pd.concat(parts)[:5]).schema
        numbers = self.session.range(0, len(parts), 1, len(parts))

        def rows(batches):
            for batch in batches:
                yield from pa.table(parts[batch["id"][0].as_py()].to_dict("list")).to_batches()

        return numbers.mapInArrow(rows, schema)

    def mapped(self, frame, function):
        if self.name == "dask":
            return frame.map_partitions(function, meta=frame._meta)
        return frame.mapInPandas(lambda parts: map(function, parts), frame.schema)


@pytest.fixture(params=CLUSTERS)
def frames(request):
    return Frames(request.param, request.getfixturevalue(CLUSTERS[request.param]))


def test_a_dataframe_with_odd_names_and_empty_partitions(frames):
    frame = mixed(9000).rename(columns={"x0": "a.b", "x1": "c `d`", "x2": "é"})
    parts = [frame[:4000], frame[4000:]]
    core = dcoreset.reduce(frames.of(parts), **PROBLEM, size=300)
    padded = dcoreset.reduce(
        frames.of([frame[:0], parts[0], frame[:0], parts[1]]), **PROBLEM, size=300
    )
    assert padded.to_arrow()["id"] == core.to_arrow()["id"]
    np.testing.assert_allclose(padded.weights, core.weights)
    assert core.solve().coef == pytest.approx(dcoreset.fit(frame, **PROBLEM).coef, abs=1e-8)


def test_rows_may_come_back_in_another_order(frames):
    frame = heavy_tailed(30_000)
    shuffled = frames.mapped(
        frames.of([frame[:9000], frame[9000:]]), lambda part: part.sample(frac=1)
    )
    model = dcoreset.fit(shuffled, target="y", loss="absolute", exact=True)
    assert model.objective == pytest.approx(
        dcoreset.fit(frame, target="y", loss="absolute", exact=True).objective, rel=1e-9
    )
    elements = (
        dcoreset.core_elements(data, target="y", per_column=99) for data in (shuffled, frame)
    )
    np.testing.assert_allclose(*map(coefficients, elements))


def test_a_dataframe_that_is_not_deterministic(frames):
    noisy = frames.mapped(
        frames.of([heavy_tailed(500)]),
        lambda part: part.assign(x1=part.x1 + 1e-9 * time.time_ns() % 1000),
    )
    with pytest.raises(dcoreset.InputError, match=r"changed between passes.*'x1'"):
        dcoreset.reduce(noisy, target="y", size=50)


def test_bad_input_in_a_dataframe(frames):
    frame = heavy_tailed(10).assign(w=[1.0] * 9 + [-2.0])
    with pytest.raises(dcoreset.InputError, match=r"partition 1, row 4.*negative"):
        dcoreset.reduce(frames.of([frame[:6], frame[6:]]), target="y", weights="w")
    with pytest.raises(dcoreset.InputError, match="no rows"):
        dcoreset.reduce(frames.mapped(frames.of([frame]), lambda part: part[:0]), target="y")
    with pytest.raises(dcoreset.InputError, match=f"only by the {frames.name} engine"):
        dcoreset.reduce(frames.of([frame]), target="y", engine="local")


@pytest.mark.parametrize("on_cluster", [True, False])
def test_dask_arrays(request, on_cluster):
    if on_cluster:
        request.getfixturevalue("dask_client")
    x, y = split_xy(heavy_tailed(5000))
    model = dcoreset.reduce((da.from_array(x, (700, 3)), da.from_array(y, 1100)), size=300).solve()
    np.testing.assert_allclose(coefficients(model), least_squares(x, y), atol=1e-8)


def test_the_callers_session_and_client_are_left_as_they_were(files, spark, dask_client):
    settings = spark.sql("SET").collect()
    for name in ("spark", "dask"):
        dcoreset.fit(
            files, target="y", engine=name, engine_settings={"spark.sql.shuffle.partitions": 9}
        )
    assert spark.sql("SET").collect() == settings
    assert spark.range(3).count() == dask_client.submit(len, "abc").result()

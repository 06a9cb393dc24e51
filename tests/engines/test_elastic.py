"""Clusters that grow, shrink and fail, and tables of very many splits."""

import pickle
from dataclasses import replace
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pytest
from distributed import Client, Future, LocalCluster

import dcoreset
from dcoreset.errors import ClusterError
from dcoreset.options.reading import ReadOptions
from dcoreset.passes.blockwise import RowStream, Tally
from dcoreset.sources import open_data
from dcoreset.sources.memory.tables import ArrowSplit
from dcoreset.storage.faults import StorageError
from tests.engines.scripted import Failing, Importing, Repeating, Waiting, run_pass
from tests.support.engines import CLUSTERS, recut
from tests.support.tables import heavy_tailed, write_parts

MANY = 50_000


@pytest.fixture(params=CLUSTERS)
def cluster(request):
    request.getfixturevalue(CLUSTERS[request.param])
    return request.param


@pytest.fixture(scope="module")
def many_files(tmp_path_factory):
    """The source of one file, repeated under other names."""
    folder = write_parts(heavy_tailed(10), tmp_path_factory.mktemp("one"), 1)
    source = open_data(folder, ReadOptions()).source
    [split] = source.splits

    def renamed(number):
        file = replace(split.file, location=split.file.location.at(f"{folder}/{number}.parquet"))
        return replace(split, file=file, inner=replace(split.inner, file=file))

    return replace(source, splits=list(map(renamed, range(MANY))))


@pytest.mark.slow
def test_spark_gets_many_small_tasks_however_few_its_cores(spark, many_files, monkeypatch):
    spread = mock.Mock(side_effect=InterruptedError)
    monkeypatch.setattr(spark.sparkContext, "parallelize", spread)
    with pytest.raises(InterruptedError):
        run_pass("spark", Repeating(), many_files)
    tasks, partitions = spread.call_args.args
    assert len(tasks) == partitions >= 1000
    assert 1000 < len(pickle.dumps(tasks[0])) < 20_000


def test_dask_gets_many_small_tasks_before_it_has_workers(many_files, monkeypatch):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as empty, Client(empty) as client:
        monkeypatch.setattr(client, "get", submitted := mock.Mock(side_effect=InterruptedError))
        with pytest.raises(InterruptedError):
            run_pass("dask", Repeating(), many_files)
    graph = submitted.call_args.args[0]
    tasks = [task for key, task in graph.items() if key[0].startswith("summarise")]
    assert len(tasks) >= 1000
    assert len(pickle.dumps(tasks[0])) < 20_000


def test_a_later_pass_tells_each_task_little_about_the_other_splits():
    offsets = Tally(tuple((number, 10**6 + number, 10**6) for number in range(MANY))).offsets()
    assert len(pickle.dumps(offsets)) < 10 * MANY
    assert offsets.first_row(MANY) == MANY * 10**6 + MANY * (MANY - 1) // 2


def test_summaries_of_many_pieces_arrive_whole(cluster):
    joined = run_pass(cluster, Repeating(100_000), 6)
    assert joined.data == b"".join(bytes([number]) * 100_000 for number in range(6))


def test_progress_shows_while_a_pass_runs(cluster, tmp_path):
    steps, signal = [], tmp_path / "advanced"
    job = Waiting(first=2, signal=signal)
    run_pass(cluster, job, 3, lambda done: (steps.append(done), signal.touch()))
    assert 0 < steps[0] <= 2
    assert sum(steps) <= 3 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("is_input", [False, True])
def test_a_fault_stops_a_long_spark_pass(spark, tmp_path, is_input):
    with pytest.raises(dcoreset.InputError if is_input else StorageError) as raised:
        run_pass("spark", Failing(is_input=is_input, folder=tmp_path), 4000)
    assert str(raised.value) == "t.csv: scripted fault"
    assert len(list(tmp_path.iterdir())) < 2000


def test_workers_with_another_version(cluster, monkeypatch):
    theirs = dcoreset.__version__
    monkeypatch.setattr(dcoreset, "__version__", "99.0")
    message = f"^the worker on .* has dcoreset {theirs}. Every worker needs dcoreset 99.0.*job$"
    with pytest.raises(dcoreset.InputError, match=message):
        run_pass(cluster, Repeating(), 1)


def test_workers_that_lack_a_module(cluster):
    with pytest.raises(dcoreset.InputError, match=r"^the worker .* cannot import a_module_that"):
        run_pass(cluster, Importing(), 1)


def test_a_cancelled_dask_pass(dask_client, tmp_path):
    def cancel(done):
        dask_client.cancel([Future(key, dask_client) for key in list(dask_client.futures)])

    try:
        with pytest.raises(ClusterError, match="Dask cancelled the pass"):
            run_pass("dask", Waiting(first=2, signal=tmp_path / "end"), 3, cancel)
    finally:
        (tmp_path / "end").touch()


def test_a_dask_frame_is_read_in_the_used_columns_alone(dask_client):
    frame = heavy_tailed(900, 30)

    def read(start, columns=None):
        assert columns is not None and set(columns) <= {"x1", "y"}, columns
        return frame[start : start + 300][columns]

    lazy = dd.from_map(read, [0, 300, 600], meta=frame[:0], enforce_metadata=False)
    model = dcoreset.fit(lazy, target="y", features="x1")
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y", features="x1").coef)


def test_a_persisted_dask_frame(dask_client):
    frame = heavy_tailed(900)
    model = dcoreset.fit(dd.from_pandas(frame, 3).persist(), target="y")
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y").coef)


@pytest.mark.parametrize("later", [[100, 100], [200], [10, 190], [150, 50], [20] * 10, [0, 0, 200]])
def test_no_two_rows_share_a_random_number_under_any_cut(later):
    offsets, drawn = Tally(((0, 120, 100), (1, 100, 100))).offsets(), []
    for split, rows in enumerate(later):
        numbers = RowStream(0, 2, split, offsets)
        for _ in range(rows // 10):
            numbers.reserve(10)
            drawn += list(numbers.stream.random(10))
    assert len(set(drawn)) == 200


def into_forty(splits):
    [table] = (split.table for split in splits)
    step = len(table) // 40
    return [ArrowSplit(0, number, table.slice(number * step, step)) for number in range(40)]


def test_a_sample_is_valid_when_the_cut_changes():
    table = pa.table(heavy_tailed(40_000).assign(id=np.arange(40_000)))
    with recut(into_forty):
        core = dcoreset.reduce(table, target="y", keep="id", size=400, method="uniform")
    assert len(core) == 400
    assert len(set(core.to_pandas().id % 1000)) > 300  # 330 are expected


def test_a_graph_sample_is_valid_when_the_cut_changes():
    bands, places = np.divmod(np.arange(40_000), 1000)
    arcs, ends = pa.table({"a": places, "b": 1000 + bands}), {"source": "a", "destination": "b"}
    with recut(into_forty):
        kept = dcoreset.sparsify_graph(arcs, **ends, size=4000, method="uniform").to_pandas()
    assert kept.a.nunique() > 900  # 985 are expected


def test_core_elements_claims_less_when_the_cut_changes(tmp_path):
    table, options = pa.table(heavy_tailed(8000)), {"target": "y", "per_column": 900, "blocks": 9}
    assert dcoreset.core_elements(table, **options).robustness["bad_rows_withstood"] == 4
    with recut(into_forty):
        assert dcoreset.core_elements(table, **options).robustness["bad_rows_withstood"] == 2
        with pytest.raises(dcoreset.InputError, match="other partitions"):
            dcoreset.core_elements(table, **options, save_elements=tmp_path / "kept.parquet")

"""Groups are fitted on the workers, and those too large for a task on the whole cluster."""

import os
import tempfile
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.passes import census
from tests.support import oracles
from tests.support.engines import before_pass
from tests.support.losses import AlwaysFatal, Fatal, LogCosh
from tests.support.tables import write_parts

ROLES = {"target": "y", "features": "x,g"}
EXACT = {**ROLES, "loss": "quantile:0.7", "exact": True}


def shops(rows=6000, groups=70, seed=0):
    """Shop 0 holds half the table."""
    random = np.random.default_rng(seed)
    shop = random.integers(1, groups, rows) * (np.arange(rows) % 2)
    frame = pd.DataFrame(
        {"shop": shop, "x": random.normal(size=rows), "g": random.choice([*"abc"], rows)}
    )
    return frame.assign(y=shop * frame.x + (frame.g == "b") + random.standard_t(3, rows))


def assert_optimal(models, frame, step=1):
    assert list(models) == sorted(frame.shop.unique())
    for shop in list(models)[::step]:
        rows = frame[frame.shop == shop]
        found = oracles.loss(EXACT["loss"], rows.y - models[shop].predict(rows)).sum()
        assert (models[shop].exact, models[shop].rows) == (True, len(rows))
        assert found == pytest.approx(dcoreset.fit(rows, **EXACT).objective, 1e-9)


def test_one_group_holds_half_the_table(engine, budgets, tmp_path):
    budgets(group_task_bytes=20_000, whole_table_values=2000, pilot_rows=500)
    frame = shops(groups=12)
    models = dcoreset.fit(write_parts(frame, tmp_path, 5), **EXACT, by="shop", engine=engine)
    assert_optimal(models, frame)
    assert models[0].passes > 3  # the census, the shuffle, and those of shop 0


@pytest.mark.parametrize("task_bytes", [20_000, 1 << 30])
def test_coresets_are_the_same_on_every_engine(engine, budgets, task_bytes, tmp_path):
    budgets(group_task_bytes=task_bytes)
    data, options = write_parts(shops(groups=12), tmp_path, 5), {**ROLES, "by": "shop", "size": 60}
    options |= {"loss": "huber", "where": "x > -2"}
    local = dcoreset.reduce(data, **options, threads=1)
    assert dcoreset.reduce(data, **options, engine=engine).to_arrow().equals(local.to_arrow())


def test_a_groups_coreset_does_not_depend_on_the_others():
    frame, options = shops(groups=12), {**ROLES, "by": "shop", "size": 60}
    among, alone = (dcoreset.reduce(own, **options)[3] for own in (frame, frame[frame.shop == 3]))
    assert among.to_arrow().equals(alone.to_arrow())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "spark"])
def test_a_frame_of_the_engines_own(kind, request):
    frame = shops(groups=20)
    if kind == "spark":
        data = request.getfixturevalue("spark").createDataFrame(frame).repartition(5)
    else:
        request.getfixturevalue("dask_client")
        data = dd.from_pandas(frame, npartitions=5)
    assert_optimal(dcoreset.fit(data, **EXACT, by="shop"), frame)


def test_processes_give_the_bits_of_one_thread_with_the_users_own_loss():
    options = {**ROLES, "loss": LogCosh(), "by": "shop"}
    assert dcoreset.fit(shops(), **options, threads=2) == dcoreset.fit(
        shops(), **options, threads=1
    )


@pytest.mark.slow
def test_a_killed_process_costs_only_time(tmp_path):
    frame, options = shops(), {**ROLES, "by": "shop", "exact": True}
    found = dcoreset.fit(
        frame, **options, loss=Fatal(str(tmp_path / "victim"), os.getpid()), threads=2
    )
    assert (tmp_path / "victim").read_text().isdigit()
    whole = dcoreset.fit(frame, **options, loss=LogCosh(), threads=1)
    assert [own.coef for own in found.values()] == [own.coef for own in whole.values()]


@pytest.mark.slow
def test_processes_that_keep_dying_are_named():
    with pytest.raises(OSError, match="worker processes died 3 times"):
        dcoreset.fit(shops(), **ROLES, by="shop", loss=AlwaysFatal(os.getpid()), threads=2)


def test_a_full_temporary_folder_is_named(monkeypatch):
    with open("/dev/full", "r+b", buffering=0) as full:
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: full)
        with pytest.raises(dcoreset.InputError, match=r"No space left on device\. Set TMPDIR"):
            dcoreset.fit(shops(), **EXACT, by="shop")


def test_the_limits_refuse_in_the_first_pass(budgets, monkeypatch):
    budgets(group_sample_values=10_000)
    for call in (dcoreset.reduce, dcoreset.fit):
        with pytest.raises(dcoreset.InputError, match=r"70 groups need .* Lower --size"):
            call(shops(), **ROLES, by="shop", loss="huber")
    monkeypatch.setattr(census, "MOST_GROUPS", 50)
    with pytest.raises(dcoreset.InputError, match="over 50 groups"):
        dcoreset.fit(shops(), **ROLES, by="shop")


@pytest.mark.parametrize("task_bytes", [1000, 1 << 30])
def test_the_limit_counts_the_factors_of_many_levels(budgets, task_bytes):
    budgets(group_sample_values=200_000, group_task_bytes=task_bytes)
    frame = shops(4000, 5).assign(g=lambda f: (np.arange(4000) // 2 % 300).astype(str))
    with pytest.raises(dcoreset.InputError, match="groups need"):
        dcoreset.reduce(frame, **ROLES, by="shop", size=400)
    threads = [each for each in threading.enumerate() if each.name == "dcoreset-group"]
    assert all(each.join(30) is None and not each.is_alive() for each in threads)


def test_rows_that_change_after_the_census_are_noticed(tmp_path):
    table = shops(groups=5)
    column = table.shop.to_numpy().copy()
    data = {"shop": column, "x": table.x.to_numpy(), "y": table.y.to_numpy()}
    with (
        before_pass(2, lambda: column.put(0, 99)),
        pytest.raises(dcoreset.InputError, match="changed"),
    ):
        dcoreset.fit(data, target="y", by="shop", loss="huber")


def test_a_bad_row_is_named_by_its_file_and_place(engine, tmp_path):
    frame = shops(groups=5).assign(shop=lambda f: f.shop.mask(f.index % 7 == 0))
    models = dcoreset.fit(frame, **ROLES, by="shop")
    place = r"0001\.parquet, row 5: "
    unseen = write_parts(
        frame.assign(g=frame.g.mask(frame.index == 2004, "new")), tmp_path / "a", 3
    )
    infinite = write_parts(
        frame.assign(x=frame.x.mask(frame.index == 2004, np.inf)), tmp_path / "b", 3
    )
    for data, problem in ((unseen, "unseen level 'new'"), (infinite, "infinite")):
        with pytest.raises(dcoreset.InputError, match=f"{place}.*{problem}"):
            dcoreset.evaluate(models, data, engine=engine)
        with pytest.raises(dcoreset.InputError, match=f"{place}.*{problem}"):
            dcoreset.predict(models, data, tmp_path / "scores", engine=engine)
    with pytest.raises(dcoreset.InputError, match=f"{place}in the group shop=0: .*infinite"):
        dcoreset.fit(infinite, **EXACT, by="shop", engine=engine)

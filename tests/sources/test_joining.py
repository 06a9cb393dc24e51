"""Small files are read as a few splits, and give what they would give one by one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dcoreset
from dcoreset.engines.cache import decoded_once
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from dcoreset.sources.files.readers import file_splits
from dcoreset.sources.joining import with_small_files_joined
from tests.support.tables import heavy_tailed

FILES, ROWS = 24, 50


@pytest.fixture(autouse=True)
def few_splits(budgets):
    budgets(least_splits=4)


def days():
    """Each day has a level that no other has, and a gap."""
    frame = heavy_tailed(FILES * ROWS)
    place = np.arange(len(frame))
    frame["g"] = np.where(place % 3, "usual", [f"day {n // ROWS}" for n in place])
    frame.loc[place % ROWS == 7, "x1"] = np.nan
    return frame


def write(frame, folder, suffix="parquet", name="{:02}"):
    for day in range(FILES):
        path = folder / f"{name.format(day)}.{suffix}"
        path.parent.mkdir(exist_ok=True)
        getattr(frame[day * ROWS :][:ROWS], f"to_{suffix}")(path, index=False)
    return folder


def sizes(source):
    return [len(list(file_splits([own]))) for own in with_small_files_joined(source).splits]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"least_splits": FILES}, [1] * FILES),
        ({"split_rows": 4096, "least_splits": 8}, [3] * 8),
        ({"split_rows": 2.5 * ROWS}, [2] * 12),
        ({"joined_bytes": 1000}, [1] * FILES),
    ],
)
def test_which_files_are_joined(tmp_path, budgets, given, expected):
    source = open_data(write(days(), tmp_path), ReadOptions()).source
    budgets(**given)
    assert sizes(source) == expected


def test_the_cache_does_not_change_the_splits(tmp_path, budgets):
    url = f"memory://{tmp_path}"
    for day in range(FILES):
        heavy_tailed(ROWS).to_parquet(f"{url}/{day}.parquet")
    source = open_data(url, ReadOptions()).source
    budgets(split_rows=2.5 * ROWS)
    with decoded_once(source, 1) as cached:
        assert sizes(cached) == sizes(source) == [2] * 12


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_joined_files_give_the_table_s_fit(tmp_path, suffix, engine):
    frame = days()
    source = open_data(write(frame, tmp_path, suffix), ReadOptions()).source
    first = with_small_files_joined(source).splits[0]
    assert [len(batch) for batch in first.batches(source.schema)] == [len(first.parts) * ROWS]
    model = dcoreset.fit(tmp_path, target="y", engine=engine)
    assert model.rows_dropped == FILES
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y").coef, abs=1e-9)
    here, there = (
        dcoreset.reduce(tmp_path, target="y", loss="huber", size=300, engine=own).to_pandas()
        for own in ("local", engine)
    )
    assert here.equals(there)


def test_folder_keys_groups_filters_and_predictions(tmp_path):
    frame = days().drop(columns="g").assign(day=np.arange(FILES * ROWS) // ROWS)
    (data := tmp_path / "t").mkdir()
    write(frame.drop(columns="day"), data, name="day={:02}/0")
    options = {"target": "y", "by": "day", "where": "x0 > -1 and day != 3", "loss": "absolute"}
    found, expected = (dcoreset.fit(own, **options, exact=True) for own in (data, frame))
    assert [m.objective for m in found.values()] == pytest.approx(
        [m.objective for m in expected.values()]
    )
    model = dcoreset.fit(data, target="y")
    dcoreset.predict(model, data, tmp_path / "scores")
    scores = pd.read_parquet(tmp_path / "scores").prediction
    np.testing.assert_allclose(scores, model.predict(frame))


def test_files_of_other_types_and_narrow_codes(tmp_path):
    """No two files share a level, so those of a split outnumber what one byte can code."""
    frame = days().assign(g=[f"level {n // 2}" for n in range(FILES * ROWS)])
    frame["x0"] = frame.x0.round()
    for day in range(FILES):
        own = frame[day * ROWS :][:ROWS].astype({"x0": int if day == 2 else float})
        table = pa.Table.from_pandas(own.astype({"g": "category"}), preserve_index=False)
        pq.write_table(table, tmp_path / f"{day:02}.parquet")
    found, expected = (dcoreset.fit(own, target="y", absorb="g") for own in (tmp_path, frame))
    assert found.coef == pytest.approx(expected.coef)


@pytest.mark.parametrize(
    ("suffix", "value", "problem"),
    [("parquet", np.inf, "infinite"), ("csv", np.inf, "infinite"), ("csv", "1,2", "")],
)
def test_an_error_names_its_own_file_and_row(tmp_path, budgets, suffix, value, problem):
    budgets(text_sample_bytes=200)
    frame = days().astype({"y": object if isinstance(value, str) else float})
    frame.loc[9 * ROWS + 40, "y"] = value
    write(frame, tmp_path, suffix)
    if not problem:  # a cell too many, which the reader itself finds
        (path := tmp_path / "09.csv").write_text(path.read_text().replace('"', ""))
    with pytest.raises(dcoreset.InputError, match=rf"09\.{suffix}, row 41\b.*{problem}"):
        dcoreset.fit(tmp_path, target="y", where="x0 != 99")


def test_a_later_file_s_note_is_kept(tmp_path):
    frame = days()
    frame.loc[9 * ROWS + 40, "g"] = "two\nlines"
    source = open_data(write(frame, tmp_path, "csv"), ReadOptions()).source
    splits = with_small_files_joined(source).splits
    noted = [len(b) for own in splits for b in own.batches(source.schema) if b.schema.metadata]
    assert noted == [ROWS]


def test_a_merge_still_knows_the_files(tmp_path):
    write(days(), tmp_path)
    whole = dcoreset.reduce(tmp_path, target="y", features="x0", size=100)
    part = dcoreset.reduce(tmp_path / "09.parquet", target="y", features="x0", size=20)
    with pytest.raises(dcoreset.InputError, match="twice"):
        dcoreset.merge([whole, part])

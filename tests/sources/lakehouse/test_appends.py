import shutil

import pyarrow as pa
import pytest

import dcoreset
from tests.sources.lakehouse.writers import Delta, Iceberg, delta_by_name, delta_with_vectors, rows


@pytest.fixture
def update(cli, tmp_path):
    def run(made, *more):
        options = ["--target", "y", "--features", "x", "--size", 30, "--json", *more]
        return cli("update", made.path, *options, "-o", tmp_path / "core.parquet")

    return run


def check_counts_each_row_once(made, done):
    core, whole = dcoreset.load(done.result["output"]), made.own_rows()
    exact = dcoreset.fit(whole, target="y", features="x")
    assert core.info()["rows"] == len(whole)
    assert core.solve().coef == pytest.approx(exact.coef)
    assert [each["version"] for each in core.info()["snapshots"]] == [made.version]


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_appends_are_merged_in_across_compactions(make, tmp_path, update, opened):
    output = tmp_path / "core.parquet"

    def data_files_opened():
        return len({path for path in opened if path.endswith(".parquet")} - {str(output)})

    made = make(tmp_path)
    check_counts_each_row_once(made, update(made))
    opened.clear()
    assert update(made).result["new_files"] == []

    made.append(rows(100, 150).append_column("later", pa.array(range(50))))
    check_counts_each_row_once(made, update(made))
    made.compact()
    check_counts_each_row_once(made, update(made))
    assert data_files_opened() == 1

    for start in (150, 200):
        made.append(rows(start, start + 50))
        made.compact()
    made.append(rows(250, 300))
    check_counts_each_row_once(made, update(made))
    assert data_files_opened() == 4


CHANGES = {
    "deleted": lambda made: made.delete("y < 10"),
    "marked": lambda made: made.mark_deleted([3]),
    "marked, then compacted": lambda made: (
        made.mark_deleted([3]),
        made.append(rows(100, 110)),
        made.compact(),
    ),
    "overwritten": lambda made: made.overwrite(rows(1, 101)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("make", [delta_with_vectors, Iceberg])
def test_lost_rows_need_a_rebuild(make, change, tmp_path, update):
    made = make(tmp_path)
    assert update(made).code == 0
    CHANGES[change](made)
    for policy in ("error", "keep"):
        refused = update(made, "--on-change", policy)
        assert (refused.code, "deleted or rewritten" in refused.err) == (2, True)
    check_counts_each_row_once(made, update(made, "--on-change", "rebuild"))


@pytest.mark.parametrize("make", [delta_by_name, Iceberg])
def test_a_name_that_went_to_another_column(make, tmp_path, update):
    made = make(tmp_path)
    assert update(made).code == 0
    made.swap_names("a", "b")
    assert update(made).code == 0
    made.swap_names("x", "y")
    assert "renamed, dropped or replaced: 'x', 'y'" in update(made).err


def test_new_rows_whose_files_were_vacuumed(tmp_path, update):
    made = Delta(tmp_path)
    assert update(made).code == 0
    made.append(rows(100, 150))
    made.compact()
    made.table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert "their own files are gone" in update(made).err
    check_counts_each_row_once(made, update(made, "--on-change", "rebuild"))


def test_a_table_that_was_made_anew_or_lost_its_log(tmp_path, update):
    made = Delta(tmp_path)
    assert update(made).code == 0
    shutil.rmtree(made.path)
    assert "made anew" in update(Delta(tmp_path)).err
    shutil.rmtree(made.path / "_delta_log")
    assert "plain files" in update(made, "--on-change", "keep").err

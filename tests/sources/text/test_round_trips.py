"""What real tools write, and what random dialects hold, comes back whole."""

import bz2
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import dcoreset
from tests.support.reading import read, small_pieces, written

AWKWARD = [
    *('TV 40"', '5" pipe, steel', '"quoted"', '"', '","', 'a\\"b', "C:\\dir\\", "\\\\host, share"),
    *(
        "two\nlines",
        'end"\nstart',
        "# hash",
        "#1",
        "tab\there",
        "a;b|c",
        "é 表",
        "it's",
        '{"k": 1}',
    ),
]


def awkward_frame(rows=900):
    rng = np.random.default_rng(0)
    x = rng.integers(-4000, 4000, rows) / 8
    x[::7] = np.nan
    note, last = rng.choice(AWKWARD, (2, rows))
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows), "h")
    return pd.DataFrame({"note": note, "x": x, "when": when, "y": np.arange(rows), "last": last})


def check(path, frame, names=None, **options):
    note, x, y, last = names or ("note", "x", "y", "last")
    with small_pieces(sample=2000, chunk=5003, split=20_011):
        rows = read(path, y, features=x, keep=[note, last], **options)
    found = rows[[note, x, y, last]].sort_values(y).to_numpy().tolist()
    assert found == frame.dropna()[["note", "x", "y", "last"]].to_numpy().tolist()


def with_polars(frame):
    import polars as pl

    return pl.from_pandas(frame)


def with_dask(frame):
    import dask.dataframe as dd

    return dd.from_pandas(frame, npartitions=3)


WRITERS = {
    "pandas csv": lambda frame, path: frame.to_csv(path),
    "pandas tsv": lambda frame, path: frame.to_csv(path, sep="\t"),
    "pandas json": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "polars csv": lambda frame, path: with_polars(frame).write_csv(path),
    "polars json": lambda frame, path: with_polars(frame).write_ndjson(path),
    "dask csv": lambda frame, path: with_dask(frame).to_csv(path),
    "dask json": lambda frame, path: with_dask(frame).to_json(str(path), date_format="iso"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_a_library_writes(tmp_path, writer):
    WRITERS[writer](frame := awkward_frame(), path := tmp_path / "out")
    check(path, frame)
    assert dcoreset.fit(path, target="y", features="when").coef["when"] == pytest.approx(1 / 3600)


@pytest.mark.slow
def test_what_spark_writes(spark, tmp_path):
    frame = awkward_frame()
    table = spark.createDataFrame(frame).repartition(3)
    table.write.csv(str(tmp_path / "bare"))
    table.write.csv(str(tmp_path / "headed"), header=True)
    table.write.json(str(tmp_path / "json"))
    check(tmp_path / "bare", frame, [f"column{n}" for n in (1, 2, 4, 5)], header=False)
    for path in (tmp_path / "headed", tmp_path / "json"):
        check(path, frame)
        slope = dcoreset.fit(path, target="y", features="when").coef["when"]
        assert slope == pytest.approx(1 / 3600)


NUMBERS = st.floats(-1e12, 1e12) | st.integers(-(10**9), 10**9)
NOTES = st.text('ab7 é,;|\t"\\#\n', max_size=8).map(lambda middle: f"n{middle}".strip())
ROWS = st.lists(st.tuples(NUMBERS | st.none(), NOTES, NUMBERS), min_size=1, max_size=20)
COMMENTS = ["# remark", '# a 5" remark, "open', "#"]


def spelled(cell, delimiter, quoting):
    if quoting == "never":
        return cell
    if quoting != "always" and not any(mark in cell for mark in f'{delimiter}"\n'):
        return cell
    if quoting == "backslash":
        return '"' + cell.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return '"' + cell.replace('"', '""') + '"'


@pytest.mark.slow
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    files=st.lists(ROWS, min_size=1, max_size=3),
    order=st.permutations(range(3)),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    quoting=st.sampled_from(["doubled", "always", "backslash", "never"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    compress=st.sampled_from([bytes, bytes, gzip.compress, bz2.compress]),
    title=st.sampled_from(["", "A title", *COMMENTS]),
    comments=st.dictionaries(st.integers(1, 20), st.sampled_from(COMMENTS), max_size=2),
    padding=st.integers(0, 2),
)
def test_random_tables_in_random_dialects(
    tmp_path_factory,
    files,
    order,
    delimiter,
    decimal,
    grouped,
    quoting,
    end,
    encoding,
    compress,
    title,
    comments,
    padding,
):
    """No row is ever lost: those read and dropped are those written, or the run is refused."""
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    files[-1] = [(0.25, 'the 5" one', 0.5), *files[-1]]  # shows the decimal mark and the escape
    if quoting == "never":  # such a writer can hold neither, and a quote is plain text to it
        delimiter, safe = "\t", str.maketrans("n\t\n", '"..')
        files = [[(x, note.translate(safe) + ".", y) for x, note, y in rows] for rows in files]

    def line(row):
        cells = [
            v or "" if isinstance(v, str | None) else format(v, "," * grouped).translate(marks)
            for v in (row[place] for place in order)
        ]
        return delimiter.join(spelled(cell, delimiter, quoting) for cell in cells + [""] * padding)

    folder = tmp_path_factory.mktemp("dialect")
    for number, rows in enumerate(files):
        lines = [line(row) for row in [("x", "note", "y"), *rows]]
        for place, comment in comments.items():
            lines.insert(place, comment)
        written(folder, compress(end.join([title, *lines]).encode(encoding)), f"{number}.csv")

    rows = [row for own in files for row in own]
    try:
        with small_pieces(chunk=61, split=157, record=150):
            core = dcoreset.reduce(folder, target="y", features="x", keep="note", size=99)
    except dcoreset.InputError as error:
        event("refused")
        assert "--quote" in str(error)
        assert any("\n" in note for _, note, _ in rows)
        return
    assert core.info()["rows"] + core.info()["rows_dropped"] == len(rows)
    found = core.to_pandas()[["x", "note", "y"]].to_numpy().tolist()
    assert found == [list(row) for row in rows if row[0] is not None]

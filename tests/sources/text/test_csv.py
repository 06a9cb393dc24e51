import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest

import dcoreset
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from tests.support.reading import read, written

CLEAN = "größe,g,y\n1.5,é,2\n-1234.25,b,3\n4,é,5000\n"
EXPECTED = {"größe": [1.5, -1234.25, 4], "g": ["é", "b", "é"], "y": [2, 3, 5000]}


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return stream.getvalue()


UNTIDY = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'größe,g,y\n"1,5",é,2\n"-1234,25",b,3\n4,é,5000\n',
    "thousands": CLEAN.replace("-1234.25", '"-1,234.25"').replace("5000", '"5,000"'),
    "thousands in dots": "größe;g;y\n1,5;é;2\n-1.234,25;b;3\n4;é;5.000\n",
    "thousands in spaces": CLEAN.replace("1234", "1\u00a0234").replace("5000", "5'000"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Sales, 2024\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "title as wide as the table": "Sales, north, draft\n\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n" + CLEAN.replace("2\n", "2\n\n,,\n  \n") + ",,\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "empty columns in the header": CLEAN.replace("y\n", "y,,\n"),
    "empty columns in the rows": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "spaces before quotes": CLEAN.replace(",é,", ', "é",'),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "row index": ",größe,g,y\n0,1.5,é,2\n1,-1234.25,b,3\n2,4,é,5000\n",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped("table.csv"),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_reads_like_a_clean_one(tmp_path, form):
    path = written(tmp_path, UNTIDY[form], "TABLE.DAT")
    assert read(path, categorical="g", missing="error").to_dict("list") == EXPECTED


def test_every_engine_reads_alike(engine, tmp_path):
    for number, contents in enumerate(UNTIDY.values()):
        written(tmp_path, contents, f"{number:02}.txt")
    found = read(tmp_path, categorical="g", engine=engine).to_dict("list")
    assert found == {name: values * len(UNTIDY) for name, values in EXPECTED.items()}


def test_the_summary_says_what_was_guessed(cli, tmp_path):
    path = written(tmp_path, ("Title\n" + UNTIDY["decimal commas"]).encode("cp1252"))
    notes = cli("fit", path, "--target", "y").err
    assert "--encoding cp1252" in notes
    assert "--delimiter ';' --skip-rows 1 --decimal ','" in notes


@pytest.mark.parametrize(
    ("contents", "options", "x"),
    [
        ("x;y\n1.234;1\n2.500;2\n", {"decimal": "."}, [1.234, 2.5]),
        ("x;y\n1.234;1\n2.500;2\n", {"thousands": "."}, [1234, 2500]),
        ("x;y\n1,234;1\n2,500;2\n", {"decimal": ","}, [1.234, 2.5]),
        ("x:y\n1:1\n2:2\n", {"delimiter": ":"}, [1, 2]),
        ("a,b\nx,y\n1,1\n2,2\n", {"skip_rows": 1}, [1, 2]),
        ("x,y,名\n1,1,表\n2,2,a\n".encode("shift-jis"), {"encoding": "shift-jis"}, [1, 2]),
        ("x,y\n-200,1\n-200.0,1\nnone,1\n2,2\n", {"na_values": "-200,none"}, [2]),
        ("x,y\n,1\nNA,1\nNaN,1\nnull,1\n?,1\n#N/A,1\n NA ,1\n7,1\n", {}, [7]),
    ],
)
def test_options_and_missing_values(tmp_path, contents, options, x):
    assert read(written(tmp_path, contents), **options).x.tolist() == x


def test_no_header(tmp_path):
    rows = read(written(tmp_path, "1.5,2\n3,4\n"), target="2", header=False)
    assert rows.to_dict("list") == {"column1": [1.5, 3], "column2": [2, 4]}


def test_levels_and_carried_columns_stay_as_written(tmp_path):
    path = written(
        tmp_path, "zone,code,month,id,y\nNA,007,10,01,1\nEU,7,9.0,1,2\n,7,9,2,3\nEU,7,NA,3,3\n"
    )
    options = {"features": "zone", "categorical": "code,month", "keep": "id"}
    assert read(path, **options).to_numpy().tolist() == [
        ["NA", "007", 10, "01", 1],
        ["EU", "7", 9, "1", 2],
    ]
    assert list(dcoreset.fit(path, target="y", **options).coef) == ["zone=NA", "code=7", "month=10"]


def test_codes_that_look_like_missing_markers_are_levels(tmp_path):
    path = written(tmp_path, "g,y\nNAN,1\nNA,2\nNaN,3\nSYD,4\nAKL,5\n")
    assert read(path, features="g").g.tolist() == ["NAN", "NA", "SYD", "AKL"]


def test_dates_and_booleans(tmp_path):
    path = written(
        tmp_path,
        "d,t,b,y\n1970-01-02,1970-01-01 00:01:00,True,1\n1970-01-05,1970-01-01T00:00:00,false,7\n",
    )
    slopes = [dcoreset.fit(path, target="y", features=name).coef[name] for name in "dtb"]
    assert slopes == pytest.approx([2, -0.1, -6])


@pytest.mark.parametrize(("delimiter", "late"), [(",", "1.5"), (";", "1,5")])
def test_a_late_fraction_a_late_blank_and_a_late_accent(tmp_path, delimiter, late):
    lines = ["x|g|y", *["1|a|2"] * 100_000, f"{late}|é|3", "|a|4"]
    rows = read(
        written(tmp_path, "\n".join(lines).replace("|", delimiter).encode("cp1252")), features="x,g"
    )
    assert len(rows) == 100_001
    assert rows.iloc[-1].tolist() == [1.5, "é", 3]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_quoted_line_ends_across_chunks_and_splits(tmp_path, budgets, end):
    budgets(text_split_bytes=1009, text_chunk_bytes=311, text_record_bytes=100)
    notes = {
        '"a\n9,b,9\nc"': "a\n9,b,9\nc",
        '5" disk': '5" disk',
        '"say ""hi"",\nok"': 'say "hi",\nok',
        "plain": "plain",
    }
    chosen = np.random.default_rng(0).choice(list(notes), 3000)
    path = written(
        tmp_path, end.join(["x,note,y", *(f"{i},{note},1" for i, note in enumerate(chosen))])
    )
    assert len(open_data(path, ReadOptions()).source.splits) > 30
    rows = read(path, keep="note")
    assert rows.x.tolist() == list(range(3000))
    assert rows.note.tolist() == [notes[note] for note in chosen]


LONG = "x,y\n" + "1,2\n" * 60_000
REFUSED = {
    "a stray letter": ("x,y\n1,2\n12x,3\n4,5\n", r"row 2 \(line 3\).*'x' holds '12x'.*--na-values"),
    "a late one": (LONG + "\n12x,3\n", r"row 60001 \(line 60003\).*'x' holds '12x'"),
    "money": ("x,y\n$5,2\n$6,3\n", r"row 1.*'x' holds '\$5'"),
    "infinity": ("x,y\r\n1,2\r\n-inf,3\r\n", r"row 2 \(line 3\).*'x' holds an infinite value"),
    "overflow": ("x,y\n1,2\n1e999,3\n", "row 2.*infinite"),
    "doubtful comma": ('x,y\n"1,234",2\n', "row 1.*'x' holds '1,234'.*--decimal"),
    "doubtful dot": ("x;y\n1.234;2\n", "row 1.*'x' holds '1.234'.*--decimal"),
    "mixed marks": ("x;y\n1.5;2\n2.5;2\n1,5;3\n", "row 3.*'x' holds '1,5'.*--decimal"),
    "a name twice": ("x,x,y\n1,2,3\n", "'x' twice"),
    "a short row": ("x,y,z\n1,2,3\n4,5\n6,7,8\n", r"row 2 \(line 3\).*ragged.*2 fields, not 3"),
    "a long row": (LONG + "4,5,6\n", "row 60001.*ragged"),
    "a value in an empty column": ("x,y,\n1,2,\n3,4,\n5,6,7\n8,9,\n", "row 3.*ragged"),
    "a short header": ("x,y\n1,2,3\n4,5,6\n7,8,9\n", "row 1.*ragged"),
    "no header": ("1.5,2\n3,4\n", "--no-header"),
    "only a header": ("x,y\n", "has no rows"),
    "nothing": ("", "has no rows"),
    "no complete row": ("x,y\n1,\n2,\n", "no rows.*'y' is missing in 2"),
    "an open quote": ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "quote that never closes"),
    "a huge line": (b"x,y,z\n1,2,a\n3,4," + b"b" * (20 << 20) + b"\n", "limit of 1 MiB"),
    "cut-off gzip": (gzip.compress(LONG.encode())[:-20], "cut off or damaged"),
    "cut-off zip": (zipped("a.csv")[:-30], "cut off or damaged"),
    "two files in a zip": (zipped("a.csv", "b.csv"), "holds 2 files"),
    "two encodings": ("x,y,é\n".encode() + b"1,2,a\n" * 50_000 + b"1,2,\xe9\n", "--encoding"),
    "a stray byte": ("x,y,é\n1,2,é\n".encode() + b"1,2,\xe9\n", "--encoding"),
    "not a table": (bytes(range(256)), "not a table"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_broken_file_is_refused_by_name(tmp_path, fault):
    contents, message = REFUSED[fault]
    with pytest.raises(dcoreset.InputError, match=message) as caught:
        read(written(tmp_path, contents))
    assert "table.csv" in str(caught.value)


def test_a_fault_in_a_later_split_has_its_row_in_the_file(tmp_path, budgets):
    budgets(text_split_bytes=50_000)
    with pytest.raises(dcoreset.InputError, match=r"row 60001 \(line 60004\)"):
        read(written(tmp_path, "Title\n\n" + LONG + "inf,1\n"))


@pytest.mark.parametrize(
    "codec", ["hex", "base64", "rot13", "zlib", "punycode", "undefined", "u8\0"]
)
def test_a_codec_that_is_no_text_encoding(tmp_path, codec):
    with pytest.raises(dcoreset.InputError, match="--encoding takes a text encoding"):
        read(written(tmp_path, CLEAN), encoding=codec)


@pytest.mark.parametrize("name", ["ORCID", "PAR1", "ARROW1"])
def test_a_header_that_starts_like_a_binary_format(tmp_path, name):
    assert read(written(tmp_path, f"{name},y\n1,2\n", "table"))[name].tolist() == [1]

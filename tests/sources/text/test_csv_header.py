import numpy as np
import pytest

import dcoreset
from tests.support.reading import notes, read, small_pieces, written

ROWS = "1.5,2\n3,4\n5,7\n"
SAME = {
    "comments on top": '# made by "hand\n#\n# a, b\nx,y\n' + ROWS,
    "more comments than rows": "#one\n#two, too\n#3\n#four\n#five\nx,y\n" + ROWS,
    "comments among the rows": 'x,y\n# units, "m\n1.5,2\n#gap\n3,4\n# x,y\n5,7\n# end',
    "a commented header": "# Survey, 2024\n# x,y\n" + ROWS,
    "a commented header, then a rule": "# x y\n# --------\n" + ROWS,
    "a commented header under a title": "Survey\n# x,y\n" + ROWS,
    "per cent signs": "% made by hand\n% x y\n" + ROWS.replace(",", " "),
    "row names": '"x" "y"\n"1" 1.5 2\n"5" 3 4\n"Fiat 128" 5 7\n',
    "row names that hold commas": '"x" "y"\n"Ito, K" 1.5 2\n"Roe, \\"J\\"" 3 4\n"Wu, A" 5 7\n',
    "row names after commas": '"x","y"\n"a",1.5,2\n"b",3,4\n"c",5,7\n',
    "bare row names": "x\ty\nTP53\t1.5\t2\nEGFR\t3\t4\nKRAS\t5\t7\n",
    "counted rows": "x y\n1 1.5 2\n2 3 4\n3 5 7\n",
}


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("form", SAME)
def test_the_header_is_found(tmp_path, form, end):
    rows = read(written(tmp_path, SAME[form].replace("\n", end)), missing="error")
    assert rows.to_dict("list") == {"x": [1.5, 3, 5], "y": [2, 4, 7]}


@pytest.mark.parametrize("delimiter", " ,\t")
def test_what_numpy_saves(tmp_path, delimiter):
    matrix = np.random.default_rng(0).normal(size=(200, 3))
    header = "A run\n" + delimiter.join("aby")
    np.savetxt(path := tmp_path / "t.txt", matrix, delimiter=delimiter, header=header, footer="a b")
    with small_pieces():
        np.testing.assert_array_equal(read(path)[["a", "b", "y"]], matrix)
        np.testing.assert_array_equal(read(path, "3", header=False), matrix)


@pytest.mark.parametrize("name", ["#id", "#", "# of rooms", "% paid"])
def test_a_name_or_a_row_that_starts_like_a_comment(tmp_path, name):
    cells = ["#ff0000", "# 1 seller", "#N/A", "%", "plain"]
    path = written(tmp_path, f"{name},y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert read(path, keep=name)[name].tolist() == cells


def test_the_comment_mark_as_an_option(tmp_path):
    path = written(tmp_path, ";a\ng,y\n#b,1\n;c,2\nd,3\n")
    assert read(path, comment=";").y.tolist() == [1, 3]
    assert read(path, comment="#").y.tolist() == [2, 3]
    with pytest.raises(dcoreset.InputError, match=r"row 2 \(line 3\).*ragged"):
        read(written(tmp_path, "x,y\n1,2\n# end\n3,4\n"), comment="none")


def test_a_fault_below_comments_has_its_line(tmp_path):
    with pytest.raises(dcoreset.InputError, match=r"row 2 \(line 5\)"):
        read(written(tmp_path, "# a\n# x,y\n1,2\n# b\n12x,3\n4,5\n"))


@pytest.mark.parametrize("vertex", ["{}", "v{}"])
def test_an_edge_list_with_a_commented_header(tmp_path, vertex):
    arcs = "".join(f"{vertex.format(i)}\t{vertex.format((i + 1) % 30)}\n" for i in range(30))
    path = written(tmp_path, "# A ring\n# Nodes: 30 Edges: 30\n# From\tTo\n" + arcs)
    assert len(dcoreset.sparsify_graph(path, source="From", destination="To", size=99)) == 30


@pytest.mark.parametrize(
    "top",
    [
        '"Source","Survey",\n\n"Updated","2018-02-22",\n\n"Country","1960","1961",\n',
        "Output by year\nCountry,1960,1961\n",
        "Source,Survey\nCountry,1961,1960\n",
        "Output,by,year\n\nCountry,1960,1961\n",
        "Output\n,1960,1961\n",
    ],
)
def test_a_header_of_years_under_titles(tmp_path, top):
    path = written(tmp_path, top + "".join(f"C{i},{i},{i}\n" for i in range(30)))
    assert read(path, "1961", features="1960")["1960"].tolist() == list(range(30))
    assert "looks like data" not in notes(path, "1961")


@pytest.mark.parametrize(
    ("contents", "target", "is_data"),
    [
        ("0\t1\n1\t2\n2\t0\n", "1", True),
        ("ann,bob,2.5\nbob,cy,1\ncy,ann,3\n", "2.5", True),
        ("0,1\n0.5,2.5\n1.5,3.5\n", "1", False),
        ("2019,2020\n5,6\n7,9\n", "2020", False),
    ],
)
def test_a_header_that_looks_like_data(tmp_path, contents, target, is_data):
    assert ("--no-header" in notes(written(tmp_path, contents), target)) == is_data


def test_an_edge_list_of_names_with_no_header(tmp_path):
    path = written(tmp_path, "ann bob\nbob cy\ncy ann\n")
    kept = dcoreset.sparsify_graph(path, source="ann", destination="bob", size=9)
    assert any("--no-header" in note for note in kept.notes)
    with pytest.raises(dcoreset.InputError, match="looks like data"):
        dcoreset.sparsify_graph(path, source="1", destination="2", size=9)


@pytest.mark.parametrize("rows", [20, 2000])
@pytest.mark.parametrize(
    ("label", "scale", "is_totals"),
    [("Total", 1, True), ("GRAND TOTAL:", 1, True), ("", 1, True), ("", 0.001, False)],
)
def test_a_last_row_of_totals(tmp_path, rows, label, scale, is_totals):
    last = f"{label},{scale * sum(range(rows))},{scale * 3 * rows}\n,,\n\n"
    path = written(tmp_path, "name,x,y\n" + "".join(f"n{i},{i},3\n" for i in range(rows)) + last)
    with small_pieces():
        assert ("looks like totals" in notes(path)) == is_totals

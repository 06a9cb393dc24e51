import pytest

import dcoreset
from tests.support.reading import notes, read, small_pieces, written

ROWS = 400


def table(awkward, delimiter=",", last=False):
    """The column x counts the rows. `awkward` has the note of some of them, as it is written."""
    order = (0, 2, 1) if last else (0, 1, 2)
    rows = [("x", "note", "y"), *((str(i), awkward.get(i, "plain"), "1") for i in range(ROWS))]
    return "".join(delimiter.join(row[place] for place in order) + "\n" for row in rows)


def check(path, expected, **options):
    with small_pieces():
        rows = read(path, keep="note", **options)
    assert rows.x.tolist() == list(range(ROWS))
    assert rows.note.tolist() == [expected.get(i, "plain") for i in range(ROWS)]


PLACES = [0, 150, *range(250, 350, 9), ROWS - 5]
ESCAPED = {
    '"one\\"\nmore"': 'one"\nmore',
    r'"TV 40\""': 'TV 40"',
    r'"5\" pipe, steel"': '5" pipe, steel',
    r'"\"\\"': '"\\',
    '"two\nlines\\""': 'two\nlines"',
    "C:\\": "C:\\",
}
DOUBLED = {'"C:\\"': "C:\\", r'"a\""b"': r"a\"b", r'"\\host, share"': r"\\host, share", '""': ""}
STRAY = {cell: cell for cell in ('"Best', 'of 12"', '"Weird" Al', '"', '"open')}


@pytest.mark.slow
@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    ("cells", "delimiter"), [(ESCAPED, ","), (DOUBLED, ","), (STRAY, "\t"), (STRAY, "|")]
)
def test_awkward_quotes_lose_nothing_wherever_they_are(tmp_path, cells, delimiter, last):
    for place in PLACES:
        path = written(tmp_path, table(dict(enumerate(cells, place)), delimiter, last))
        check(path, dict(enumerate(cells.values(), place)))


@pytest.mark.parametrize("last", [False, True])
def test_stray_quotes_that_pair_up_far_apart(tmp_path, last):
    cells = {i: '"open' if i % 14 else 'close"' for i in range(0, ROWS, 7)}
    check(written(tmp_path, table(cells, "\t", last)), cells)


def test_two_stray_quotes_in_one_line(tmp_path):
    rows = read(written(tmp_path, 'a\tb\ty\np\tq\t1\n"r\ts"\t2\np\tq\t3\n'), keep="a,b")
    assert rows.iloc[1].tolist() == ['"r', 's"', 2]


@pytest.mark.parametrize("place", [3, 300])
def test_quotes_that_would_join_whole_rows_need_an_option(tmp_path, place):
    cells = {place: '"open', place + 4: 'close"'}
    path = written(tmp_path, table(cells))
    with pytest.raises(dcoreset.InputError, match=f"near '{place},\"open.*--quote none"):
        check(path, cells)
    check(path, cells, quote="none")
    with small_pieces():
        assert len(read(path, quote='"')) == ROWS - 4


def test_an_address_with_as_many_commas_as_a_row(tmp_path):
    address = "12 Main St\nSpringfield, IL, 62701"
    path = written(tmp_path, table(dict.fromkeys(range(ROWS), f'"{address}"'), last=True))
    check(path, dict.fromkeys(range(ROWS), address))
    assert "quotes join lines" in notes(path)
    assert not notes(written(tmp_path, table({3: '"a, b"'})), features=[])


@pytest.mark.parametrize(
    ("cell", "options", "value"),
    [
        ("'it''s, 5\"'", {"quote": "'"}, "it's, 5\""),
        ("'it\\'s\nso'", {"quote": "'"}, "it's\nso"),
        ('"a^", ^^"', {"escape": "^"}, 'a", ^'),
        ('"a\\\\, b"', {"escape": "\\"}, "a\\, b"),
        ('"a\\\\, b"', {"escape": "none"}, "a\\\\, b"),
        ('"a""b"', {"escape": '"'}, 'a"b'),
        ('"a"', {"quote": "none"}, '"a"'),
        ("a\\, b\\\nc", {"quote": "none", "escape": "\\"}, "a, b\nc"),
    ],
)
def test_the_quote_and_the_escape_as_options(tmp_path, cell, options, value):
    some = range(1, ROWS, 3)
    check(
        written(tmp_path, table(dict.fromkeys(some, cell))), dict.fromkeys(some, value), **options
    )


@pytest.mark.parametrize("options", [{"quote": "ab"}, {"escape": "é"}, {"comment": '"'}])
def test_a_mark_is_one_character_of_its_own(tmp_path, options):
    with pytest.raises(dcoreset.InputError, match=r"one ASCII character|must differ"):
        read(written(tmp_path, table({})), **options)


def test_one_file_shows_the_escape_of_all(tmp_path, cli):
    written(tmp_path, 'g,y\n"a\\\\, b",1\n', "1.csv")
    written(tmp_path, 'g,y\n"a\\\\, b",2\n"5\\"",3\n', "2.csv")
    assert read(tmp_path, features="g").g.tolist() == ["a\\, b", "a\\, b", '5"']
    assert "guessed --escape '\\'" in cli("fit", tmp_path, "--target", "y").err
    given = cli("fit", tmp_path, "--target", "y", "--quote", '"', "--escape", "\\", "--json")
    assert given.result["rows"] == 3


def test_lines_joined_late_in_a_file_are_noted(engine, tmp_path):
    path = written(tmp_path, table({ROWS - 9: '"two\nlines"'}), "day=1/t.csv")
    with small_pieces(split=1 << 20):
        assert notes(tmp_path, engine=engine).count("quotes join lines") == 1
        model = dcoreset.fit(path, target="y")
        for result in (model, dcoreset.evaluate(model, path)):
            assert any("quotes join lines" in note for note in result.notes)

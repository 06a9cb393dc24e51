import datetime as dt
import gzip
import json

import pyarrow.parquet as pq
import pytest

import dcoreset
from dcoreset.options import FitOptions
from dcoreset.sources import open_data
from tests.support.reading import notes, read, small_pieces, written


def column(cells, delimiter=","):
    return f"x{delimiter}y\n" + "".join(f"{cell}{delimiter}1\n" for cell in cells)


@pytest.mark.parametrize("delimiter", "\t;")
def test_one_file_shows_the_decimal_mark_of_all(tmp_path, delimiter):
    written(tmp_path, column(["1.200", "900"], delimiter), "1.csv")
    written(tmp_path, column(["2,5"], delimiter), "2.csv")
    assert read(tmp_path).x.tolist() == [1200, 900, 2.5]
    written(tmp_path, column(["2.5"], delimiter), "3.csv")
    with pytest.raises(dcoreset.InputError, match=r"1\.csv, row 1.*--decimal"):
        read(tmp_path)


def test_a_decimal_comma_that_shows_late(tmp_path):
    with small_pieces():
        path = written(tmp_path, column(["1.200"] * 900 + ["2,5"], "\t"))
        assert read(path).x.tolist() == [1200] * 900 + [2.5]
        path = written(tmp_path, column(["7"] * 500 + ["1.200"] + ["7"] * 500 + ["2,5"], "\t"))
        with pytest.raises(dcoreset.InputError, match=r"row 1002.*--decimal"):
            read(path)
    assert "--decimal '.'" in notes(written(tmp_path, column(["1.200"], "\t")))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_column_that_starts_blank(tmp_path, pack):
    def rows(cells, **options):
        with small_pieces():
            return read(written(tmp_path, pack(column(cells).encode())), **options)

    assert list(rows([""] * 900 + ["refund"])) == ["y"]
    assert list(rows(["7"] + [""] * 900 + ["refund"] * 3)) == ["y"]
    assert list(rows([""] * 900)) == ["y"]
    assert rows([""] * 900 + ["refund"], features="x").x.tolist() == ["refund"]
    assert rows([""] * 900 + ["1.5"]).x.tolist() == [1.5]
    assert rows([""] * 900 + ["true"]).x.tolist() == [True]


def test_the_first_lines_are_enough_for_the_columns_in_use(tmp_path):
    """Had it read on, it would have found a number in the blank column."""
    path = written(tmp_path, "x,g,blank,y\n" + "1,a,,2\n" * 400 + "1,a,3,2\n" * 500)
    with small_pieces():
        source = open_data(path, FitOptions(target="y", features="x,g")).source
    assert [str(kind) for kind in source.schema.types] == ["int64", "string", "null", "int64"]


def test_a_file_of_odd_numbers_among_files_of_text(tmp_path):
    written(tmp_path, column(["7"]), "1.csv")
    written(tmp_path, column("ABC"), "2.csv")
    assert list(read(tmp_path)) == ["y"]
    assert read(tmp_path, features="x").x.tolist() == list("7ABC")


@pytest.mark.parametrize("values", ["A7", "123456X"])
def test_a_folder_key_is_a_number_only_if_all_its_values_are(tmp_path, values):
    for value in values:
        written(tmp_path, "y\n1\n", f"g={value}/t.csv")
    assert list(read(tmp_path)) == ["y"]
    assert read(tmp_path, features="g").g.tolist() == sorted(values)
    numbers = read(tmp_path, na_values={"g": ["A", "X"]}).g.tolist()
    assert numbers == [int(value) for value in values if value.isdigit()]


@pytest.mark.parametrize("gap", ["..", ":", "-", "n.a."])
def test_numbers_among_gaps_are_not_levels(tmp_path, gap):
    path = written(tmp_path, column(gap if i % 3 else i + 0.5 for i in range(60)))
    with pytest.raises(dcoreset.InputError, match=f"'x' holds numbers among '{gap}'.*--na-values"):
        read(path, features="x")
    assert "--na-values" in notes(path)
    assert read(path, na_values=gap).x.tolist() == [i + 0.5 for i in range(0, 60, 3)]
    assert len(read(path, categorical="x")) == 60


def test_numbers_that_follow_many_gaps(tmp_path):
    with small_pieces(), pytest.raises(dcoreset.InputError, match="--na-values"):
        read(written(tmp_path, column([".."] * 900 + ["1.5"])), features="x")


def json_lines(objects):
    return "".join(json.dumps(item) + "\n" for item in objects)


@pytest.mark.parametrize("early", [{}, {"x": None}, {"m": {"x": [1, {"x": 2}]}, "s": '"x": 1'}])
def test_a_json_key_that_appears_late(tmp_path, early):
    objects = [{"y": 1, **early}] * 500 + [{"y": 2, "x": 2.5}, {"y": 3, "g": "a"}]
    path = written(tmp_path, json_lines(objects))
    with small_pieces():
        assert read(path).to_dict("list") == {"y": [2], "x": [2.5]}
        assert read(path, features="G").g.tolist() == ["a"]


def test_a_json_file_that_lacks_a_key_has_it_missing(tmp_path):
    written(tmp_path, json_lines([{"y": 1}]), "1.json")
    written(tmp_path, json_lines([{"y": 2, "x": 3}]), "2.json")
    model = dcoreset.fit(tmp_path, target="y", intercept=False)
    assert (model.rows, model.rows_dropped, model.coef) == (1, 1, {"x": pytest.approx(2 / 3)})


def test_a_field_of_a_json_object(tmp_path):
    objects = [{}, {"m": {"a": 2, "n": {"g": "p"}}, "k.b": 5, "y": 1}, {"m": None, "y": 2}]
    path = written(tmp_path, json_lines(objects))
    assert read(path, features="m.a,m.n.g,k.b").to_numpy().tolist() == [[5, 1, 2, "p"]]
    assert notes(path).splitlines() == [
        "not numeric, so left out of the features: 'm'",
        "rows left out: 2 of 3 (66.7%); 'k.b' is missing in 2, 'y' is missing in 1",
    ]


def test_json_under_a_comment_is_not_taken_for_csv(tmp_path):
    with pytest.raises(dcoreset.InputError, match=r"line 1.*not one JSON object"):
        read(written(tmp_path, "// export\n" + json_lines([{"x": 1, "y": 2}])))


DAY, MOMENT = dt.date(2024, 9, 13), dt.datetime(2024, 9, 13, 15, 4, 5)
IN_UTC = MOMENT.replace(tzinfo=dt.UTC)
SPELLINGS = {
    **dict.fromkeys(["2024/09/13", "2024.9.13", "13/09/2024", "9/13/2024", "13.9.2024"], DAY),
    **dict.fromkeys(["13 Sep 2024", "13-SEP-24", "13Sep2024", "Sept. 13th, 2024", "9/13/24"], DAY),
    **dict.fromkeys(["Friday, 13 September 2024", "2024-Sep-13", "2024年9月13日"], DAY),
    **dict.fromkeys(["9/13/2024 3:04:05 PM", "Fri Sep 13 15:04:05 2024"], MOMENT),
    **dict.fromkeys(["2024-09-13 15:04:05 UTC", "13/Sep/2024:10:04:05 -0500"], IN_UTC),
    "2024-09-13T15:04:05.1234567": MOMENT.replace(microsecond=123456),
    "2024/09/13 12:30 am": dt.datetime(2024, 9, 13, 0, 30),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_date_in_any_unambiguous_spelling(tmp_path, spelling):
    for contents in (column([f'"{spelling}"', ""]), json_lines([{"x": spelling, "y": 1}])):
        path = written(tmp_path, contents)
        assert read(path, features="x").x.tolist() == [SPELLINGS[spelling]]
        assert list(read(path)) == ["y"]


@pytest.mark.parametrize(
    ("order", "day"), [("dmy", (2003, 2, 1)), ("mdy", (2003, 1, 2)), ("ymd", (2001, 2, 3))]
)
def test_an_ambiguous_date_needs_its_order(tmp_path, order, day):
    path = written(tmp_path, column(["01/02/03"]))
    with pytest.raises(dcoreset.InputError, match=r"row 1.*'01/02/03'.*--date-order"):
        read(path, features="x")
    assert read(path, features="x", date_order=order).x.tolist() == [dt.date(*day)]


def test_one_date_anywhere_shows_the_order_of_all(tmp_path):
    written(tmp_path, column(["01/02/2024"]), "1.csv")
    written(tmp_path, column(["01/02/2024"] * 900 + ["13/02/2024"]), "2.csv")
    with small_pieces():
        assert set(read(tmp_path, features="x").x) == {dt.date(2024, 2, 1), dt.date(2024, 2, 13)}
        assert "--date-order dmy" in notes(tmp_path, features="x")
    with pytest.raises(dcoreset.InputError, match=r"row 901.*no date in the order mdy"):
        read(tmp_path, features="x", date_order="mdy")


@pytest.mark.parametrize(("decimal", "thousands"), [".,", ",."])
def test_a_level_of_a_thousand_is_not_the_level_one(tmp_path, decimal, thousands):
    cells = ["1", f"1{decimal}0", f"1{decimal}000", f"1{thousands}000"]
    path = written(tmp_path, column(cells, ";"))
    assert read(path, categorical="x").x.tolist() == ["1", "1", "1", cells[3]]
    assert len(read(path, categorical="x", where="x > 500", decimal=decimal)) == 1


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_decimal_comma_is_only_for_json_strings(tmp_path, decimal):
    lines = [{"x": x, "y": 1.234} for x in ("1,5", 1.234, "2,5", 3)]
    path = written(tmp_path, "\n".join(map(json.dumps, lines)))
    assert read(path, decimal=decimal).to_dict("list") == {
        "x": [1.5, 1.234, 2.5, 3],
        "y": [1.234] * 4,
    }


def test_a_json_field_that_is_nested_in_only_some_lines(tmp_path):
    path = written(tmp_path, '{"m": {"a": 1}, "y": 1}\n{"m.a": 2, "y": 2}\n')
    assert read(path, features="m.a")["m.a"].tolist() == [1, 2]


@pytest.mark.parametrize("role", ["keep", "categorical"])
@pytest.mark.parametrize(
    ("cells", "where", "options"),
    [
        (["1.125", "2.250"], "x > 2", {}),
        (['"1,125"', '"2,250"'], "x > 2000", {"thousands": ","}),
        (["01/02/2024", "13/02/2024"], "x > '2024-02-01'", {}),
    ],
)
def test_a_filter_reads_text_as_its_file_writes_it(tmp_path, role, cells, where, options):
    path = written(tmp_path, f"x,y\n{cells[0]},1\n{cells[1]},2\n")
    assert read(path, where=where, **{role: "x"}, **options).y.tolist() == [2]


def test_a_filter_does_not_choose_between_the_marks_of_two_files(tmp_path):
    written(tmp_path, "x;y\n1.125;1\n2.5;2\n", "1.csv")
    written(tmp_path, "x;y\n1.125;3\n2,5;4\n", "2.csv")
    assert read(tmp_path, where="x > 100", keep="x").y.tolist() == [3]


@pytest.mark.parametrize("role", ["keep", "categorical"])
def test_a_coreset_does_not_take_a_thousands_dot_for_a_decimal_one(tmp_path, role):
    path = written(tmp_path, "x;z;y\n1.125;0,5;1\n2.375;1,5;2\n1.125;2,5;4\n900;1;3\n")
    features = "z" if role == "keep" else "z,x"
    core = dcoreset.reduce(path, target="y", features=features, **{role: "x"})
    assert core.to_arrow()["x"].to_pylist() == ["1.125", "2.375", "1.125", "900"]


@pytest.mark.parametrize("first_rows", [0, 30_000])
def test_predictions_keep_a_number_with_a_thousands_dot(tmp_path, first_rows):
    path = written(tmp_path, "x;z;y\n" + "9;0,5;1\n" * first_rows + "1.125;0,5;1\n900;1;3\n")
    model = dcoreset.fit(path, target="y", features="z")
    dcoreset.predict(model, path, tmp_path / "out", keep="x")
    assert pq.read_table(tmp_path / "out")["x"].to_pylist()[-2:] == [1125, 900]


@pytest.mark.parametrize(
    ("cells", "feature", "values", "options"),
    [
        (["01/02/2024", "03/02/2024"], "day(x)", [1, 3], {"date_order": "dmy"}),
        (["01/02/2024", "13/02/2024"], "day(x)", [1, 13], {}),
        (["1.125", "2.375"], "x+0", [1.125, 2.375], {}),
        (["1.125", "2.375"], "x+0", [1125, 2375], {"decimal": ","}),
    ],
)
def test_an_expression_reads_a_category_as_its_file_writes_it(
    tmp_path, cells, feature, values, options
):
    path = written(tmp_path, column(cells * 2, "\t"))
    roles = {"target": "y", "features": feature, "categorical": "x"}
    core = dcoreset.reduce(path, **roles, **options)
    assert core.to_arrow()[feature].to_pylist() == values * 2
    core.solve().save(model := tmp_path / "model.json")
    assert dcoreset.evaluate(model, path, **options).rows == 4
    assert dcoreset.predict(model, path, tmp_path / "out", **options).rows_missing == 0


def test_a_model_reads_a_category_as_the_new_file_writes_it(tmp_path):
    rows = "x,y\n01/02/2024,1\n02/01/2024,2\n"
    roles = {"target": "y", "features": "x", "categorical": "x", "by": "day(x)"}
    models = dcoreset.fit(written(tmp_path, rows, "1.csv"), **roles, date_order="dmy")
    assert {day: model.intercept for day, model in models.items()} == {1: 1, 2: 2}
    assert dcoreset.evaluate(models, tmp_path / "1.csv", date_order="dmy")[2].total_loss == 0
    later = written(tmp_path, rows + "13/01/2024,3\n", "2.csv")
    with pytest.warns(dcoreset.ResultWarning, match="unseen level"):
        assert models.predict(later, unseen="missing")[:2].tolist() == [1, 2]
    with pytest.raises(dcoreset.InputError, match="ambiguous date"):
        models.predict(tmp_path / "1.csv")

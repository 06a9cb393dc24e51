"""A level is a value: the same in any type, unit or file that holds it."""

import datetime as dt
import decimal
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

import dcoreset
from dcoreset.table.levels import Labels, Levels

ROWS = 120
CATEGORY = {"target": "y", "features": "x,c", "categorical": "c"}
GROUPS = {"target": "y", "features": "x", "by": "c"}


def table(column, seed=0):
    """Each level has its own effect: that of its place among the values, which take turns."""
    x, noise = np.random.default_rng(seed).normal(size=(2, ROWS))
    turn = np.arange(ROWS) % len(column)
    column = column if isinstance(column, pa.Array) else pa.array(column)
    return pa.table({"x": x, "y": x + turn**2 + noise / 10, "c": column.take(turn)})


def least_squares(data, count):
    design = np.column_stack([data["x"], np.eye(count)[np.arange(ROWS) % count]])
    return design @ np.linalg.lstsq(design, np.array(data["y"]), rcond=None)[0]


def drawn(kind, random):
    """Some distinct values, and the other Arrow types that hold them."""
    some = random.choice(np.arange(-400, 400), 4, replace=False).tolist()
    start = dt.datetime(2024, 3, 1)
    units = ("s", "ms", "ns")
    return {
        "booleans": ([True, False], []),
        "integers": (some, [pa.int16(), pa.float32(), pa.float64(), pa.decimal128(22, 2)]),
        "fractions": ([n / 8 + 1 / 64 for n in some], [pa.float32(), pa.decimal128(12, 8)]),
        "tiny numbers": ([float(f"{n}e-9") for n in some], []),
        "dates": (
            [(start + dt.timedelta(n)).date() for n in some],
            [pa.date64(), *map(pa.timestamp, units)],
        ),
        "times": (
            [start + dt.timedelta(seconds=4001 * n) for n in some],
            [*map(pa.timestamp, units), pa.timestamp("us", "UTC")],
        ),
        "instants": (
            [start.replace(tzinfo=dt.UTC) + dt.timedelta(seconds=4001 * n) for n in some],
            [pa.timestamp("ns", "Asia/Kolkata"), pa.timestamp("s", "America/New_York")],
        ),
        "text": (
            [f"{word}{n}" for word, n in zip(["é", "a:b", "Z ", "\\"], some, strict=True)],
            [pa.large_string(), pa.dictionary(pa.int8(), pa.string())],
        ),
    }[kind]


def forms(data, types, folder):
    """The table in every format, and in every one of the types."""
    yield data
    yield data.to_pandas()
    for number, kind in enumerate(types):
        column = data["c"].dictionary_encode() if pa.types.is_dictionary(kind) else data["c"]
        pq.write_table(data.set_column(2, "c", column.cast(kind)), folder / f"{number}.parquet")
        yield folder / f"{number}.parquet"
    pa.csv.write_csv(data, folder / "arrow.csv")
    pa.feather.write_feather(data, folder / "t.feather")
    pa.orc.write_table(data, folder / "t.orc")
    data.to_pandas().to_csv(folder / "pandas.csv", index=False)
    data.to_pandas().to_csv(folder / "european.csv", index=False, sep=";", decimal=",")
    lines = (json.dumps(row, default=lambda time: time.isoformat()) for row in data.to_pylist())
    (folder / "t.jsonl").write_text("\n".join(lines))
    names = "arrow.csv", "t.feather", "t.orc", "pandas.csv", "european.csv", "t.jsonl"
    yield from (folder / name for name in names)


KINDS = ["booleans", "integers", "fractions", "tiny numbers", "dates", "times", "instants", "text"]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@pytest.mark.parametrize("kind", KINDS)
def test_every_format_and_unit_gives_the_same_levels_groups_and_predictions(kind, seed, tmp_path):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    values, types = drawn(kind, random)
    data = table(values, seed)
    each, expected = list(forms(data, types, tmp_path)), least_squares(data, len(values))
    by_group = dcoreset.fit(data, **GROUPS).predict(data)
    for fitted in each:
        dcoreset.fit(fitted, **CATEGORY).save(tmp_path / "model.json")
        dcoreset.fit(fitted, **GROUPS).save(tmp_path / "groups.json")
        model, groups = (dcoreset.load(tmp_path / n) for n in ("model.json", "groups.json"))
        assert len(model.coef) == len(groups) == len(values)
        assert [groups[value].rows for value in values] == [ROWS // len(values)] * len(values)
        for place in random.permutation(len(each))[: len(each) if seed else 3]:
            assert model.predict(each[place]) == pytest.approx(expected)
            assert groups.predict(each[place]) == pytest.approx(by_group)


@pytest.mark.parametrize("kind", KINDS)
def test_coresets_of_every_format_and_unit_merge_level_by_level(kind, tmp_path):
    values, types = drawn(kind, random := np.random.default_rng(KINDS.index(kind)))
    data = table(values)
    each = list(forms(data, types, tmp_path))
    each = [each[place] for place in random.permutation(len(each))]
    crossed = {**CATEGORY, "features": "c,x:c"}
    for roles, expected in (
        (CATEGORY, least_squares(data, len(values))),
        (crossed, dcoreset.fit(data, **GROUPS).predict(data)),
        (GROUPS, dcoreset.fit(data, **GROUPS).predict(data)),
    ):
        cores = [dcoreset.reduce(own, **roles, seed=seed) for seed, own in enumerate(each)]
        dcoreset.merge(cores, size=10**4).save(tmp_path / "core.parquet")
        core = dcoreset.load(tmp_path / "core.parquet")
        assert len(core.to_arrow()["c"].unique()) == len(values)
        assert core.solve().predict(data) == pytest.approx(expected)


def two_files(folder, first, second):
    for name, data in (first, second):
        (pq.write_table if name.endswith("parquet") else pa.csv.write_csv)(data, folder / name)
    return folder


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["True", "False", "True", "False"], ["true", "false", "TRUE", "FALSE"]),
        (
            ["31/01/2024", "1/2/2024", "31/01/2024", "01/02/2024"],
            ["31/1/2024", "01/02/2024", "31/1/2024", "1/2/2024"],
        ),
        (["0.00001", "2"] * 2, ["1e-05", "2.0"] * 2),
        ([dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 2)] * 2, ["2024-01-01", "2024-01-02"] * 2),
    ],
)
def test_one_rule_serves_categories_groups_clusters_and_folds(first, second, tmp_path, engine):
    name = "a.csv" if isinstance(first[0], str) else "a.parquet"
    mixed = two_files(tmp_path, (name, table(first)), ("b.csv", table(second, 1)))
    plain = pa.concat_tables([table(list("pqpq")), table(list("pqpq"), 1)])
    for roles, fact in (
        (CATEGORY, lambda model: model.objective),
        ({**CATEGORY, "loss": "absolute", "exact": True}, lambda model: model.objective),
        ({"features": "x", "cluster": "c"}, lambda model: model.standard_errors["x"]),
        (
            {"features": "x", "folds": "c", "penalty": "l2:auto"},
            lambda model: model.cross_validation["mean_loss"],
        ),
        (GROUPS, lambda groups: sorted(own.objective for own in groups.values())),
    ):
        roles = {"target": "y", **roles}
        found = fact(dcoreset.fit(mixed, **roles, engine=engine))
        assert found == pytest.approx(fact(dcoreset.fit(plain, **roles)))
    assert len(dcoreset.reduce(mixed, **CATEGORY, engine=engine).solve().coef) == 2


@pytest.mark.parametrize("names", [["1.1", "1.10", "1.2"], ["007", "7", "07"]])
def test_text_stays_text_where_a_number_would_lose_something(names, tmp_path):
    pa.csv.write_csv(data := table(names), path := tmp_path / "t.csv")
    assert dcoreset.fit(path, **CATEGORY).predict(path) == pytest.approx(least_squares(data, 3))
    core = dcoreset.reduce(path, **GROUPS)
    assert set(core.to_arrow()["c"].to_pylist()) == set(names)
    groups = core.solve()
    intercepts = [groups[name].intercept for name in names]
    assert intercepts == pytest.approx([0, 1, 4], abs=0.1)
    groups[names[1]].save(tmp_path / "one.json")
    assert list(dcoreset.load(tmp_path / "one.json")) == [names[1]]


def test_padded_text_matches_numbers_only_where_nothing_is_ambiguous(tmp_path):
    def csv(names):
        pa.csv.write_csv(table(names), path := tmp_path / f"{'_'.join(names)}.csv")
        return path

    padded, whole = csv(["01", "02"]), table([1, 2])
    for fitted, scored in ((padded, whole), (whole, padded)):
        model = dcoreset.fit(fitted, **CATEGORY)
        assert model.predict(scored) == pytest.approx(least_squares(whole, 2))
    for fitted, scored in (
        (csv(["1.1", "1.2"]), csv(["1.10", "1.2"])),
        (csv(["01", "001", "02"]), whole),
    ):
        with pytest.raises(dcoreset.InputError, match=r"row 1.*unseen level|line 2.*unseen level"):
            dcoreset.fit(fitted, **CATEGORY).predict(scored)
    cores = [dcoreset.reduce(own, **CATEGORY) for own in (table([1.1]), csv(["1.1", "1.10"]))]
    assert list(dcoreset.merge(cores).solve().coef) == ["x", "c=1.10"]


@pytest.mark.parametrize("spelled", [("1.5", '"1,200.75"'), ('"1,5"', '"1.200,75"')])
def test_thousands_may_be_separated(spelled, tmp_path):
    data = table([1.5, 1200.75])
    rows = (f"{x!r},{spelled[row % 2]}\n" for row, x in enumerate(data["x"].to_pylist()))
    (tmp_path / "t.csv").write_text("x,c\n" + "".join(rows))
    model = dcoreset.fit(data, **CATEGORY)
    assert model.predict(tmp_path / "t.csv") == pytest.approx(least_squares(data, 2))


def test_groups_stay_apart_when_an_expression_reads_their_column_as_numbers(tmp_path):
    pa.csv.write_csv(data := table(["1.1", "1.10"]), path := tmp_path / "t.csv")
    groups = dcoreset.reduce(path, target="y", features="x * c", by="c").solve()
    assert list(groups) == list(dcoreset.evaluate(groups, path)) == ["1.1", "1.10"]
    assert groups.predict(path) == pytest.approx(dcoreset.fit(data, **GROUPS).predict(data))


def test_coefficients_are_named_as_their_input_spells_the_level(tmp_path):
    data = table([True, False])
    data.to_pandas().to_csv(tmp_path / "t.csv", index=False)
    assert list(dcoreset.fit(data, **CATEGORY).coef) == ["x", "c=true"]
    assert list(dcoreset.fit(tmp_path / "t.csv", **CATEGORY).coef) == ["x", "c=True"]


@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.timestamp("ms"), pa.timestamp("us", "Asia/Tokyo")]
)
def test_a_grouped_coreset_keeps_its_dates(kind):
    data = table(pa.array([dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 2)]).cast(kind))
    cores = [dcoreset.reduce(data, **GROUPS, seed=seed) for seed in (0, 1)]
    for core in (cores[0], dcoreset.merge(cores)):
        assert core.to_arrow()["c"].unique().equals(data["c"].unique())


def test_an_update_in_another_unit_keeps_its_groups_and_baselines(tmp_path):
    days = pa.array([dt.datetime(2024, 1, n) for n in (2, 3, 1)])
    (folder := tmp_path / "in").mkdir()
    for unit, some in (("ns", days[:2]), ("ms", days)):
        data = table(some.cast(pa.timestamp(unit)))
        pq.write_table(data, folder / f"{unit}.parquet")
        groups = dcoreset.update(folder, tmp_path / "groups.parquet", **GROUPS)
        model = dcoreset.update(folder, tmp_path / "core.parquet", **CATEGORY).solve()
    assert len(groups) == len(model.coef) == 3
    assert not any("01-02" in name for name in model.coef)


def test_a_time_with_no_zone_is_not_taken_for_an_instant_on_another_clock():
    hours = pa.array([dt.datetime(2024, 1, 1, hour) for hour in range(6)])
    model = dcoreset.fit(table(hours), **CATEGORY)
    with pytest.raises(dcoreset.InputError, match="unseen level"):
        model.predict(table(hours.cast(pa.timestamp("us", "America/New_York"))))


def levels(column):
    return Labels.read(pa.array(column), "c", ()).among(None)[0]


@pytest.mark.parametrize(
    ("known", "found", "codes"),
    [
        ([2**53, 2**53 + 1], [2**53 + 1, 2**53 + 2], [1, -1]),
        ([float(2**53)], [2**53, 2**53 + 1], [0, -1]),
        (pa.array([1, 2], pa.timestamp("ns")), pa.array([2, 3], pa.timestamp("ns")), [1, -1]),
        (pa.array([60, 1], pa.duration("s")), pa.array([60, 1000], pa.duration("ms")), [-1, 1]),
        (pa.array([dt.time(9, 30)], pa.time32("s")), [dt.time(9, 30)], [0]),
        ([dt.time(9, 30)], ["09:30:00", "9"], [0, -1]),
        ([dt.date(9999, 12, 31)], ["9999-12-31", "2024-13-45"], [0, -1]),
        (
            [decimal.Decimal("0.1234567890123456789")],
            [decimal.Decimal("0.1234567890123456788")],
            [-1],
        ),
        ([True, False], [1, 0], [-1, -1]),
        (["True", "true"], ["TRUE", "true"], [-1, 1]),
        (["e\u0301"], ["\u00e9"], [0]),
    ],
)
def test_only_equal_values_match(known, found, codes):
    assert levels(known).find(levels(found)).tolist() == codes


def test_two_values_cannot_share_a_name():
    seconds, milliseconds = (levels(pa.array([60], pa.duration(unit))) for unit in ("s", "ms"))
    with pytest.raises(dcoreset.InputError, match="both written '60'"):
        seconds.union(milliseconds)


def test_levels_sort_as_numbers_or_bins_and_then_as_text():
    names = ["10", "b", "9", "(10, 20]", "(5, 10]", "-inf", "1e1"]

    def order(is_ordinal):
        return [names[code] for code in Levels.named(names).order(is_ordinal)]

    assert order(True) == ["-inf", "(5, 10]", "9", "(10, 20]", "10", "1e1", "b"]
    assert order(False) == ["(5, 10]", "(10, 20]", "-inf", "10", "1e1", "9", "b"]


@pytest.mark.parametrize("features", ["x,c", "c,x:c", "x,c:d"])
def test_any_number_of_unseen_levels_can_be_scored(features):
    model = dcoreset.fit(table(["a", "b"]).to_pandas().assign(d="k"), target="y", features=features)
    new = pd.DataFrame({"x": 1.0, "y": 0.0, "c": [f"new {n}" for n in range(6000)], "d": "k"})
    [expected] = model.predict(new[:1].assign(c="a"))
    assert model.predict(new, unseen="baseline") == pytest.approx(np.full(6000, expected))
    assert np.isnan(model.predict(new, unseen="missing")).all()
    assert dcoreset.evaluate(model, new, unseen="baseline").rows_unseen == 6000
    with pytest.raises(dcoreset.InputError, match="unseen level 'new 0"):
        model.predict(new)


@pytest.mark.parametrize("spread", [1, 300, 10**6, 2**53])
@pytest.mark.parametrize("has_negatives", [False, True])
def test_whole_numbers_are_told_apart_and_sort_as_their_names(spread, has_negatives):
    random = np.random.default_rng(0)
    whole = random.integers(-spread * has_negatives, spread, 12_000) // 10 ** random.integers(
        5, size=12_000
    )
    levels, table, places = Labels.read(pa.array(whole), "id", ()).among(None)
    names = levels.names.to_pylist()
    assert names == [str(own) for own in sorted({*whole.tolist()})]
    assert [names[code] for code in table[places]] == [str(own) for own in whole]
    assert [names[code] for code in levels.order(is_ordinal=False)] == sorted(names)

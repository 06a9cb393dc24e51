"""The language alone: against NumPy, Python and pandas, and what it must refuse."""

import ast
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dcoreset import InputError
from dcoreset.sources.expressions.expression import Expression, names_in
from dcoreset.sources.expressions.operations import FUNCTIONS
from dcoreset.sources.expressions.syntax import canonical, parse, unparse
from dcoreset.sources.expressions.values import MISSING, UNDEFINED

SAMPLE = {"x": [1.5], "n": [2], "g": ["a"], "day": pa.array([0], pa.date32()), "v": [[1.0]]}


def computed(text, columns, markers=()):
    batch = pa.RecordBatch.from_pydict(columns)
    expression = Expression.bind(text, batch.schema)
    return expression.evaluate(lambda operand: operand.read(batch[operand.name], markers))


def values(text, markers=(), **columns):
    """With None for a missing value, and "undefined"."""
    value, rows = computed(text, columns, markers), len(next(iter(columns.values())))
    data = value.levels[value.data] if value.kind == "text" else value.data
    pairs = zip(*(np.broadcast_to(a, rows).tolist() for a in (data, value.gaps)), strict=True)
    return [{MISSING: None, UNDEFINED: "undefined"}.get(gap, item) for item, gap in pairs]


class RandomExpressions:
    """Each comes with its values by NumPy: floats, with NaN for a gap and 0 or 1 for a truth."""

    def __init__(self, seed, rows=200):
        self.random = random = np.random.default_rng(seed)
        self.arrays = {
            "x": np.where(random.random(rows) < 0.1, np.nan, random.normal(0, 3, rows).round(1)),
            "n": np.where(random.random(rows) < 0.1, np.nan, random.integers(-4, 5, rows)),
            "k": random.integers(0, 100, rows).astype(float),
        }
        types = {"x": pa.float64(), "n": pa.int8(), "k": pa.uint16()}
        self.columns = {n: pa.array(self.arrays[n], from_pandas=True).cast(types[n]) for n in types}

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self, depth):
        if not depth:
            constant = self.pick(0, 1, 2, 3, -2, 0.5, -1.5)
            return self.pick(*self.arrays.items(), (f"({constant})", np.float64(constant)))
        (a, left), (b, right) = self.number(depth - 1), self.number(self.random.integers(depth))
        name = self.pick("log", "log1p", "exp", "sqrt", "abs", "floor", "ceil", "round", "sin")
        sign, function = self.pick(
            *{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}.items(),
            *{"//": np.floor_divide, "%": np.mod, "**": np.power}.items(),
        )
        both = function(left, right) + 0 * left * right
        if sign == "%":
            both = np.where(np.abs(left) > 2**53, np.nan, both)
        c, test = self.condition(depth - 1)
        text, found = self.pick(
            *[(f"({a} {sign} {b})", both)] * 5,
            *[(f"{name}({a})", getattr(np, name)(left))] * 2,
            (f"(-{a})", -left),
            (f"max({a}, {b})", np.maximum(left, right)),
            (f"coalesce({a}, {b})", np.where(np.isnan(left), right, left)),
            (f"({a} if {c} else {b})", np.where(test == 1, left, right) + 0 * test),
            (f"({c} * {a})", test * left),
        )
        return text, np.where(np.isfinite(found), found, np.nan)

    def condition(self, depth):
        (a, left), (b, right) = self.number(max(depth - 1, 0)), self.number(0)
        sign, test = self.pick(
            *{"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal}.items()
        )
        choices = [
            (f"({a} {sign} {b})", test(left, right) + 0 * left * right),
            (f"({a} not in (1, 0.5, -2))", ~np.isin(left, [1, 0.5, -2]) + 0 * left),
            (f"({a} is None)", np.isnan(left) * 1.0),
        ]
        if depth:  # Kleene's logic is the least and the greatest, with a gap as one half
            (c, p), (d, q) = self.condition(depth - 1), self.condition(depth - 1)
            p, q = np.nan_to_num(p, nan=0.5), np.nan_to_num(q, nan=0.5)
            logic = {f"({c} and {d})": np.minimum(p, q), f"({c} or {d})": np.maximum(p, q)}
            logic[f"(not {c})"] = 1 - p
            choices += [(text, np.where(own == 0.5, np.nan, own)) for text, own in logic.items()]
        return self.pick(*choices)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_agree_with_numpy(seed):
    maker, defined = RandomExpressions(seed), 0
    for _ in range(150):
        with np.errstate(all="ignore"):
            text, expected = maker.pick(maker.number, maker.condition)(3)
        found = computed(text, maker.columns).to_arrow(200).to_numpy()
        np.testing.assert_allclose(found, np.broadcast_to(expected, 200), 1e-12, err_msg=text)
        assert parse(canonical(text)) == parse(text), text
        defined += np.isfinite(found).sum()
    assert defined > 150 * 100


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os')", "eval('1')", "open('f')", "getattr(x, 'real')", "np.log(x)"),
        *("x.real", "x.__class__", "(x).real", "'a'.upper()", "log(x).real", "x.conjugate()"),
        *("__builtins__", "log", "log(log)", "log(x)(x)", "log(*x)", "log(x, out=x)", "log(**x)"),
        *("x[0]", "x[:1]", "[x]", "(x, x)", "{x: x}", "{x}", "[n for n in x]", "(n for n in x)"),
        *("lambda: x", "(n := x)", "f'{x}'", "b'a'", "r'a'", "'a' 'b'", "...", "1j", "None"),
        *("await x", "(yield x)", "x @ x", "x << 1", "x; x", "x # note", "import os", "x\0"),
        *("x in n", "x in (n, 1)", "x is n", "`x`.real", "`x``n`", "a`x`", "", "1e999", "v + 1"),
        *("(" * 500 + "x" + ")" * 500, "-" * 5000 + "x", "x" + "+x" * 5000, "9" * 5000),
    ],
    ids=lambda text: text[:20],
)
def test_nothing_outside_the_list_can_be_reached(text):
    with pytest.raises(InputError):
        computed(text, SAMPLE)


def test_every_name_is_a_column_or_a_listed_function():
    names = {*dir(__import__("builtins")), *dir(np), *dir(ast), *dir(float)}
    for name in names - {"True", "False"}:
        for text in (
            name,
            f"x.{name}",
            f"x.{name}()",
            *[f"{name}(x)"][name.lower() in FUNCTIONS :],
        ):
            with pytest.raises(InputError):
                computed(text, {"x": [1.0]})


def test_a_stored_expression_is_checked_like_a_typed_one():
    stored = Expression.bind("log(X) > 1", pa.schema({"x": pa.int8()})).to_stored()
    assert Expression.from_stored(json.loads(json.dumps(stored))).to_stored() == stored
    edited = Expression.from_stored({**stored, "formula": "exec(x)"})
    with pytest.raises(InputError, match="unknown function 'exec'"):
        edited.on_no_rows(pa.schema({"x": pa.int8()}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + log(dya)", "character 9 of 1 + log(»dya«): unknown column 'dya'; did you mean 'day'"),
        ("x + lg(x)", "x + »lg(x)«: unknown function 'lg'; did you mean 'log'"),
        ("g == 'é' and x = 1", "g == 'é' and x »=« 1: write == to compare"),
        ("  x > > 1", "character 7 of   x > »>« 1: invalid syntax"),
        ("log(x", "log»(«x: '(' was never closed"),
        ("x > 1 AND n > 1", "write `and` in lower case"),
        ("(x > 1) & (n > 1)", "write `and` for &"),
        ("x ^ 2", "write ** for a power"),
        ("x ≥ 2", "x »≥« 2"),
        ("x > 1 and n", "needs a condition"),
        ("n + (g * 2)", "n + (»g * 2«): this needs a number, and has text"),
        ("g == 1", "mixes a number with text"),
        ("day > 5", "mixes a date with a number"),
        ("day > '2026-13-01'", "'2026-13-01' is not a date"),
        ("day > '01/02/2026'", "is not a date"),
        ("x == None", "write `is None`"),
        ("log(x, 2)", "log takes one value"),
        ("x == 9007199254740993", "more digits than the floats"),
    ],
)
def test_a_message_points_at_the_place(text, message):
    with pytest.raises(InputError) as raised:
        computed(text, SAMPLE)
    assert message in str(raised.value)


def test_integers_are_as_in_python():
    a, b = [2**63 - 1, -(2**63), -7, 7, 2**53 + 1], [2, -1, 2, -2, 10]
    for text in ("a + b", "a - b", "a * b * a", "a // b", "a % b", "-a", "abs(a)", "(a + 1) % 10"):
        expected = [eval(text, {"a": p, "b": q}) for p, q in zip(a, b, strict=True)]
        assert values(text, a=a, b=b) == expected, text
    assert values("a / b", a=[7], b=[2]) == [3.5]
    assert values("a ** b", a=[2], b=[-1]) == [0.5]
    assert values("a * a - 300", a=pa.array([16], pa.uint8())) == [-44]
    assert values("a - 1", a=pa.array([2**64 - 1, None], pa.uint64())) == [2**64 - 2, None]
    assert values("a in (9007199254740993, 0.5)", a=[2**53, 2**53 + 1]) == [False, True]
    assert values("7 // a", a=[0, None, 2]) == ["undefined", None, 3]


def test_a_missing_value_is_told_from_an_undefined_one():
    x = [0.0, None, np.nan, 1.0, -9.0]
    assert values("log(x)", ["-9"], x=x) == ["undefined", None, None, 0.0, None]
    assert values("log(x) if x > 0 else -1", x=x) == [-1, None, None, 0, -1]
    assert values("x == 0 or log(x) > 0", x=x) == [True, None, None, False, "undefined"]
    assert values("coalesce(z, x) + 1", z=pa.nulls(1), x=[1]) == [2]


def test_constants_equal_what_was_stored():
    assert values("x == 0.1 and x <= 0.1 and x in (0.1)", x=pa.array([0.1], pa.float32())) == [True]
    assert values("x == 0.3", x=[Decimal("0.3"), None]) == [True, None]
    assert values("x == '07'", x=[7, 8]) == [True, False]


def test_text():
    g = pa.array(["a,b", "it's", None, "é", "-"]).dictionary_encode()
    assert values(r"g in ('a,b', 'it\'s')", ["-"], g=g) == [True, True, None, False, None]
    assert values("'b' < g", g=g) == [False, True, None, True, False]
    assert values("coalesce(g, '?') if g != 'é' else 'e'", g=g) == ["a,b", "it's", None, "e", "-"]
    assert values("coalesce(g, '?')", g=g)[1:3] == ["it's", "?"]


def test_names():
    columns = {"Dep Delay": [1], "a`b": [2], "µ": [3], "m.a": [4], "class": [5], "log": [1]}
    assert values("`dep delay` + `a``b` + µ + M.a + `class` + log(log)", **columns) == [15]
    assert unparse(parse("`a``b`*(m.a+-1)")) == "`a``b` * (`m.a` + -1)"
    assert names_in("a b,log(x):g,n in (1, 2),h == ','") == ["a b", "x", "g", "n", "h"]
    with pytest.raises(InputError, match="could be any of 'ab', 'AB'"):
        values("Ab + 1", ab=[1], AB=[2])


@pytest.mark.parametrize(("unit", "zone"), [("s", None), ("ns", "America/New_York")])
def test_dates_agree_with_pandas(unit, zone):
    seconds = np.random.default_rng(0).integers(-(10**9), 2 * 10**9, 500)
    t = pa.array(seconds, pa.timestamp("s", zone)).cast(pa.timestamp(unit, zone))
    series = t.to_pandas()
    parts = {name: name for name in ("year", "quarter", "month", "day", "hour", "minute")}
    for part, in_pandas in {**parts, "dayofyear": "day_of_year", "weekday": "day_of_week"}.items():
        assert values(f"{part}(t)", t=t) == getattr(series.dt, in_pandas).tolist(), part
    edge = series.dt.tz_localize(None)[0]
    assert values(f"t >= '{edge}'", t=t) == (series >= str(edge)).tolist()
    assert values(f"t > '{edge}'", t=t) == (series > str(edge)).tolist()
    assert values(f"date(t) == '{edge.date()}'", t=t) == (series.dt.date == edge.date()).tolist()
    since = (series - pd.Timestamp("2000-01-01", tz=zone)).dt.total_seconds()
    assert values("t - '2000-01-01'", t=t) == since.tolist()


def test_days():
    day = pa.array([20454, 20455, None], pa.date32())
    assert values("day >= '2026-01-02'", day=day) == [False, True, None]
    assert values("day < '2026-01-01 12:00'", day=day.cast(pa.date64())) == [True, False, None]
    assert values("day - '2025-12-31'", day=day) == [1, 2, None]
    assert values("month(g)", g=["2026-03-01", "soon", None]) == [3, "undefined", None]

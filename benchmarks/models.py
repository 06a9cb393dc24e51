"""Sections of `benchmarks.speed`: logistic regression, standard errors, and groups."""

from __future__ import annotations

import cProfile
import pstats
import sys
from collections.abc import Iterator

import dcoreset
from benchmarks import tables
from benchmarks.measure import REPEATS, module, once, side_by_side
from benchmarks.rivals import TRIP_CATEGORIES, TRIP_NUMBERS


def _fit(table: object, target: str, *options: object) -> list[str]:
    return module("dcoreset", "fit", table, "--target", target, *options, "--json")


def _columns(*left_out: str) -> tuple[str, ...]:
    levels = (name for name in TRIP_CATEGORIES if name not in left_out)
    return "--features", ",".join(TRIP_NUMBERS), "--categorical", ",".join(levels)


def logistic() -> Iterator[str]:
    table = tables.trips()
    commands = {
        "exact logistic": _fit(table, "tipped", *_columns(), "--loss", "logistic", "--exact"),
        "glum": module("benchmarks.rivals", "glum", table),
    }
    ours, theirs = side_by_side(commands, min(REPEATS, 3)).values()
    yield f"exact logistic: {ours}, {ours.printed['passes']} passes"
    yield f"glum: {theirs}; {theirs.ratio(ours)} x ours"
    gap = theirs.printed["objective"] / ours.printed["objective"] - 1
    yield f"exact: {ours.printed['exact']}; glum's objective is higher by {gap:.1e}"


def mllib() -> Iterator[str]:
    seconds = once(module("benchmarks.clusters", "logistic", tables.trips())).printed
    for name, own in seconds.items():
        yield f"{name}: {own:.2f} s; {own / seconds['exact logistic']:.2f} x exact logistic"


def errors() -> Iterator[str]:
    table = tables.parquet()
    commands = {
        "bare scan": module("benchmarks.bare_scan", table),
        "least squares": _fit(table, "y"),
        "with robust errors": _fit(table, "y", "--covariance", "robust"),
        "with a million clusters": _fit(table, "y", "--cluster", "floor(x0 * 1e9) % 1000000"),
    }
    found = side_by_side(commands, min(REPEATS, 3))
    yield from (f"{k}: {v}; {v.ratio(found['bare scan'])} x bare scan" for k, v in found.items())

    with cProfile.Profile() as profile:
        dcoreset.fit(table, target="y", loss="quantile:0.75", size=20_000)
    seconds = {
        k: v.cumtime for k, v in pstats.Stats(profile).get_stats_profile().func_profiles.items()
    }
    own = seconds["replicate_weights"] + seconds["own_error"]
    yield f"a coreset's own estimates add {own / (seconds['call'] - own):.1%} to its fit"


def groups() -> Iterator[str]:
    table, quantile = tables.trips(), ("--loss", "quantile:0.9")
    commands = {
        f"{name}{kind}": _fit(table, "y", *quantile, *columns, *flags)
        for kind, flags in (("", ()), (", exact", ("--exact",)))
        for name, columns in (("pooled", _columns()), ("by zone", (*_columns("zone"), "--by=zone")))
    }
    found = side_by_side(commands)
    for name, each in found.items():
        unit = "pooled" if name in ("pooled", "by zone") else "pooled, exact"
        yield f"{name}: {each}; {each.ratio(found[unit])} x {unit}"


_BY_KEY = """
import sys, dcoreset
table, key, output = sys.argv[1:]
models = dcoreset.fit(table, target="y", features="discount,emails", by=key)
models.save(output) if key == "product" else models.to_pandas()
print(len(models))
"""


def orders() -> Iterator[str]:
    """Least squares by product, saved, and by customer, as a DataFrame, against polars-ds."""
    table, output = tables.orders(), tables.DATA / "models.parquet"
    for key in ("product", "customer"):
        commands = {
            "ours": [sys.executable, "-c", _BY_KEY, str(table), key, str(output)],
            "Polars": module("benchmarks.rivals", "polars", table, key),
        }
        own, rival = side_by_side(commands).values()
        yield f"{own.printed:,} groups by {key}: {own}; {own.ratio(rival)} x Polars, {rival}"


def shuffles() -> Iterator[str]:
    """The driver's part in 3,000 exact quantile fits, in one run."""
    table = tables.trips(3000)
    stored = sum(file.stat().st_size for file in table.iterdir())
    for engine in ("dask", "spark"):
        found = once(module("benchmarks.clusters", "share", engine, table)).printed
        work = f"the driver does {found['share']:.0%} of the CPU work"
        received = f"receives {found['bytes'] / stored:.1%} of the files' {stored / 1e6:.0f} MB"
        yield f"{engine}, {found['groups']} groups: {found['seconds']:.0f} s; {work}, {received}"


def lookup() -> Iterator[str]:
    """Scoring with 3,000 models, against one pooled model."""
    table, commands = tables.trips(3000), {}
    for name in ("pooled.json", "zones.json", "zones.parquet"):
        model, by = tables.DATA / name, ["--by=zone"] * name.startswith("zones")
        once(_fit(table, "y", "--features", ",".join(TRIP_NUMBERS), *by, "-o", model))
        output = ("-o", tables.DATA / f"scores-{name.replace('.', '-')}", "--json")
        commands[name] = module("dcoreset", "predict", model, table, *output)
    found = side_by_side(commands)
    for name, each in found.items():
        yield f"predict with {name}: {each}; {each.ratio(found['pooled.json'])} x pooled"
    seconds = once(module("benchmarks.clusters", "scoring", table)).printed
    ratio = seconds["by zone"] / seconds["pooled"]
    yield f"transform on Spark: {seconds['by zone']:.1f} s; {ratio:.2f} x pooled"


SECTIONS = (logistic, mllib, errors, groups, orders, shuffles, lookup)

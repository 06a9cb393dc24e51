"""Speed and memory, as ratios within one run: `python -m benchmarks.speed [SECTION...]`."""

from __future__ import annotations

import compileall
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

import dcoreset
from benchmarks import many_levels, models, tables
from benchmarks.measure import REPEATS, Measured, in_process, module, once, side_by_side
from benchmarks.paced_store import BUCKET, paced_store
from benchmarks.validation import lasso

Lines = Iterator[str]
CORESET = ("--loss", "quantile:0.75", "--size", 20_000)
TRIPS = (
    *("--features", "distance,passengers,tolls,temperature,zone,payment"),
    *("--categorical", "hour,weekday"),
)
TRIP_FITS = {
    "least squares": (),
    "coreset fit": ("--loss", "quantile:0.9"),
    "exact Huber": ("--loss", "huber", "--exact"),
    "exact quantile": ("--loss", "quantile:0.9", "--exact"),
}
OUTPUT = tables.DATA / "output.parquet"


def command(name: str, table: Path | str, *options: object) -> list[str]:
    return module("dcoreset", name, table, "--target", "y", *options, "--json")


def scan(table: Path) -> list[str]:
    return module("benchmarks.bare_scan", table)


def against(unit: str, found: Mapping[str, Measured]) -> Lines:
    for name, each in found.items():
        passes = f", {each.printed['passes']} passes" if "passes" in str(each.printed) else ""
        yield f"{name}: {each}{passes}; {each.ratio(found[unit])} x {unit}"


def ratios(unit: str, seconds: Mapping[str, float]) -> Lines:
    yield from (
        f"{name}: {s:.2f} s; {s / seconds[unit]:.2f} x {unit}" for name, s in seconds.items()
    )


def coreset() -> Lines:
    table = tables.parquet()
    commands = {
        "bare scan": scan(table),
        "coreset fit": command("fit", table, *CORESET),
        "coreset fit, 1 thread": command("fit", table, *CORESET, "--threads", 1),
        "coreset fit, one pass": command("fit", table, *CORESET, "--passes", 1),
        "least squares": command("fit", table),
    }
    yield from against("bare scan", side_by_side(commands))


def trips() -> Lines:
    table = tables.trips()
    commands = {name: command("fit", table, *TRIPS, *how) for name, how in TRIP_FITS.items()}
    yield from against("bare scan", side_by_side({"bare scan": scan(table), **commands}))


def small_files() -> Lines:
    for name in ("least squares", "coreset fit"):
        both = {"10 files": tables.trips(), "400 files": tables.daily_trips()}
        commands = {n: command("fit", table, *TRIPS, *TRIP_FITS[name]) for n, table in both.items()}
        yield from (f"{name}, {line}" for line in against("10 files", side_by_side(commands)))


def store() -> Lines:
    """Dask and Spark are warm, and timed inside the process."""
    cases = [
        (tables.parquet(), (), CORESET),
        (tables.daily_trips(), TRIPS, TRIP_FITS["coreset fit"]),
    ]
    with paced_store(tables.DATA):
        for table, features, sampled in cases:
            url = f"s3://{BUCKET}/{table.name}/"
            commands = {
                "scan, 8 requests": module("benchmarks.rivals", "dataset_scan", url, 8),
                "scan, 16 requests": module("benchmarks.rivals", "dataset_scan", url, 16),
                "least squares": command("fit", url, *features),
                "coreset fit": command("fit", url, *features, *sampled),
            }
            found = side_by_side(commands)
            for engine in ("dask", "spark"):
                fit = command("fit", url, *features, "--engine", engine)[3:]
                warm = once(module("benchmarks.clusters", "command", engine, *fit))
                seconds = statistics.median(warm.printed)
                found[f"least squares, {engine}"] = Measured(
                    seconds, warm.gigabytes, "", warm.printed
                )
            yield table.name
            yield from against("scan, 8 requests", found)


def earlier() -> Lines:
    """Against the commit in DCORESET_BENCHMARK_COMMIT. A fit's loss is taken on the whole table."""
    commit = os.environ.get("DCORESET_BENCHMARK_COMMIT", "d4fb2fc")

    def unpack(folder: Path) -> None:
        archive = subprocess.check_output(["git", "archive", commit, "dcoreset"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        compileall.compile_dir(folder, quiet=1)

    then = f"import sys; sys.path.insert(0, {str(tables.cached(commit, unpack))!r}); "

    def both(*arguments: object) -> dict[str, list[str]]:
        program = "from dcoreset.cli import main; sys.exit(main())"
        starts = {"now": "import sys; ", commit: then}
        return {
            name: [sys.executable, "-c", start + program, *map(str, arguments)]
            for name, start in starts.items()
        }

    model = tables.DATA / "model.json"
    cases = [(tables.parquet(), CORESET), (tables.trips(), (*TRIPS, *TRIP_FITS["coreset fit"]))]
    for table, options in cases:
        fit = "fit", table, "--target", "y", *options, "--json"
        yield table.name
        yield from against("now", side_by_side(both(*fit)))
        least = once(command("fit", table, *options, "--exact")).printed["objective"]
        scoring = module("dcoreset", "evaluate", model, table, "--json")
        excess: dict[str, list[float]] = {"now": [], commit: []}
        for seed in range(REPEATS):
            for name, each in both(*fit, "--seed", seed, "-o", model).items():
                once(each)
                excess[name].append(once(scoring).printed["objective"] / least - 1)
        yield from (f"{n}: median excess {statistics.median(own):.2e}" for n, own in excess.items())
    yield "--version"
    yield from against("now", side_by_side(both("--version"), 3 * REPEATS))


def scoring() -> Lines:
    """The aim is at most 3 bare scans and 0.5 GB."""
    table, model, output = tables.parquet(), tables.DATA / "model.json", tables.DATA / "scores"
    once(command("fit", table, "-o", model))
    predict = module("dcoreset", "predict", model, table, "-o", output, "--json")
    commands = {
        "bare scan": scan(table),
        "predict": predict,
        "predict, keeping a column": [*predict, "--keep", "y"],
    }
    yield from against("bare scan", side_by_side(commands))


def driver() -> Lines:
    """Where the seconds go, and so what more cores would gain if they sped only the passes."""
    fits: dict[str, tuple[object, ...]] = {"numbers, coreset fit": (tables.parquet(), *CORESET)}
    fits |= {f"trips, {name}": (tables.trips(), *TRIPS, *how) for name, how in TRIP_FITS.items()}
    for name, arguments in fits.items():
        runs = [once(phases(*arguments)) for _ in range(min(REPEATS, 3))]
        passes = statistics.median(sum(run.printed) for run in runs)
        alone = statistics.median(run.seconds - sum(run.printed) for run in runs)
        gains = [(passes + alone) / (passes * 2 / cores + alone) for cores in (16, 256)]
        calculated = f"{gains[0]:.1f} x on 16 cores, {gains[1]:.1f} x on 256"
        yield f"{name}: passes {passes:.2f} s, driver {alone:.2f} s; {calculated}"


def levels() -> Lines:
    """Each pass of a coreset fit, with many more levels."""
    commands = [phases(tables.trips(n), *TRIPS, *TRIP_FITS["coreset fit"]) for n in (260, 3000)]
    rounds = [[once(each) for each in commands] for _ in range(min(REPEATS, 3))]
    for number, name in enumerate(("survey", "sample")):
        low, middle, high = sorted(b.printed[number] / a.printed[number] for a, b in rounds)
        yield f"{name}: 3,000 levels take {middle:.2f} ({low:.2f} to {high:.2f}) x 260"
    yield f"whole fit: {rounds[-1][1]}, against {rounds[-1][0]}"


def phases(table: object, *options: object) -> list[str]:
    return module("benchmarks.phases", "fit", table, "--target", "y", *options, "--json")


def exact() -> Lines:
    table = tables.parquet()
    threshold = once(module("benchmarks.rivals", "huber", table)).printed["threshold"]
    for rival, loss in (("pyqreg", "quantile:0.75"), ("huber", f"huber:{threshold}")):
        ours = command("fit", table, "--loss", loss, "--exact")
        found = side_by_side({loss: ours, rival: module("benchmarks.rivals", rival, table)}, 3)
        yield from against(loss, found)
        gap = found[rival].printed["objective"] / found[loss].printed["objective"] - 1
        yield f"exact: {found[loss].printed['exact']}; the rival's objective is higher by {gap:.1e}"


def scale() -> Lines:
    sizes = {"10 million rows": tables.parquet(), "100 million rows": tables.repeated(10)}
    commands = {name: command("fit", table, *CORESET) for name, table in sizes.items()}
    yield from against("10 million rows", side_by_side(commands, 3))
    for rows, width, files in ((2_000_000, 100, 4), (500_000, 500, 4)):
        table = tables.parquet(rows, width, files)
        commands = {
            "bare scan": scan(table),
            f"{rows:,} x {width}": command("fit", table, *CORESET),
        }
        yield from against("bare scan", side_by_side(commands, 3))


def csv() -> Lines:
    path = tables.csv()
    commands = {
        "pyarrow": module("benchmarks.rivals", "csv", path),
        "one pass": command("fit", path),
    }
    yield from against("pyarrow", side_by_side(commands))


def gzip() -> Lines:
    path, huber = tables.gzipped_csv(), ("--loss", "huber", "--exact")
    commands = {
        "one pass": command("fit", path),
        "exact Huber": command("fit", path, *huber),
        "exact Huber, no cache": command("fit", path, *huber, "--cache-gb", 0),
    }
    yield from against("one pass", side_by_side(commands, 3))


def sparse() -> Lines:
    for name, options in (("elements", ("--per-column", 5000)), ("reduce", ("-o", OUTPUT))):
        commands = {
            f"{name} at {density:.0%}": command(name, tables.sparse(density), *options)
            for density in (0.01, 0.02)
        }
        yield from against(f"{name} at 2%", side_by_side(commands, 3))


def elements() -> Lines:
    random = np.random.default_rng(0)
    x = random.standard_normal((1_000_000, 100))
    y = x.sum(axis=1) + random.standard_normal(len(x))
    actions: dict[str, Callable[[], object]] = {
        "elements": lambda: dcoreset.core_elements((x, y), per_column=1000, intercept=False),
        "lstsq": lambda: np.linalg.lstsq(x, y),
        "normal equations": lambda: np.linalg.solve(x.T @ x, x.T @ y),
        "exact fit": lambda: dcoreset.fit((x, y), intercept=False),
    }
    yield from ratios("elements", in_process(actions))


def graph() -> Lines:
    options = (
        "--from",
        "u",
        "--to",
        "v",
        "--weights",
        "w",
        "--size",
        500_000,
        "-o",
        OUTPUT,
        "--json",
    )
    commands = {
        f"{millions} million arcs": module(
            "dcoreset", "graph", tables.graph(millions * 10**6), *options
        )
        for millions in (1, 10)
    }
    yield from against("1 million arcs", side_by_side(commands, 3))


def dask() -> Lines:
    yield from ratios(
        "local", once(module("benchmarks.clusters", "dask", tables.parquet())).printed
    )


def spark() -> Lines:
    seconds = once(module("benchmarks.clusters", "spark", tables.parquet())).printed
    yield from ratios("mapInArrow scan", dict(list(seconds.items())[:2]))
    yield from ratios("exact Huber", dict(list(seconds.items())[2:]))


def splits() -> Lines:
    """The same number of rows, in 50 files and in 5,000."""
    for engine in ("dask", "spark"):
        few, many = (
            once(
                module("benchmarks.clusters", "memory", engine, tables.parquet(2_500_000, 20, n))
            ).printed
            for n in (50, 5000)
        )
        for part in few:
            peaks = f"{few[part]:.2f} GB, then {many[part]:.2f} GB"
            yield f"{engine} driver, {part}: {peaks}; {many[part] / few[part]:.2f} x"


_ON_ONE_HOST = (coreset, trips, driver, levels, exact, scale, csv, gzip, sparse, elements, graph)
SECTIONS = {
    section.__name__: section for section in (*_ON_ONE_HOST, scoring, lasso, dask, spark, splits)
}
SECTIONS |= {section.__name__: section for section in (small_files, store, earlier)}
SECTIONS |= {section.__name__: section for section in (*models.SECTIONS, *many_levels.SECTIONS)}

if __name__ == "__main__":
    if strays := set(sys.argv[1:]) - set(SECTIONS):
        raise SystemExit(f"unknown section {', '.join(strays)}; choose from {', '.join(SECTIONS)}")
    compileall.compile_dir(Path(dcoreset.__file__).parent, quiet=1)  # as an installed package is
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n{section}")
        for line in SECTIONS[section]():
            print(f"  {line}", flush=True)

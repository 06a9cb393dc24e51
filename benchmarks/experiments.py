"""Accuracy: the papers' experiments, then flights, merges and graphs. Prints Markdown."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

import dcoreset
from benchmarks import drift, flights, papers
from benchmarks.papers import METHODS, Row, Section


def error_against_size(plot: Path | None) -> Iterator[Section]:
    columns = [flights.TARGET, *flights.FEATURES]
    table = dcoreset.reduce(
        flights.path(), target=columns[0], features=columns[1:], size=10**6
    ).to_arrow()
    sizes, problem = (
        (500, 1000, 2000, 5000, 10_000, 20_000),
        {"target": columns[0], "features": columns[1:]},
    )
    excess = [
        papers.median_excess(table.select(columns), n, 15, loss="quantile:0.9", **problem)
        for n in sizes
    ]
    rows: list[Row] = [(size, *errors) for size, errors in zip(sizes, excess, strict=True)]
    yield "Flights, quantile 0.9, excess loss", ("rows", *METHODS), rows
    yield _other_flights(table.select(columns), problem)
    if plot is not None:
        from matplotlib.figure import Figure

        axes = (figure := Figure(figsize=(6.5, 4), layout="constrained")).subplots()
        axes.loglog(sizes, excess, marker="o", label=list(METHODS))
        axes.set(xlabel="rows kept, of 327,346", ylabel="excess loss on the full table")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set_title("NYC flights, quantile 0.9: median of 15 seeds")
        axes.grid(alpha=0.3)
        axes.legend()
        figure.savefig(plot, dpi=110)


def _other_flights(table: pa.Table, problem: dict[str, Any]) -> Section:
    def excess(rows: pa.Table, loss: str, **options: Any) -> float:
        fits = [dcoreset.fit(rows, **problem, loss=loss, **options, seed=n) for n in range(15)]
        best = dcoreset.fit(rows, **problem, loss=loss, exact=True).objective
        return (
            float(np.median([each.objective for each in dcoreset.evaluate(fits, rows)])) / best - 1
        )

    ordered, once = table.sort_by(flights.TARGET), {"size": 5000, "passes": 1}
    found: list[Row] = [
        ("quantile 0.999, 10,000 rows", excess(table, "quantile:0.999", size=10_000)),
        ("quantile 0.9, 5,000 rows, one pass", excess(table, "quantile:0.9", **once)),
        ("the same, sorted by the target", excess(ordered, "quantile:0.9", **once)),
    ]
    return "Flights, other fits", ("fit", "excess"), found


def merges() -> Iterator[Section]:
    def excess(days: int, seed: int) -> float:
        tables = [drift.day(number, days, 30_000) for number in range(days)]
        problem: dict[str, Any] = {"target": "y", "categorical": "site", "loss": "quantile:0.9"}
        merged, *later = (
            dcoreset.reduce(t, **problem, size=4000, seed=seed * days + n)
            for n, t in enumerate(tables)
        )
        for coreset in later:
            merged = dcoreset.merge([merged, coreset], seed=seed)
        union = pa.concat_tables(tables)
        return (
            dcoreset.evaluate(merged.solve(), union).objective
            / dcoreset.fit(union, **problem, exact=True).objective
            - 1
        )

    found = {days: [excess(days, seed) for seed in range(3)] for days in (12, 365)}
    rows: list[Row] = [(days, np.median(each), max(each)) for days, each in found.items()]
    yield (
        "Daily coresets of 4,000 rows merged one at a time, excess loss",
        ("days", "median", "worst of 3"),
        rows,
    )


def routes(path: Path) -> Iterator[Section]:
    rows: list[Row] = []
    for size in (10_000, 20_000):
        for method, options in METHODS.items():
            ends: dict[str, Any] = {"header": False, "source": "3", "destination": "5"}
            kept = dcoreset.sparsify_graph(path, **ends, size=size, check_cuts=True, **options)
            families = kept.info()["cut_errors"]
            rows.append(
                (size, method, *(f"{f['median']:.1%} / {f['max']:.1%}" for f in families.values()))
            )
    yield "OpenFlights routes, median / largest cut error", ("arcs", "method", *families), rows


def markdown(section: Section) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                "< 1e-10" if value < 1e-10 else f"{value:.3g}" if value >= 1e-3 else f"{value:.1e}"
            )
        return f"{value:,}" if isinstance(value, int) else str(value)

    title, header, rows = section
    lines = (f"| {' | '.join(map(cell, row))} |" for row in (header, ["---"] * len(header), *rows))
    return f"### {title}\n\n" + "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--power-plant", type=Path, help="UCI's Combined Cycle Power Plant, as CSV")
    parser.add_argument("--routes", type=Path, help="OpenFlights' routes.dat")
    parser.add_argument("--plot", type=Path, help="where to draw error against size")
    parser.add_argument("sections", nargs="*", help="default: all")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dcoreset.ResultWarning)  # tiny samples lose levels
    sections = {
        "flights": error_against_size(given.plot),
        "regularised": papers.regularised(given.power_plant),
        "lasso": papers.lasso(),
        "quantile": papers.quantile(),
        "elements": papers.elements(),
        "merges": merges(),
        "routes": routes(given.routes) if given.routes else iter(()),
    }
    if strays := set(given.sections) - set(sections):
        parser.error(f"unknown section {', '.join(strays)}; choose from {', '.join(sections)}")
    for name in given.sections or sections:
        for section in sections[name]:
            print(markdown(section), flush=True)


if __name__ == "__main__":
    main()

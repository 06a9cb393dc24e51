"""The papers' experiments, with our figures beside theirs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import dcoreset
from benchmarks import paper_data
from dcoreset.maths.algebra.matrix import Floats

Row = Sequence[object]
Section = tuple[str, Row, list[Row]]  # a title, a header and rows

METHODS: dict[str, dict[str, Any]] = {
    "dcoreset": {},
    "uncalibrated": {"calibrate": False},
    "uniform": {"method": "uniform"},
}


def slopes(model: dcoreset.Model) -> Floats:
    return np.array(list(model.coef.values()))


def median_errors(
    data: Any, size: int, error: Callable[[dcoreset.Model], float], seeds: int = 5, **problem: Any
) -> list[float]:
    """For each method, the median error of a fit on a coreset."""

    def of(seed: int, options: dict[str, Any]) -> float:
        return error(dcoreset.reduce(data, size=size, seed=seed, **problem, **options).solve())

    return [float(np.median([of(seed, how) for seed in range(seeds)])) for how in METHODS.values()]


def median_excess(data: Any, size: int, seeds: int = 5, **problem: Any) -> list[float]:
    best = dcoreset.fit(data, exact=True, **problem).objective

    def excess(model: dcoreset.Model) -> float:
        return abs(dcoreset.evaluate(model, data).objective / best - 1)

    return median_errors(data, size, excess, seeds, **problem)


def regularised(power_plant: Path | None) -> Iterator[Section]:
    data, sizes = paper_data.regularised(), (30, 50, 100, 150, 200)
    header = (*METHODS, "paper", "paper, uniform")

    def by_size(
        data: Any, sizes: Sequence[int], *theirs: Sequence[float], **problem: Any
    ) -> list[Row]:
        return [
            (size, *median_excess(data, size, intercept=False, **problem), *published)
            for size, *published in zip(sizes, *theirs, strict=True)
        ]

    theirs = (0.059, 0.044, 0.031, 0.028, 0.013), (0.8289, 0.8289, 0.8286, 0.8286, 0.8287)
    rows = by_size(data, sizes, *theirs, penalty="l1-squared:0.5")
    yield "Table 1: squared-l1 lasso, L = 0.5, excess objective", ("rows", *header), rows

    strengths = {
        0.1: (0.026, 2.975),
        0.5: (0.013, 0.828),
        0.75: (0.017, 0.576),
        1: (0.014, 0.443),
        5: (0.007, 0.103),
    }
    rows = [
        (
            str(strength),
            *median_excess(data, 200, intercept=False, penalty=f"l1-squared:{strength}"),
            *published,
        )
        for strength, published in strengths.items()
    ]
    yield "Table 2: the same at 200 rows", ("L", *header), rows

    theirs = (0.69, 0.65, 0.34, 0.19, 0.17), (385.99, 112.70, 98.53, 96.09, 27.49)
    rows = by_size(data, sizes, *theirs, loss="absolute", penalty="l1:0.5")
    yield "Table 3: regularised LAD, L = 0.5, excess objective", ("rows", *header), rows

    if power_plant is not None:
        plant = np.loadtxt(power_plant, delimiter=",", skiprows=1)
        scaled = plant[:, :4] / plant[:, :4].max(axis=0), plant[:, 4]
        theirs = (0.0267, 0.0161, 0.0082, 0.0048, 0.0028), (0.0280, 0.0184, 0.0119, 0.006, 0.0042)
        rows = by_size(scaled, (50, 100, 150, 300, 500), *theirs, penalty="l1-squared:1")
        yield "Table 4: squared-l1 lasso on the power plant, L = 1", ("rows", *header), rows


def lasso() -> Iterator[Section]:
    data, theirs = paper_data.lasso(), {200: (14.46, 16.26), 400: (14.50, 16.20)}
    theirs |= {1000: (14.26, 16.00), 2000: (14.23, 15.82), 4000: (13.99, 15.22)}
    rows: list[Row] = [
        (
            size,
            *median_excess(data, size, intercept=False, penalty="l1:0.5"),
            *(loss / 13.82 - 1 for loss in losses),
        )
        for size, losses in theirs.items()
    ]
    header = ("rows", *METHODS, "paper", "paper, uniform")
    yield "The lasso paper's synthetic set, L = 0.5, excess objective", header, rows


def quantile() -> Iterator[Section]:
    data, rows = paper_data.imbalanced(), list[Row]()
    for tau in (0.5, 0.75, 0.95):
        problem: dict[str, Any] = {"loss": dcoreset.Quantile(tau), "intercept": False}
        best = slopes(dcoreset.fit(data, exact=True, **problem))

        def error(model: dcoreset.Model, best: Floats = best) -> float:
            return float(np.linalg.norm(slopes(model) - best) / np.linalg.norm(best))

        rows += [
            (str(tau), size, *median_errors(data, size, error, **problem))
            for size in (100, 400, 1000)
        ]
    title = "The quantile paper's imbalanced set, relative l2 error of the coefficients"
    yield title, ("quantile", "rows", *METHODS), rows


def elements() -> Iterator[Section]:
    def errors(data: Any, r: int, blocks: int, seed: int) -> list[float]:
        shared: dict[str, Any] = {"intercept": False, "seed": seed}
        models = [
            dcoreset.core_elements(data, per_column=r, blocks=blocks, **shared),
            *(dcoreset.reduce(data, size=r, **shared, **how).solve() for how in METHODS.values()),
            dcoreset.fit(data, **shared),
        ]
        return [float(np.mean((slopes(model) - 1) ** 2)) for model in models]

    header = ("elements", *METHODS, "full least squares")
    rows: list[Row] = []
    for distribution in ("D1", "D2", "D3"):
        for sparsity in (0, 0.8):
            tables = (
                paper_data.uncorrupted(seed, 10_000, 100, distribution, sparsity)
                for seed in range(20)
            )
            means = np.mean(
                [errors(data, 1000, 1, seed) for seed, data in enumerate(tables)], axis=0
            )
            rows.append((distribution, str(sparsity), *means))
    yield "Core-elements, section 5.1: MSE at r = 10p", ("design", "sparsity", *header), rows
    rows = [
        (
            r,
            *np.mean(
                [errors(paper_data.corrupted(seed), r, 40, seed) for seed in range(20)], axis=0
            ),
        )
        for r in (800, 1600)
    ]
    yield "Core-elements, section 5.2: MSE with 19 outliers and 40 blocks", ("r", *header), rows

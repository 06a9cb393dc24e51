"""A picture of a coreset: its weights, and where its rows lie."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from dcoreset.errors import require, unknown
from dcoreset.maths.objectives.losses import Squared
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers import least_squares
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.display import printable
from dcoreset.table.design import WEIGHT

BLUE = "#31688e"
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_MOST_POINTS = 20_000


def new_figure(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    figure._repr_png_ = lambda: picture(figure, "png")  # a notebook shows it without pyplot
    return figure


def coreset_figure(coreset: CoresetRecord) -> Any:
    figure = new_figure(11, 4.4)
    histogram, scatter = figure.subplots(1, 2, width_ratios=[2, 3])
    header, weights, (rows, origin) = coreset.header, coreset.column(WEIGHT), coreset.rows()
    figure.suptitle(
        f"{len(coreset):,} of {header.rows:,} rows, certified distortion {coreset.distortion:.2g}"
    )

    low, high = weights.min() / 1.1, weights.max() * 1.1
    histogram.hist(weights, bins=np.geomspace(low, high, 40), color=BLUE)
    histogram.set(xscale="log", xlabel="weight", ylabel="kept rows", title="Weights")

    # The least-squares fit is the one direction among the features that says most about the target.
    layout, name = coreset.layout, coreset.layout.design.targets[0]
    regression = Regression(layout.features, layout.target(name), Squared())
    beta = least_squares(regression, coreset.factor.shifted(origin)).beta
    offset = origin[layout.target(name)]
    fitted, target = rows.z @ beta + offset, rows.z.dense[:, layout.target(name)] + offset
    shown = np.argsort(-weights)[:: -(-len(weights) // _MOST_POINTS)]  # the rare rows go on top
    colours = {"c": weights[shown], "norm": "log", "vmin": low, "vmax": high}
    points = scatter.scatter(
        fitted[shown], target[shown], s=7, linewidths=0, rasterized=True, **colours
    )
    scatter.set(xlabel="least-squares prediction", title="Where the kept rows lie")
    scatter.set_ylabel(printable(name), parse_math=False)
    figure.colorbar(points, label="weight")
    return figure


def picture(figure: Any, suffix: str) -> bytes:
    if suffix.lower() not in _FORMATS:
        raise unknown("picture format", suffix, _FORMATS)
    stream = io.BytesIO()
    figure.savefig(stream, format=suffix.lower(), dpi=120)
    return stream.getvalue()

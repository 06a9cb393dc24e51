"""Pictures of a coreset, of quantile fits, and of a cross-validation curve."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcoreset.errors import InputError, printable, require, unknown
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.solvers import minimise
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import ModelRecord
from dcoreset.results.summary import named_strength, summarise
from dcoreset.table.design import INTERCEPT, PROBABILITY, WEIGHT

BLUE = "#31688e"
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_MOST_POINTS = 20_000

_MOST_PANELS = 36


def new_figure(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    figure._repr_png_ = lambda: picture(figure, "png")  # a notebook shows it without pyplot
    return figure


def coreset_figure(coreset: CoresetRecord) -> Any:
    figure = new_figure(11, 4.4)
    histogram, scatter = figure.subplots(1, 2, width_ratios=[2, 3])
    header, weights = coreset.header, coreset.column(WEIGHT)
    figure.suptitle(
        f"{len(coreset):,} of {header.rows:,} rows, certified distortion {coreset.distortion:.2g}"
    )

    low, high = weights.min() / 1.1, weights.max() * 1.1
    histogram.hist(weights, bins=np.geomspace(low, high, 40), color=BLUE)
    histogram.set(xscale="log", xlabel="weight", ylabel="kept rows", title="Weights")

    (across, x), (up, y) = _places(coreset)
    shown = np.argsort(-weights)[:: -(-len(weights) // _MOST_POINTS)]  # the rare rows go on top
    colours = {"c": weights[shown], "norm": "log", "vmin": low, "vmax": high}
    points = scatter.scatter(x[shown], y[shown], s=7, linewidths=0, rasterized=True, **colours)
    scatter.set_title("Where the kept rows lie")
    scatter.set_xlabel(printable(across), parse_math=False)
    scatter.set_ylabel(printable(up), parse_math=False)
    figure.colorbar(points, label="weight")
    return figure


def _places(coreset: CoresetRecord) -> list[tuple[str, Floats]]:
    """Name and compute two coordinates of each row: the first model's prediction, and its target.

    With no target, or a loss that a file only names, they are the last two numeric columns.
    """
    (rows, origin), design = coreset.rows(), coreset.design
    columns = [*zip(design.dense, (rows.z.dense + origin).T[1:], strict=True)]
    is_unknown = not coreset.given_problem and any(
        own.startswith(CUSTOM) for own in coreset.header.losses
    )
    if is_unknown or not design.targets:
        places = ("place in the coreset", np.arange(len(rows)) + 1.0)
        return [places, (PROBABILITY, coreset.column(PROBABILITY)), *columns][-2:]
    problem = coreset.problem.with_scales(coreset.layout, rows, origin)
    regression, target = problem.regressions(coreset.layout)[0], columns[-len(design.targets)]
    beta = minimise(regression, rows, origin).beta
    if regression.kind is Kind.LINKED:
        name, fitted = "linear predictor", -regression.residuals(rows.z, beta)
    else:
        name, fitted = "prediction", target[1] - regression.residuals(rows.z, beta)
    return [(f"{name} under {problem.losses[0]} loss", fitted), target]


def picture(figure: Any, suffix: str) -> bytes:
    if suffix.lower() not in _FORMATS:
        raise unknown("picture format", suffix, _FORMATS)
    stream = io.BytesIO()
    figure.savefig(stream, format=suffix.lower(), dpi=120)
    return stream.getvalue()


def quantile_figure(models: Sequence[ModelRecord]) -> Any:
    levels = [_level(model) for model in models]
    problems = {(model.target, model.penalty, *model.coef) for model in models}
    if len(set(levels)) < max(len(models), 2) or len(problems) > 1 or math.isnan(sum(levels)):
        raise InputError(
            "a plot needs a coreset, a cross-validated model, or models of one problem at several "
            "quantiles, as from --loss quantile:0.1,0.5,0.9"
        )
    tables = [summarise(models[place]).rows for place in np.argsort(levels)]
    levels.sort()
    names = [name for name in tables[0] if name != INTERCEPT or any(m.intercept for m in models)]
    shown = names[:_MOST_PANELS]
    across = min(len(shown), max(math.ceil(math.sqrt(len(shown))), 3))
    down = -(-len(shown) // across)
    figure = new_figure(0.6 + 3 * across, 0.8 + 2.3 * down)

    for place, name in enumerate(shown, start=1):
        panel = figure.add_subplot(down, across, place)
        estimate, lower, upper = (
            [table[name].get(key, math.nan) for table in tables]
            for key in ("estimate", "lower", "upper")
        )
        panel.fill_between(levels, lower, upper, color=BLUE, alpha=0.25, linewidth=0)
        panel.plot(levels, estimate, "o-", color=BLUE, markersize=3.5)
        if math.prod(panel.get_ylim()) < 0:
            panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set_title(printable(name), fontsize=10, parse_math=False)
    bands = ", with 95% intervals" * any(model.standard_errors for model in models)
    some = f" (the first {len(shown)} of {len(names):,})" * (len(shown) < len(names))
    figure.suptitle(
        printable(f"Coefficients for {models[0].target}{bands}{some}"), parse_math=False
    )
    figure.supxlabel("quantile", fontsize=10)
    return figure


def _level(model: ModelRecord) -> float:
    keyword, _, number = model.loss.partition(":")
    return float(number) if keyword == "quantile" else math.nan


def curve_figure(model: ModelRecord) -> Any:
    """Draw a model's whole cross-validation path, and beside it the part near the least loss."""
    if (curve := model.cross_validation) is None:
        raise InputError("this model has no curve to plot; --penalty l1:auto or l2:auto gives one")
    figure = new_figure(11, 4.4)
    title = f"{model.target}: cross-validation on {curve['folds']} folds"
    figure.suptitle(printable(title), parse_math=False)
    whole, near = figure.subplots(1, 2)
    means, best = np.array(curve["mean_loss"]), curve["penalties"].index(curve["chosen"])
    close = np.flatnonzero(means <= means[best] + 3 * curve["standard_error"][best])
    _draw(whole, curve, slice(None))
    _draw(near, curve, slice(max(close[0] - 1, 0), close[-1] + 2))
    whole.set(title="The whole path", ylabel="mean held-out loss")
    near.set(title="Near the least loss")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw(axes: Any, curve: Mapping[str, Any], shown: slice) -> None:
    keys = "penalties", "mean_loss", "standard_error"
    strengths, means, errors = (np.array(curve[key])[shown] for key in keys)
    band = {"alpha": 0.2, "linewidth": 0, "label": "one standard error"}
    axes.fill_between(strengths, means - errors, means + errors, color=BLUE, **band)
    axes.plot(strengths, means, ".-", color=BLUE)
    for choice, label, colour, style in (
        ("chosen", "chosen", "#440154", "-"),
        ("one_standard_error", "strongest within it", "#35b779", "--"),
    ):
        axes.axvline(
            curve[choice], c=colour, ls=style, label=f"{label}, {named_strength(curve, choice)}"
        )
    axes.set(xlabel=f"strength of the {curve['penalty']} penalty")
    if strengths.all():
        axes.set_xscale("log")
    else:  # a logarithm has no place for zero
        axes.set_xscale("symlog", linthresh=min(strengths[strengths > 0], default=1))

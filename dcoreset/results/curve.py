"""A model's cross-validation curve, as a picture and in a few words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcoreset.errors import InputError
from dcoreset.results.display import printable
from dcoreset.results.model import ModelRecord
from dcoreset.results.plot import BLUE, new_figure


def curve_facts(curve: Mapping[str, Any] | None) -> dict[str, str]:
    if curve is None:
        return {}
    strengths = curve["penalties"]

    def loss_at(choice: str) -> str:
        place = strengths.index(curve[choice])
        return f"{curve['mean_loss'][place]:.6g} +/- {curve['standard_error'][place]:.2g}"

    tried = f"{len(strengths)} from {strengths[0]:.3g} to {strengths[-1]:.3g}"
    return {
        "chosen among": f"{tried}, on {curve['folds']} folds",
        "held-out loss": loss_at("chosen"),
        "within 1 s.e.": f"{_named(curve, 'one_standard_error')}, {loss_at('one_standard_error')}",
    }


def _named(curve: Mapping[str, Any], choice: str) -> str:
    return f"{curve['penalty']}:{curve[choice]:.6g}"


def curve_figure(model: ModelRecord) -> Any:
    """The whole path, and beside it the part near the least loss."""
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
        axes.axvline(curve[choice], c=colour, ls=style, label=f"{label}, {_named(curve, choice)}")
    axes.set(xlabel=f"strength of the {curve['penalty']} penalty")
    if strengths.all():
        axes.set_xscale("log")
    else:  # a logarithm has no place for zero
        axes.set_xscale("symlog", linthresh=min(strengths[strengths > 0], default=1))

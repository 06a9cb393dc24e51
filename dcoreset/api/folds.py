"""The folds that a caller asks for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dcoreset.errors import InputError
from dcoreset.options import FitOptions, fold_count
from dcoreset.sources.columns.cells import labels
from dcoreset.sources.memory.objects import is_dask, is_single, is_spark, to_arrow
from dcoreset.table.design import match_column
from dcoreset.table.problem import Problem
from dcoreset.table.terms import Terms


def fit_problem(options: FitOptions) -> Problem:
    """The problem of a fit, which may leave its penalty to cross-validation."""
    problem = Problem.parse(options.loss, options.penalty, may_validate=True)
    if options.folds is not None and not problem.auto:
        raise InputError("--folds needs --penalty l1:auto or l2:auto")
    if problem.auto and options.method == "uniform":
        raise InputError("cross-validation uses every row, so it takes no --method uniform")
    return problem


def fold_column(folds: Any) -> Any:
    """A column's name, or a number for each row. None if the folds are to be random."""
    if folds is None or fold_count(folds):
        return None
    is_pairs = isinstance(folds, list | tuple) and not all(map(is_single, folds[:1]))
    if is_pairs or isinstance(folds, Iterator) or hasattr(type(folds), "get_n_splits"):
        raise InputError(
            "folds takes no splitter, splits or iterator; "
            "give each row's fold, or use dcoreset.sklearn"
        )
    if is_dask(folds) or is_spark(folds) or is_single(folds) or len(folds) < 2:
        return folds
    if not any(isinstance(value, str) for value in np.asarray(folds[:100], object).flat):
        return folds
    places, _ = labels(to_arrow(folds), "fold", ())  # a list of texts would be taken for names
    return np.where(places < 0, np.nan, places + 1)


def match_folds(given: Any, terms: Terms, taken: Sequence[str]) -> tuple[str | None, Sequence[str]]:
    """The column or the expression that gives the folds, and the real columns behind it."""
    if (name := match_column(given, terms, "the folds")) is None:
        return None, ()
    if name in taken:
        raise InputError(f"{name!r} cannot be the folds as well as the target, weights or offset")
    if len(terms.factors(name)) > 1:
        raise InputError(f"the folds cannot be an interaction, as {name!r} is")
    expression = terms.expression(name)
    return name, [name] if expression is None else list(expression.columns)

"""Core-elements and its median-of-means form.

The estimate is (X*'X)^-1 X*'y, where X* keeps the largest entries of each column. See Algorithms 1
and 2 of "Core-Elements for Large-Scale Least Squares Estimation". A uniform sample of the rows
gives the geometry of the loss, and shows whether the estimate is biased.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.linalg import lapack
from scipy.special import ndtri, stdtrit

from dcoreset.errors import InputError, Note, data_changed, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Moments, merged, rough_factor
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix
from dcoreset.maths.objectives.losses import Squared
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.solvers import least_squares
from dcoreset.maths.solvers.audit import Verdict
from dcoreset.methods.elements.extremes import Cutoffs
from dcoreset.methods.elements.passes import CoreSums, Extremes, FindingExtremes, SummingElements
from dcoreset.options import ElementsOptions
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes
from dcoreset.results.model import ModelRecord, model_from, with_notes
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout

_SINGULAR = 1e-12  # a reciprocal condition number
_DISAGREES = 3.5  # robust standard deviations, as a mean over the coefficients
_RESIDUAL_FLOPS = 1e9
_LEAST_RESIDUAL_ROWS = 50_000

_MAD_TO_DEVIATION = 1.4826  # for a Gaussian
_MEDIAN_ERROR = 1.2533  # the standard error of a Gaussian sample's median, over its mean's
_FALSE_ALARMS = 0.01  # the chance of a note on bias, where the mean is linear
_LARGE_EXCESS = 0.1
_LEAST_VARIANCE = 1e-12  # of a principal axis, for columns of variance 1


def core_elements(
    passes: Passes, design: Design, options: ElementsOptions
) -> tuple[list[ModelRecord], pa.Table | None]:
    blocks, count = options.blocks, options.per_column // options.blocks
    if not count:
        raise InputError(
            f"--per-column {options.per_column} is less than one for each of {blocks} blocks"
        )
    raw = np.zeros(1 + len(design.dense))  # both passes must see the very same values
    finding = FindingExtremes(count + 1, blocks)  # one more shows whether the last place is tied
    found, tally = passes.first("extremes", finding, design, origin=raw)

    layout, totals = found.layout, found.sums.sum(axis=1)
    lowest, highest = _ranges(found)
    is_constant = (lowest == highest) & (design.intercept | (lowest == 0))
    wanted = np.isin(np.arange(layout.width), list(layout.coefficients.values())) & ~is_constant
    centre = design.intercept * found.sums / np.maximum(found.sums[0], 1)
    cutoffs = Cutoffs.of(found.entries, centre, found.zeros, wanted, count)

    # The median of the blocks' means: one wild row would take the table's own mean anywhere.
    origin = np.append(0, np.median(centre[1 : len(raw), found.sums[0] > 0], axis=1))
    rate = min(max(_RESIDUAL_FLOPS / len(raw) ** 2, _LEAST_RESIDUAL_ROWS) / tally.used, 1.0)
    magnitudes = np.maximum(np.abs(lowest), np.abs(highest)) * tally.used
    magnitudes[0], magnitudes[len(raw) - len(design.targets) : len(raw)] = 0, found.target_mass
    summing = SummingElements(cutoffs, origin, rate, options.save_elements is not None)
    first_pass = FirstPass(layout, raw, tally, totals, magnitudes)
    sums = passes.again("sums", summing, first_pass, replay=True)

    if summing.list_elements and passes.was_recut:
        raise data_changed("the rows came in other partitions, so they have no numbers to save")
    # Rows that changed places were dealt into other blocks in the second pass.
    sums_again = sums.sums[: len(raw)] + np.outer(origin, sums.sums[0])
    drift = np.abs(sums_again - found.sums[: len(raw)])
    were_redealt = bool((drift > 1e-9 * magnitudes[: len(raw), None]).any())

    passes.notes += layout.doubts()
    estimator = _Estimator(layout, sums, np.flatnonzero(wanted), options.median, were_redealt)
    counted = partial(replace, passes=passes.count, rows=tally.used, rows_dropped=tally.dropped)
    models = [counted(estimator.model(name, origin)) for name in design.targets]
    return models, _element_table(sums, layout, blocks) if summing.list_elements else None


def _ranges(found: Extremes) -> tuple[Floats, Floats]:
    """The least and the greatest value of each feature."""
    columns = found.entries.cells // found.sums.shape[1]
    has_zero = found.zeros.any(axis=1)
    lowest, highest = np.where(has_zero, 0, np.inf), np.where(has_zero, 0, -np.inf)
    np.minimum.at(lowest, columns, found.entries.values)
    np.maximum.at(highest, columns, found.entries.values)
    return lowest, highest


class _Estimator:
    def __init__(
        self, layout: Layout, sums: CoreSums, columns: Ints, median: str, were_redealt: bool
    ) -> None:
        self._layout, self._sums, self._median = layout, sums, median
        self._blocks_per_row = 2 if were_redealt else 1  # that one bad row can spoil
        self._sampled, self._tame = reduce(merged, sums.sampled), _tame_half(sums.sampled)
        self._means = layout.design.intercept * (sums.sums / np.maximum(sums.sums[0], 1)).T
        cross = sums.cross.reshape(layout.width, -1, layout.width).transpose(1, 0, 2)
        # For each block, X*'Z centred.
        self._cross = cross - cross[:, :, :1] * self._means[:, None, :]
        self._factorise(columns)
        if not self._solvers:
            self._factorise(self._without_collinear(columns))
        self._check_enough_blocks()

    def _factorise(self, columns: Ints) -> None:
        self._columns = columns
        systems = (_solver(cross[np.ix_(columns, columns)]) for cross in self._cross)
        self._solvers = {block: system for block, system in enumerate(systems) if system}

    def _without_collinear(self, columns: Ints) -> Ints:
        """Drop the columns that are collinear in X too. In X*'X alone, that may be bad luck."""
        scale = np.abs(self._cross[:, columns, columns]) ** 0.5
        equations = self._cross[:, columns] / np.where(scale > 0, scale, 1)[:, :, None]
        in_core = Factor.of(Matrix(equations.reshape(-1, self._layout.width))).triangle(columns)
        with_ones = np.append([0] * self._layout.design.intercept, columns).astype(np.intp)
        in_rows = self._sampled.triangle(with_ones)
        return np.intersect1d(columns, np.union1d(in_core.independent, in_rows.independent))

    def _check_enough_blocks(self) -> None:
        blocks, usable = len(self._cross), len(self._solvers)
        if 2 * usable > blocks:
            return
        absent = self._columns[(self._cross[:, self._columns, self._columns] == 0).any(axis=0)]
        names = [name for name, column in self._layout.coefficients.items() if column in absent]
        cause = f" ({listing(names, 3)} is constant in some)" if names else ""
        if blocks == 1:
            raise InputError("the kept entries give a singular system; raise --per-column")
        raise InputError(
            f"{blocks - usable} of the {blocks} blocks have a singular system{cause}; "
            "lower --blocks, or raise --per-column"
        )

    def model(self, name: str, origin: Floats) -> ModelRecord:
        layout, columns, used = self._layout, self._columns, list(self._solvers)
        regression, target = layout.regression(name, Squared()), layout.target(name)
        each = np.array([self._solvers[b](self._cross[b, columns, target]) for b in used])
        axes = _Axes.of(self._tame, columns, layout.design.intercept) if len(used) > 1 else None
        beta = np.zeros(layout.width)
        beta[columns] = np.median(each, axis=0)
        if axes and self._median == "whitened":
            beta[columns] = axes.median(each)
        # The median of the blocks' own intercepts would not suit the median of their slopes.
        beta[0] = np.median(self._means[used] @ regression.contrast(beta))

        rows, drawn = round(self._sums.sums[0].sum()), round(self._sampled.totals[0])
        squares = self._sum_of_squares(regression.contrast(beta)) * rows / drawn
        solution = Solution(beta, True, np.setdiff1d(regression.penalised, columns))
        weights = np.abs(self._sums.sums.sum(axis=1))
        model = model_from(layout, origin, regression, solution, squares, Verdict(), weights)
        if drawn < rows:
            model = with_notes(model, Note.info(f"the objective is estimated from {drawn:,} rows"))
        reference = _Reference.of(self._tame, regression)
        if axes is None:
            freedom = max(rows - len(columns) - layout.design.intercept, 1)
            errors, share = self._standard_errors(squares / freedom), drawn / rows
            named = {name: float(errors[column]) for name, column in layout.coefficients.items()}
            model = replace(model, standard_errors=named)
            is_biased = reference and reference.differs(beta, columns, errors[columns], share)
        else:
            is_biased = reference and reference.differs_from_median(beta, columns, each, axes)
        if reference and (note := reference.note(beta, bool(is_biased))):
            model = with_notes(model, note)
        return model if axes is None else self._with_robustness(model, each - beta[columns])

    def _sum_of_squares(self, contrast: Floats) -> float:
        if isinstance(self._sampled, Factor):
            return self._sampled.sum_of_squares(contrast)
        return max(float(contrast @ self._sampled.gram @ contrast), 0.0)

    def _standard_errors(self, noise_variance: float) -> Floats:
        """The diagonal of equation 4: sigma^2 (X*'X)^-1 X*'X* (X'X*)^-1."""
        columns, errors = self._columns, np.zeros(self._layout.width)
        inverse = self._solvers[0](np.eye(len(columns)))
        inner = self._sums.inner.toarray()[np.ix_(columns, columns)]
        diagonal = np.abs(np.sum(inverse @ inner * inverse, axis=1))
        errors[columns] = np.sqrt(noise_variance * diagonal)
        return errors

    def _with_robustness(self, model: ModelRecord, deviations: Floats) -> ModelRecord:
        used, blocks = np.array(list(self._solvers)), len(self._cross)
        rounding = 1e-9 * max(map(abs, model.coef.values()), default=0) + 1e-300
        spread = _MAD_TO_DEVIATION * np.median(np.abs(deviations), axis=0) + rounding
        distances = np.abs(deviations / spread).sum(axis=1) / max(deviations.shape[1], 1)
        robustness: dict[str, Any] = {
            "blocks": blocks,
            "bad_rows_withstood": (len(used) - 1) // 2 // self._blocks_per_row,
            "disagreeing_blocks": used[distances > _DISAGREES].tolist(),
            "singular_blocks": np.setdiff1d(np.arange(blocks), used).tolist(),
        }
        left_out = Note(f"left out {blocks - len(used)} of the {blocks} blocks, as singular")
        model = replace(model, robustness=robustness)
        return with_notes(model, left_out) if len(used) < blocks else model


def _solver(matrix: Floats) -> Callable[[Floats], Floats] | None:
    """Balance a square system by its diagonal, and factor it. Returns None if it is singular."""
    if not len(matrix):
        return lambda rhs: rhs
    if not (matrix.diagonal() > 0).all():
        return None
    scale = matrix.diagonal() ** -0.5
    balanced = matrix * scale * scale[:, None]
    lu, pivots, failed = lapack.dgetrf(balanced)
    if failed or lapack.dgecon(lu, np.linalg.norm(balanced, 1))[0] < _SINGULAR:
        return None
    return lambda rhs: (lapack.dgetrs(lu, pivots, (rhs.T * scale).T)[0].T * scale).T


def _element_table(sums: CoreSums, layout: Layout, blocks: int) -> pa.Table:
    order = [("row", "ascending"), ("cell", "ascending")]
    listed = pa.Table.from_batches(sums.elements).sort_by(order)
    places, block = np.divmod(listed["cell"].to_numpy(), blocks)
    names = {place: name for name, place in layout.coefficients.items()}
    column = pa.array([names.get(place) for place in range(layout.width)], pa.string()).take(places)
    table = pa.table({"row": listed["row"], "column": column, "value": listed["value"]})
    return table.append_column("block", [block]) if blocks > 1 else table


def _tame_half(blocks: Sequence[Moments]) -> Factor:
    """Merge the half of the blocks whose columns are least inflated.

    While most blocks are clean, none of these can be wilder than a clean one.
    """
    if len(blocks) == 1:
        return rough_factor(blocks[0])
    squares = np.array([block.gram.diagonal() / max(block.totals[0], 1) for block in blocks])
    usual = np.median(squares, axis=0)
    inflation = (squares[:, usual > 0] / usual[usual > 0]).max(axis=1, initial=0)
    tame = np.argsort(inflation, kind="stable")[: len(blocks) // 2 + 1]
    return rough_factor(reduce(merged, (blocks[place] for place in np.sort(tame))))


@dataclass(frozen=True)
class _Axes:
    """Coordinates for the slopes in which squared loss is round: the features' principal axes."""

    forth: Floats
    back: Floats

    @classmethod
    def of(cls, sample: Factor, columns: Ints, intercept: bool) -> _Axes:
        triangle = sample.triangle(np.append([0] * intercept, columns).astype(np.intp))
        centred = triangle.r[intercept:, intercept:]
        norms = np.linalg.norm(centred, axis=0)
        norms[norms == 0] = 1
        variances, axes = np.linalg.eigh((centred / norms).T @ (centred / norms))
        lengths = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        return cls(norms[:, None] * axes * lengths, (axes / lengths).T / norms)

    def median(self, slopes: Floats) -> Floats:
        """Take the median of the blocks' slopes. By column, it would undo their correlations."""
        return np.median(slopes @ self.forth, axis=0) @ self.back


@dataclass(frozen=True)
class _Reference:
    """Least squares on the sample, which is unbiased whatever the shape of the mean."""

    sample: Factor
    regression: Regression
    beta: Floats
    variance: float  # of its residuals

    @classmethod
    def of(cls, sample: Factor, regression: Regression) -> _Reference | None:
        """Fit the sample. Returns None if the fit is perfect, and leaves nothing to compare."""
        beta, spare = least_squares(regression, sample).beta, sample.totals[0] - sample.width
        contrast = regression.contrast(beta)
        squares = sample.sum_of_squares(contrast)
        if spare < 1 or squares <= (1e-6 * np.abs(contrast) @ sample.norms) ** 2:
            return None
        return cls(sample, regression, beta, squares / spare)

    def differs(self, beta: Floats, columns: Ints, errors: Floats, share: float) -> bool:
        """Hausman's test of each slope, given its standard error and the sample's share of rows."""
        whitener = self.sample.triangle(self.regression.features).whitener()[columns]
        own = self.variance * np.sum(whitener**2, axis=1)
        variances = np.maximum(errors**2 + own * (1 - 2 * share), own / 100)
        limit = ndtri(_FALSE_ALARMS / 2 / max(len(columns), 1)) ** 2
        return bool(((beta - self.beta)[columns] ** 2 > limit * variances)[own > 0].any())

    def differs_from_median(self, beta: Floats, columns: Ints, each: Floats, axes: _Axes) -> bool:
        """Do Hausman's test along `axes`, with the median's error from the blocks' slopes."""
        spread = _MAD_TO_DEVIATION * np.median(np.abs((each - beta[columns]) @ axes.forth), axis=0)
        variances = (_MEDIAN_ERROR * spread) ** 2 / len(each) + self.variance
        # A median deviation is as noisy as a standard deviation from 37% of the blocks.
        limit = stdtrit(max(0.37 * len(each), 1), _FALSE_ALARMS / 2 / max(len(columns), 1)) ** 2
        return bool((((beta - self.beta)[columns] @ axes.forth) ** 2 > limit * variances).any())

    def note(self, beta: Floats, is_biased: bool) -> Note | None:
        rows = self.sample.totals[0]
        squares = self.sample.sum_of_squares(self.regression.contrast(beta))
        excess = squares / self.variance / rows - 1
        gap = f"its loss is {max(excess, 0):.1%} higher"
        if is_biased:
            return Note(
                f"this fit differs from least squares on a sample by more than chance ({gap}). "
                "Core-elements is biased, and its standard errors mislead, unless the mean is "
                "linear and the noise is even; `fit` needs neither"
            )
        if excess > _LARGE_EXCESS:
            return Note(f"this fit is far from least squares ({gap}); raise --per-column")
        return None

"""The options of every command, defined once for Python, the command line and job files."""

from __future__ import annotations

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from dcoreset.errors import InputError, unknown
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.penalties import Penalty
from dcoreset.options.reading import WHERE, ReadOptions, RereadOptions, StoreOptions
from dcoreset.options.spec import Options, Spec

Names: TypeAlias = str | Sequence[str]
Losses: TypeAlias = str | AnyLoss | Sequence[str | AnyLoss]
Penalties: TypeAlias = str | Penalty | Sequence[str | Penalty]
Baselines: TypeAlias = str | Sequence[str] | Mapping[str, Any]


_WEIGHTS = Spec("the column or expression of row weights", list, "W")
_OFFSET = Spec("a column to add to the linear predictor, such as log(exposure)", list, "COL")
_CATEGORICAL = Spec("features to treat as categories, even if they are numbers", list, "A,B")
_SEED = Spec("the seed of all randomness", int, least=0)
_SIZE = Spec(
    "rows in the coreset (default: 200 for each coefficient, from 10,000 to 50,000)",
    int,
    "N",
    least=1,
)
_METHOD = Spec("'uniform' is a plain baseline, never calibrated", choices=("auto", "uniform"))
_CALIBRATE = Spec(
    "adjust the weights to match the table's exact sums",
    bool,
    opposite="leave the weights exactly unbiased, at a cost in accuracy",
)
_LOSS = Spec(
    "what to minimise: squared, absolute, quantile:T[,T...], lp:P, huber[:D], "
    "gamma:P,T, clipped:C, tukey[:C], logistic, poisson or tweedie:P",
    list,
)
_PENALTY = Spec(
    "a penalty on the coefficients: l2:L, l1:L, l1-squared:L (L may be a list), "
    "lp:P,L, elastic-net:L1,L2; in fit, l1:auto and l2:auto cross-validate L",
    list,
)

_BASELINE = Spec(
    "the level of a category that has no coefficient: first (the default), frequent, or "
    "COL=LEVEL; with a penalty, 'none' gives every level one",
    list,
    "RULE",
)


class _Default(str):
    """A default that can be told from the same text, given by the user."""


DEFAULT_LOSS = _Default("squared")
DEFAULT_FOLDS = 5
MAX_FOLDS = 200  # each has a factor of its own, and a path


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(RereadOptions):
    """The options that say what each column is for."""

    target: Any = Spec(
        "the response column or expression, or several; without one, `reduce` "
        "makes a coreset for any model",
        list,
        "Y",
    ).field()
    features: Names | None = Spec(
        "the explanatory columns, expressions such as log(x), or interactions such as a:b; "
        "text becomes a category (default: every other numeric column)",
        list,
        "A,B",
    ).field()
    categorical: Names | None = _CATEGORICAL.field()
    intercept: bool = Spec("fit an intercept", bool, opposite="fit no intercept").field(True)
    seed: int = _SEED.field(0)


@dataclass(frozen=True, kw_only=True)
class SizedOptions(Options):
    size: int | None = _SIZE.field()
    epsilon: float | None = Spec(
        "instead of a size: enough rows for this relative error, such as 0.01", float, "E"
    ).field()
    method: str = _METHOD.field("auto")
    calibrate: bool = _CALIBRATE.field(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is not None and self.epsilon is not None:
            raise InputError("give a size or an epsilon, not both")
        if self.epsilon is not None and not 0 < self.epsilon < 1:
            raise InputError(f"epsilon must lie strictly between 0 and 1, not {self.epsilon}")


@dataclass(frozen=True, kw_only=True)
class ReduceOptions(SizedOptions, ColumnOptions):
    loss: Losses = _LOSS.field(DEFAULT_LOSS)
    penalty: Penalties | None = _PENALTY.field()
    baseline: Baselines | None = _BASELINE.field()
    weights: Any = _WEIGHTS.field()
    offset: Any = _OFFSET.field()
    by: Names | None = Spec("a coreset or a model for each group of rows", list, "A,B").field()
    keep: Names | None = Spec(
        "columns to carry along unchanged, or '*' for all", list, "A,B"
    ).field()
    passes: int = Spec(
        "reads of the table for a coreset: 2, or 1 at some cost in accuracy", int, "N", least=1
    ).field(2)
    exact: bool = Spec("reach the optimum on the full table, in a few more passes", bool).field(
        False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.by, str | int | list | tuple | None):
            raise InputError("by takes the names of columns; put the groups in the table")
        if self.passes > 2:
            raise InputError(f"passes must be 1 or 2, not {self.passes}; --exact takes more")
        if self.passes == 1 and (self.epsilon is not None or self.method == "uniform"):
            other = "--method uniform" if self.epsilon is None else "--epsilon"
            raise InputError(f"--passes 1 does not work with {other}; give it a --size alone")

    @property
    def is_sized(self) -> bool:
        """Whether the user asked for a certain kind of coreset."""
        is_usual = self.size is None and self.epsilon is None and self.passes > 1
        return not is_usual or self.method == "uniform"


@dataclass(frozen=True, kw_only=True)
class CovarianceOptions(Options):
    covariance: str | None = Spec(
        "give standard errors: 'robust' allows for unequal noise, and 'classical' does not",
        choices=("robust", "classical"),
    ).field()
    weight_kind: str = Spec(
        "for standard errors: whether a weighted row is one observation, or so many of them",
        choices=("sampling", "repeats"),
    ).field("sampling")


@dataclass(frozen=True, kw_only=True)
class FitOptions(CovarianceOptions, ReduceOptions):
    absorb: Names | None = Spec(
        "categories whose effects are fitted, never penalised, and left out of the coefficients",
        list,
        "A,B",
    ).field()
    folds: Any = Spec(
        "for l1:auto and l2:auto: how many random folds (default: 5), or the column of folds",
        list,
        "K",
    ).field()
    cluster: Any = Spec(
        "give standard errors that allow for dependence among the rows that share a value of "
        "this column, or of either of two",
        list,
        "A[,B]",
    ).field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cluster is not None and self.covariance == "classical":
            raise InputError("--cluster gives robust errors, so it cannot go with classical ones")
        if self.absorb is None:
            return
        if not isinstance(self.absorb, str | int | list | tuple):
            raise InputError("absorb takes the names of columns; put the categories in the table")
        if self.by is not None:
            raise InputError("--absorb does not work with --by; fit each group with --where")
        if self.is_sized:
            raise InputError(
                "--absorb fits the whole table in several passes, so it takes no --size, "
                "--epsilon, --method uniform or --passes 1"
            )

    @property
    def wants_covariance(self) -> bool:
        return self.covariance is not None or self.cluster is not None


@dataclass(frozen=True, kw_only=True)
class SolveOptions(CovarianceOptions, StoreOptions):
    target: Names | None = Spec(
        "the response, among the coreset's columns or computed from them (default: its own)",
        list,
        "Y",
    ).field()
    features: Names | None = Spec(
        "columns of the coreset, expressions or interactions (default: its own)", list, "A,B"
    ).field()
    categorical: Names | None = _CATEGORICAL.field()
    offset: str | None = _OFFSET.field()
    where: str | None = WHERE.field()
    by: Names | None = Spec("a model for each group of rows", list, "A,B").field()
    loss: Losses | None = _LOSS.field()
    penalty: Penalties | None = _PENALTY.field()
    baseline: Baselines | None = _BASELINE.field()


@dataclass(frozen=True, kw_only=True)
class InfoOptions(StoreOptions):
    plot: str | None = Spec(
        "draw the coreset or the models: a PNG, SVG or PDF", str, "FILE"
    ).field()


_UNSEEN = Spec(
    "what a level gets that the model lacks: an error, the baseline's effect, its column's "
    "average effect, or no prediction",
    choices=("error", "baseline", "average", "missing"),
)


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(ReadOptions):
    weights: Any = _WEIGHTS.field()
    loss: Losses | None = _LOSS.field()
    unseen: str = _UNSEEN.field("error")


@dataclass(frozen=True, kw_only=True)
class PredictorOptions(Options):
    unseen: str = _UNSEEN.field("error")
    linear: bool = Spec("give the linear predictor, and not the mean", bool).field(False)


@dataclass(frozen=True, kw_only=True)
class PredictOptions(PredictorOptions, ReadOptions):
    keep: Names | None = Spec(
        "columns to write beside the predictions, or '*' for all", list, "A,B"
    ).field()


@dataclass(frozen=True, kw_only=True)
class MergeOptions(StoreOptions):
    size: int | None = Spec(
        "rows to keep (default: the largest input's)", int, "N", least=1
    ).field()
    seed: int = _SEED.field(0)
    calibrate: bool = _CALIBRATE.field(True)


@dataclass(frozen=True, kw_only=True)
class DriftLimits:
    """How far a new partition may be from what a coreset holds. See docs/production.md."""

    fewer_rows: float = 0.6  # times the usual
    more_rows: float = 1.7
    missing: float = 0.25  # a rise in a column's share of gaps
    mean: float = 3.0  # standard deviations
    spread: float = 5.0  # times, either way
    new_levels: float = 0.05  # of the rows
    loss: float = 4.0  # times the usual
    explained: float = 0.0  # at least
    missing_days: float = 0

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> DriftLimits:
        names = [own.name for own in dataclasses.fields(cls)]
        limits = {str(key).replace("-", "_"): value for key, value in (given or {}).items()}
        for name, value in limits.items():
            if name not in names:
                raise unknown("drift limit", name, names)
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
                raise InputError(f"the drift limit {name} must be a number, not {value!r}")
        return cls(**limits)


@dataclass(frozen=True, kw_only=True)
class UpdateOptions(ReduceOptions):
    on_drift: str = Spec(
        "if a new partition is unlike the others: warn, stop before the write, or make no checks",
        choices=("warn", "error", "ignore"),
    ).field("warn")
    drift_limits: Mapping[str, Any] | None = Spec(
        'other thresholds for those checks, such as {"more_rows": 3}', dict, "JSON"
    ).field()
    history: Any = Spec(
        "also save the coreset here. A run whose window ends before the output's then saves only "
        "here, and no partition's coreset is dropped for leaving the window",
        object,
        "FILE",
    ).field()
    on_change: str = Spec(
        "if a reduced file was changed or removed: stop, start again, keep its old rows, or "
        "replace its partition's",
        choices=("error", "rebuild", "keep", "replace"),
    ).field("error")

    def __post_init__(self) -> None:
        super().__post_init__()
        DriftLimits.of(self.drift_limits)
        if self.exact:
            raise InputError("update cannot be --exact: a merge moves the optimum. Use reduce")
        if isinstance(self.baseline, Mapping) or "=" in str(self.baseline):
            raise InputError(
                "update cannot name a baseline, which a day's rows may lack. Give it to solve"
            )


@dataclass(frozen=True, kw_only=True)
class ElementsOptions(ColumnOptions):
    per_column: int = Spec("entries to keep of each column", int, "R", least=1).field(
        dataclasses.MISSING
    )
    blocks: int = Spec("blocks for median-of-means", int, "K", least=1).field(1)
    median: str = Spec(
        "take the blocks' median along the features' principal axes, or column by column",
        choices=("whitened", "coordinate"),
    ).field("whitened")
    save_elements: Any = Spec("save the kept entries to this Parquet file", object, "FILE").field()


@dataclass(frozen=True, kw_only=True)
class DualOptions(RereadOptions):
    features: Names | None = Spec("the columns of A (default: every numeric one)", list).field()
    q: float = Spec("the norm to minimise", float, least=2).field(2.0)
    seed: int = _SEED.field(0)


@dataclass(frozen=True, kw_only=True)
class ArcOptions(RereadOptions):
    source: str | None = Spec("the column where arcs start", metavar="U", flag="from").field()
    destination: str | None = Spec("the column where arcs end", metavar="V", flag="to").field()
    weights: str | None = Spec("the column of capacities", metavar="W").field()
    undirected: bool = Spec("read each row as an edge that goes both ways", bool).field(False)
    seed: int = _SEED.field(0)


@dataclass(frozen=True, kw_only=True)
class GraphOptions(SizedOptions, ArcOptions):
    size: int | None = Spec("arcs to keep", int, "N", least=1).field()
    balance: float | None = Spec(
        "with epsilon: the most that a cut exceeds its reverse, as a ratio", float, "B", least=1
    ).field()
    check_cuts: bool = Spec("compare sampled cuts with the graph's, in one more pass", bool).field(
        False
    )


def as_list(value: Any) -> list[Any]:
    """Make a list: None gives no items, a single value one, and any other collection its items."""
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def named_columns(options: ReadOptions) -> tuple[list[str], bool]:
    """Return the columns that the options name, and whether the run may use others as well."""
    roles = "features source destination target categorical weights offset cluster by keep folds"
    given = {role: getattr(options, role, None) for role in [*roles.split(), "absorb"]}
    names = [str(name) for value in given.values() for name in as_list(value)]
    return names, given["features"] is None and given["source"] is None


def fold_count(folds: Any) -> int | None:
    """Return how many random folds `folds` asks for, or None if it is a column or an array."""
    if isinstance(folds, list | tuple) and len(folds) == 1:  # as the command line gives it
        [folds] = folds
    if isinstance(folds, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?\s*", folds):
        folds = float(folds)
    if not isinstance(folds, numbers.Real):
        return None
    if (count := float(folds)) not in range(2, MAX_FOLDS + 1):
        allowed = f"a whole number from 2 to {MAX_FOLDS}, or a column"
        raise InputError(f"folds must be {allowed}, not {count:g}")
    return int(count)

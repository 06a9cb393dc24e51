"""scikit-learn estimators. Each `alpha` means what it does in the estimator of the same name.

They take their namesakes' arguments. Those that only steer scikit-learn's solvers, such as `tol`
and `max_iter`, have no effect: these always solve to full precision. `n_iter_` counts the passes.
"""

from typing import TYPE_CHECKING

from dcoreset.errors import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from dcoreset.sklearn.generalised import LogisticRegression, PoissonRegressor, TweedieRegressor
from dcoreset.sklearn.least_squares import ElasticNet, Lasso, LassoCV, Ridge, RidgeCV
from dcoreset.sklearn.robust import HuberRegressor, QuantileRegressor

__all__ = [
    "ElasticNet",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
]

# A pickle names its class's module. Named from here, the classes are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__

"""An exact fit of a deviance is its optimum, and one with no finite optimum says so."""

import os

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support import deviances


def hard_problem(seed):
    random = np.random.default_rng([17, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    spec = pick(
        "logistic", "logistic", "logistic", "poisson", "poisson", "tweedie:1.5", "tweedie:2"
    )
    rows, levels = pick(60, 500, 4000, 4000), pick(1, 1, 6, 30)
    x = random.standard_t(pick(2, 30), (rows, 3))
    codes = np.unique((levels * random.random(rows) ** pick(1, 3)).astype(int), False, True)[1]
    easy = np.c_[np.ones(rows), x, np.eye(codes.max() + 1)[codes, 1:]]
    e = easy[:, 1:] @ random.normal(size=easy.shape[1] - 1)
    if spec == "logistic":
        e = e * pick(0.3, 1, 5, 50, 1e4) + pick(0, 0, -3, -6)
    else:
        e = np.clip(e * pick(0.3, 1), -8, 8) + pick(0, 0, -4, 8)
    offset = pick(0, 1) * random.normal(size=rows)
    y = deviances.draw_targets(spec, e + offset, random)
    if spec == "logistic" and pick(False, False, True):  # shares
        y = (y + deviances.draw_targets(spec, e + offset, random)) / 2
    weights = random.lognormal(0, pick(0, 2), rows)
    unit, shift = pick(1, 2.0**-20, 2.0**20), pick(0, 1024)
    frame = pd.DataFrame(unit * (x + shift)).add_prefix("x")
    easy[:, 1:4] = frame / unit - shift
    frame = frame.assign(g=[f"{code:02}" for code in codes], y=y, w=weights, o=offset)
    return spec, frame, easy


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCORESET_HARD_PROBLEMS", 60))))
def test_a_hard_deviance_is_solved_or_called_separated(budgets, seed):
    budgets(pilot_rows=300, pilot_rows_per_column=30)  # the route of a large table
    budgets(curvature_rows=1000, curvature_rows_per_column=60)
    spec, frame, easy = hard_problem(seed)
    options = {"target": "y", "categorical": "g", "weights": "w", "offset": "o", "loss": spec}
    model = dcoreset.fit(frame, **options, exact=True)
    y, weights = frame.y.to_numpy(), frame.w.to_numpy()
    assert np.isfinite([model.intercept, model.objective, *model.coef.values()]).all()
    says_separated = any("no finite optimum" in note for note in model.notes)
    assert says_separated == deviances.is_separated(spec, easy, y)
    assert model.exact != says_separated
    if model.exact:
        least = deviances.optimum(spec, easy, y, weights, frame.o.to_numpy())[1]
        found = dcoreset.evaluate(model, frame).objective
        assert found <= least * (1 + 1e-8)
        assert model.objective == pytest.approx(found, rel=1e-8)

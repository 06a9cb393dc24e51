"""An exact fit of a deviance is its optimum, and one with no finite optimum says so."""

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support import deviances
from tests.support.hard_problems import seeds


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


def with_wild_offsets(seed):
    """Offsets that are large or skewed, as an exposure that was not logged is."""
    random, (spec, frame, easy) = np.random.default_rng([18, seed]), hard_problem(seed)
    exposure = random.lognormal(0, random.choice([0.1, 1, 2]), len(frame))
    offsets = random.choice([1, -1, 1]) * random.choice([3, 30, 300, 1e4]) * exposure
    if random.random() < 0.25:  # which the features can take back
        offsets = frame.o + 1000 * easy[:, 1]
    return spec, frame.assign(o=offsets), easy


def fitted(budgets, spec, frame):
    budgets(pilot_rows=300, pilot_rows_per_column=30)  # the route of a large table
    budgets(curvature_rows=1000, curvature_rows_per_column=60)
    options = {"target": "y", "categorical": "g", "weights": "w", "offset": "o", "loss": spec}
    return dcoreset.fit(frame, **options, exact=True)


def check_is_optimum(model, spec, frame, easy):
    """No worse than Newton's method, from its own start or from the model's answer."""
    y, weights, offsets = (frame[name].to_numpy() for name in "ywo")
    e = model.predict(frame, linear=True)
    found = weights @ deviances.losses(spec, y, e)
    least = min(
        deviances.optimum(spec, easy, y, weights, offsets)[1],
        deviances.optimum(spec, easy, y, weights, e, start=np.zeros(easy.shape[1]))[1],
    )
    assert found <= least * (1 + 1e-8) < np.inf
    assert model.objective == pytest.approx(found, rel=1e-8)
    assert dcoreset.evaluate(model, frame).objective == pytest.approx(found, rel=1e-8)


@pytest.mark.parametrize("seed", seeds())
def test_a_hard_deviance_is_solved_or_called_separated(budgets, seed):
    spec, frame, easy = hard_problem(seed)
    model = fitted(budgets, spec, frame)
    assert np.isfinite([model.intercept, model.objective, *model.coef.values()]).all()
    says_separated = any("no finite optimum" in note for note in model.notes)
    assert says_separated == deviances.is_separated(spec, easy, frame.y.to_numpy())
    assert model.exact != says_separated
    if model.exact:
        check_is_optimum(model, spec, frame, easy)


@pytest.mark.parametrize("seed", seeds())
def test_wild_offsets_give_the_optimum_or_say_why_not(budgets, seed):
    spec, frame, easy = with_wild_offsets(seed)
    try:
        model = fitted(budgets, spec, frame)
    except dcoreset.InputError as error:
        assert "log(exposure)" in str(error)
        assert spec.startswith("tweedie") and np.ptp(frame.o) > 200
        return
    assert np.isfinite([model.intercept, model.objective, *model.coef.values()]).all()
    if any("no finite optimum" in note for note in model.notes):
        assert deviances.is_separated(spec, easy, frame.y.to_numpy())
    if model.exact:
        check_is_optimum(model, spec, frame, easy)
    else:
        assert any("not exact" in note or "stopped short" in note for note in model.notes)

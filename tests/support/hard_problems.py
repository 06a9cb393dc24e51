"""Seeded problems that are hard in their numbers, each with an easy twin that has the same optimum.

The twin has the exact differences of close columns, no offsets, and modest values for the fills.
Its optimum comes from HiGHS, Clarabel or a plain Newton's method. Losses are summed in extended
precision.
"""

import os
import warnings
from dataclasses import dataclass
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from tests.support import oracles, slow_case
from tests.support.optima import stored

LOSSES = ["squared", "absolute", "quantile:0.1", "quantile:0.7", "quantile:0.97", "huber", "lp:1.5"]


def seeds():
    """Those of the problems to try. The quick suite takes the first few."""
    count = int(os.environ.get("DCORESET_HARD_PROBLEMS", 60))
    return [seed if seed < 15 else slow_case(seed) for seed in range(count)]


@dataclass
class HardProblem:
    frame: pd.DataFrame
    options: dict
    names: list  # of the coefficients
    easy: np.ndarray  # the twin's design, led by ones
    to_easy: np.ndarray  # takes the intercept and coefficients to the twin's
    y: np.ndarray  # the twin's
    constant: np.ndarray  # for each row, the fill's part of the loss
    traits: dict

    @property
    def strains_precision(self):
        """Whether rounding the coefficients, times the weights, comes near 1e-7 of the loss."""
        terms = self.frame.filter(like="x").to_numpy().std()
        return self.frame.w.max() * terms > 1e5

    def objective(self, easy_beta, beta):
        """Without the constant part of the fills' loss."""
        r = self.y.astype(np.longdouble) - self.easy @ easy_beta
        losses = oracles.loss(self.options["loss"], r)
        losses -= (self.constant != 0) * oracles.loss(
            self.options["loss"], self.y.astype(np.longdouble)
        )
        penalty = oracles.penalty(self.options["penalty"], np.asarray(beta[1:], float)).value
        return float(self.frame.w.to_numpy() @ losses + penalty)

    def objective_of(self, model):
        beta = np.array([model.intercept, *(model.coef[n] for n in self.names)])
        easy = beta.astype(np.longdouble)
        for row in (0, 1):  # their terms cancel, by more digits than extended precision has
            terms = zip(self.to_easy[row].astype(float), beta, strict=True)
            exact = sum(Fraction(a) * Fraction(b) for a, b in terms)
            easy[row] = np.longdouble(float(exact)) + float(exact - Fraction(float(exact)))
        return self.objective(easy, beta)

    @stored
    def least(self):
        """The least objective that the oracles reach, and the size of what the fit decides.

        None if the optimum passes through a fill, which makes the twin another problem.
        """
        back, (name, _, number) = (
            np.linalg.inv(self.to_easy.astype(float)),
            self.options["loss"].partition(":"),
        )
        weights, penalty = self.frame.w.to_numpy(), self.options["penalty"]
        if name in ("absolute", "quantile") and (penalty is None or penalty.startswith("l1:")):
            low, high = (float(number) - 1, float(number)) if number else (-1, 1)
            found = _linear(self.easy, self.y, weights, low, high, back[1:], penalty)
        elif name in ("squared", "huber", "lp") and (penalty is None or penalty.startswith("l2:")):
            found = _newton(self.easy, self.y, weights, self.options["loss"], back[1:], penalty)
        else:
            # Clarabel copes better with less weight, which often leaves the same rows on the fit.
            each = (
                _conic(
                    self.easy,
                    self.y,
                    weights.clip(max=most),
                    self.options["loss"],
                    back[1:],
                    penalty,
                )
                for most in {weights.max(), min(weights.max(), 3e4)}
            )
            found = min(
                (b for b in each if b is not None),
                key=lambda b: self.objective(b, back @ b),
                default=None,
            )
        if found is None:
            return np.inf, 1.0
        r, is_real = self.y - self.easy @ found, self.constant == 0
        if (r[~is_real] / self.y[~is_real] < 0.5).any():
            return None
        size = weights[is_real] @ oracles.loss(self.options["loss"], r[is_real])
        size += oracles.penalty(penalty, back[1:] @ found).value
        return self.objective(found.astype(np.longdouble), back @ found), float(size)


def draw(seed, with_fills=True):
    random = np.random.default_rng([11, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    numbers, levels = pick((3, 0), (3, 0), (8, 0), (4, 12), (4, 12), (3, 245), (3, 270), (262, 0))
    rows = pick(1200, 2500) if numbers + levels > 100 else pick(150, 2000, 6000, 12_000)
    traits = {
        "closeness": pick(None, None, 1e-3, 1e-6, 1e-8),
        "ties": pick(None, None, None, "whole numbers", "most on the fit", "most are zero"),
        "fill": pick(None, None, 1e9, -1e15, 1e30, -1e30, 1e100, -1e100),
        "heavy": pick(None, None, None, None, None, 1e3, 1e6, 1e9, 1e12, 1e30),
        "unit": pick(1.0, 1.0, 2.0**-20, 2.0**20),
        "small budgets": pick(False, True),
    }
    loss, unit = pick(*LOSSES), traits["unit"]
    loss = f"huber:{unit * pick(0.01, 1.0)}" if loss == "huber" else loss

    x = random.standard_t(5, (rows, numbers))
    codes = random.permutation(rows) % levels if levels else np.zeros(rows, int)
    slopes, effects = random.normal(size=numbers), random.normal(size=max(levels, 1))
    noise = random.standard_t(3, rows)
    if traits["ties"] == "whole numbers":
        x, slopes, effects, noise = (np.round(2 * v) for v in (x, slopes, effects, noise))
    elif traits["ties"]:
        noise *= random.random(rows) < 0.3
    y = x @ slopes + effects[codes] + noise
    y = unit * (np.abs(noise) if traits["ties"] == "most are zero" else y)

    columns, to_easy = x.copy(), np.eye(1 + numbers + max(levels - 1, 0), dtype=np.longdouble)
    if closeness := traits["closeness"]:  # like the times at which something starts and ends
        spread, offset = 2.0 ** np.round(-np.log2(closeness)), pick(0.0, 2.0**31)
        x[:, :2] = np.round(x[:, :2] * 1024) / 1024
        columns[:, 0] = offset + spread * x[:, 0]
        columns[:, 1] = columns[:, 0] + x[:, 1]
        to_easy[:2, 1:3] = [[offset, offset], [spread, spread]]

    weights = np.ones(rows)
    if traits["heavy"]:
        weights = random.lognormal(0, 1, rows)
        weights[random.choice(rows, pick(1, 2, 20), replace=False)] *= traits["heavy"]

    given, constant = y.copy(), np.zeros(rows)
    if not with_fills or loss.startswith(("squared", "lp")):
        traits["fill"] = None
    if traits["fill"]:
        # Too few for the fit to reach. An extreme quantile's scarce side has room for very few.
        fill, share = traits["fill"], pick(0.002, 0.02, 0.1)
        if scarce := {"quantile:0.1": -1, "quantile:0.97": 1}.get(loss):
            fill = fill if rows > 1000 * (numbers + levels) / 5 else -scarce * abs(fill)
            share = 0.002 if fill * scarce > 0 else pick(share, 0.6)
        spots = np.flatnonzero((weights < 1.5) & (np.abs(x).max(axis=1) < 8))
        spots = spots if pick(False, True) else random.permutation(spots)  # they may lead the table
        spots = spots[: int(share * len(spots) / (100 if numbers + levels > 100 else 1)) + 1]
        y[spots] = np.sign(fill) * 300 * np.abs(y).max()
        given[spots] = np.sign(fill) * np.maximum(np.abs(y[spots]), abs(fill))
        constant[spots] = oracles.loss(loss, given[spots])

    frame = pd.DataFrame(columns).add_prefix("x")
    names = list(frame)
    frame = frame.assign(g=[f"{code:03}" for code in codes], y=given, w=weights)
    strength = pick(1e-3, 1.0, 100.0)
    penalty = pick(
        None, None, None, f"l1:{strength}", f"l2:{strength}", f"elastic-net:{strength},1"
    )
    if numbers > 100 and penalty:  # Clarabel would take half a minute
        penalty = (
            f"l1:{strength}" if loss.startswith(("absolute", "quantile")) else f"l2:{strength}"
        )
    options = {"target": "y", "features": names + ["g"] * bool(levels), "loss": loss}
    options |= {"penalty": penalty, "weights": "w" if traits["heavy"] else None}
    names = names + [f"g={code:03}" for code in range(1, levels)]
    easy = np.c_[np.ones(rows), x, np.eye(max(levels, 1))[codes, 1:]]
    return HardProblem(frame, options, names, easy, to_easy, y, constant, traits)


def solved(seed):
    """A problem, its least objective, and the size of what its fit decides."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (problem := draw(seed)).least() is None:
            problem = draw(seed, with_fills=False)
        return problem, *problem.least()


def _strength(penalty):
    return float(penalty.partition(":")[2]) if penalty else 0.0


def _linear(x, y, weights, low, high, penalised, penalty):
    """The multipliers of the dual linear programme."""
    unit, bounds = np.median(np.abs(y[y != 0])), np.c_[low * weights, high * weights]
    if penalty:
        x, y = np.vstack([x, penalised]), np.append(y, np.zeros(len(penalised)))
        bounds = np.vstack(
            [bounds, np.outer(np.ones(len(penalised)), [-1, 1]) * _strength(penalty)]
        )
    solved = linprog(
        -y / unit, A_eq=sparse.csr_array(x.T), b_eq=np.zeros(x.shape[1]), bounds=bounds
    )
    return -solved.eqlin.marginals * unit if solved.success else None


def _newton(x, y, weights, loss, penalised, penalty):
    """Each step is a least-squares solve by QR, with the heaviest rows first."""
    name, _, number = loss.partition(":")
    ridge, beta = np.sqrt(2 * _strength(penalty)) * penalised, np.zeros(x.shape[1])

    def value(b):
        r = y.astype(np.longdouble) - x @ b
        return weights @ oracles.loss(loss, r) + np.sum((ridge @ b) ** 2) / 2

    for count in range(60):
        r = y - x @ beta
        size = np.abs(r) + 1e-14 * np.abs(y).mean()
        if name == "huber":
            slope = np.clip(r, -float(number), float(number))
            bend = np.where(size <= float(number), 1, 0.5**count * float(number) / size)
        else:
            p = float(number or 2)
            slope, bend = p * np.sign(r) * np.abs(r) ** (p - 1), p * size ** (p - 2)
            bend *= p - 1 if count % 2 else 1
        root = np.sqrt(weights * bend)
        system = np.vstack([np.c_[x, slope / bend] * root[:, None], np.c_[ridge, -ridge @ beta]])
        triangle = np.linalg.qr(system[np.argsort(-np.abs(system[:, :-1]).max(axis=1))], mode="r")
        step = np.linalg.solve(triangle[: len(beta), :-1], triangle[: len(beta), -1])
        before, trials = value(beta), [beta + step * 0.3**k for k in range(6)]
        beta = min([beta, *trials], key=value)
        if count and before - value(beta) <= 1e-14 * before:
            break
    return beta


def _conic(x, y, weights, loss, penalised, penalty):
    (name, _, number), unit = loss.partition(":"), np.median(np.abs(y[y != 0]))
    beta = cp.Variable(x.shape[1])
    r = y / unit - sparse.csr_array(x) @ beta
    losses, power = {
        "squared": lambda: (cp.square(r), 2),
        "absolute": lambda: (cp.abs(r), 1),
        "quantile": lambda: (cp.maximum(float(number) * r, (float(number) - 1) * r), 1),
        "lp": lambda: (cp.power(cp.abs(r), float(number)), float(number)),
        "huber": lambda: (cp.huber(r, float(number) / unit) / 2, 2),
    }[name]()
    total = weights @ losses + oracles.penalty(penalty, unit * penalised @ beta) / unit**power
    tight = {"tol_gap_rel": 1e-11, "tol_gap_abs": 1e-11, "tol_feas": 1e-11, "max_iter": 60}
    try:
        cp.Problem(cp.Minimize(total / len(y))).solve(solver="CLARABEL", **tight)
    except cp.SolverError:
        return None
    return None if beta.value is None else beta.value * unit

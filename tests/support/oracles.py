"""Objectives and optima, stated without any of dcoreset's code."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog, lsq_linear, minimize

from tests.support.optima import stored


def _parse(spec):
    name, _, numbers = spec.partition(":")
    return name, [float(number) for number in numbers.split(",") if number]


def loss(spec, r):
    name, v = _parse(spec)
    size = np.abs(r)
    return {
        "squared": lambda: r**2,
        "absolute": lambda: size,
        "quantile": lambda: np.maximum(v[0] * r, (v[0] - 1) * r),
        "lp": lambda: size ** v[0],
        "huber": lambda: np.where(size <= v[0], r**2 / 2, v[0] * (size - v[0] / 2)),
        "gamma": lambda: np.where(
            size <= v[1],
            v[0] / 2 * v[1] ** (v[0] - 2) * r**2,
            size ** v[0] - (1 - v[0] / 2) * v[1] ** v[0],
        ),
        "clipped": lambda: np.minimum(r**2, v[0] ** 2),
        "tukey": lambda: v[0] ** 2 / 6 * (1 - np.clip(1 - (r / v[0]) ** 2, 0, None) ** 3),
    }[name]()


def penalty(spec, b):
    """Of a CVXPY expression or of plain numbers, as an expression."""
    if spec is None:
        return cp.Constant(0)
    name, v = _parse(spec)
    return {
        "l2": lambda: v[0] * cp.sum_squares(b),
        "l1": lambda: v[0] * cp.norm1(b),
        "l1-squared": lambda: v[0] * cp.square(cp.norm1(b)),
        "lp": lambda: v[1] * cp.sum(cp.power(cp.abs(b), v[0])),
        "elastic-net": lambda: v[0] * cp.norm1(b) + v[1] * cp.sum_squares(b),
    }[name]()


def objective(x, y, beta, loss_spec, penalty_spec=None, weights=1.0):
    losses = weights * loss(loss_spec, y - beta[0] - x @ beta[1:])
    return float(np.sum(losses) + penalty(penalty_spec, beta[1:]).value)


@stored
def conic_optimum(x, y, loss_spec, penalty_spec=None, weights=1.0):
    name, v = _parse(loss_spec)
    beta = cp.Variable(x.shape[1] + 1)
    r = y - beta[0] - x @ beta[1:]
    losses = {
        "squared": lambda: cp.square(r),
        "absolute": lambda: cp.abs(r),
        "quantile": lambda: cp.maximum(v[0] * r, (v[0] - 1) * r),
        "lp": lambda: cp.power(cp.abs(r), v[0]),
        "huber": lambda: cp.huber(r, v[0]) / 2,
    }[name]()
    total = cp.sum(cp.multiply(weights, losses)) + penalty(penalty_spec, beta[1:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        cp.Problem(cp.Minimize(total / len(y))).solve(solver="CLARABEL")
    return objective(x, y, beta.value, loss_spec, penalty_spec, weights)


@stored
def quantile_optimum(x, y, tau, weights=None):
    """The dual linear programme, by HiGHS."""
    weights = np.ones(len(y)) if weights is None else weights
    design = np.c_[np.ones(len(y)), x]
    bounds = np.c_[(tau - 1) * weights, tau * weights]
    solved = linprog(
        -y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds, method="highs-ipm"
    )
    assert solved.success
    return -solved.fun


@stored
def smooth_optimum(x, y, loss_spec, penalty_spec=None):
    """SciPy's quasi-Newton method, with b = u - v so that an l1 penalty is smooth too."""
    width, design = x.shape[1], np.c_[np.ones(len(y)), x, -x]
    name, v = _parse(penalty_spec or "l2:0")
    regulariser = {
        "l2": lambda b, size: v[0] * b @ b,
        "l1": lambda b, size: v[0] * size.sum(),
        "l1-squared": lambda b, size: v[0] * size.sum() ** 2,
        "lp": lambda b, size: v[1] * np.sum(np.abs(b) ** v[0]),
        "elastic-net": lambda b, size: v[0] * size.sum() + v[1] * b @ b,
    }[name]

    def of_parts(parts):
        up, down = parts[1 : 1 + width], parts[1 + width :]
        return regulariser(up - down, up + down)

    def value_and_gradient(parts):
        r, steps = y - design @ parts, 1e-6 * np.eye(len(parts))
        slopes = (loss(loss_spec, r + 1e-6) - loss(loss_spec, r - 1e-6)) / 2e-6
        pulls = np.array([of_parts(parts + step) - of_parts(parts - step) for step in steps]) / 2e-6
        return (loss(loss_spec, r).sum() + of_parts(parts)) / len(y), (
            pulls - slopes @ design
        ) / len(y)

    bounds = [(None, None)] + [(0, None)] * 2 * width
    tight = {"ftol": 1e-16, "gtol": 1e-10}
    start = np.zeros(design.shape[1])
    return minimize(value_and_gradient, start, jac=True, bounds=bounds, options=tight).fun * len(y)


def lewis_weights(z, p):
    """By the plain fixed-point iteration, damped."""
    weights = np.ones(len(z))
    for _ in range(80):
        inverse = np.linalg.inv(z.T @ (z * weights[:, None] ** (1 - 2 / p)))
        new = np.sum(z @ inverse * z, axis=1) ** (p / 2)
        weights = new if p < 2 else weights ** (1 - 2 / p) * new ** (2 / p)
    return weights


def core_elements(x, y, r):
    """Algorithm 1. Returns the estimate and X*."""
    core = np.zeros_like(x)
    for j in range(x.shape[1]):
        top = np.argsort(-np.abs(x[:, j]))[:r]
        core[top, j] = x[top, j]
    return np.linalg.solve(core.T @ x, core.T @ y), core


def quantile_slack(x, y, beta, tau):
    """How far the subgradients at `beta` are from zero, in rows. Zero proves it optimal."""
    x = np.c_[np.ones(len(y)), x]
    x, beta = x / np.abs(x).mean(axis=0), beta * np.abs(x).mean(axis=0)
    r = np.asarray(y) - x @ beta
    on_fit = np.abs(r) < 1e-7 * np.median(np.abs(r))
    pull = (tau - (r < 0))[~on_fit] @ x[~on_fit]
    duals = lsq_linear(x[on_fit].T, -pull, (tau - 1, tau), method="bvls", tol=1e-14)
    return np.abs(duals.fun).max()

"""The synthetic data sets of the papers, as their texts describe them."""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats

Table = tuple[Floats, Floats]


def ng_matrix(random: np.random.Generator, rows: int = 100_000, width: int = 30) -> Floats:
    """Well conditioned, but half of the columns are seen in one row each."""
    half = width // 2
    a = np.zeros((rows, width))
    a[:-half, :half] = 0.00065 * random.standard_normal((rows - half, half))
    a[:-half, half:] = 1e-8 * random.random((rows - half, half))
    a[-half:, half:] = np.eye(half)
    return a


def with_faint_noise(random: np.random.Generator, a: Floats, x: Floats) -> Table:
    b, noise = a @ x, random.standard_normal(len(a))
    return a, b + 1e-5 * np.linalg.norm(b) / np.linalg.norm(noise) * noise


def regularised(seed: int = 0) -> Table:
    """Section 7 of "On Coresets for Regularized Regression"."""
    random = np.random.default_rng(seed)
    return with_faint_noise(random, ng_matrix(random), random.standard_normal(30))


def lasso(seed: int = 0) -> Table:
    """Section 4 of "On Coreset for LASSO Regression Problem with Sensitivity Sampling"."""
    random = np.random.default_rng(seed)
    return with_faint_noise(
        random, ng_matrix(random, 10_000, 200), 1.0 * (random.random(200) < 0.2)
    )


def imbalanced(seed: int = 0, rows: int = 100_000, width: int = 50) -> Table:
    """Section 7 of "Nearly Linear Row Sampling Algorithm for Quantile Regression".

    The paper leaves the counts' ratio open between 1 and 2. At 1.15, the rarest column has 13 rows.
    """
    random = np.random.default_rng(seed)
    counts = 1.15 ** np.arange(width)
    a = np.eye(width)[
        np.searchsorted(np.cumsum(counts) / counts.sum(), (np.arange(rows) + 0.5) / rows)
    ]
    b, noise = a @ random.standard_normal(width), random.laplace(size=rows)
    noise *= 0.2 * np.abs(b).sum() / np.abs(noise).sum()
    return a, np.where(random.random(rows) < 0.001, 500 * noise, b + noise)


def uncorrupted(seed: int, rows: int, width: int, distribution: str, sparsity: float) -> Table:
    """Section 5.1 of "Core-Elements for Large-Scale Least Squares Estimation". Every slope is 1."""
    random = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    x = random.standard_normal((rows, width)) @ np.linalg.cholesky(0.6**lags).T
    if distribution == "D2":
        x = np.exp(x)
    elif distribution == "D3":
        x /= np.sqrt(random.chisquare(3, (rows, 1)) / 3)
    x = np.where(
        random.random(x.shape) < sparsity, random.uniform(-0.1, 0.1, x.shape), x - x.mean(0)
    )
    signal = x.sum(axis=1)
    return x, signal + signal.std() / 2 * random.standard_normal(rows)


def corrupted(seed: int, rows: int = 50_000, width: int = 20) -> Table:
    """Section 5.2 of the same paper: D1 at sparsity 0.4, with 19 outliers as the last rows."""
    x, y = uncorrupted(seed, rows, width, "D1", 0.4)
    random = np.random.default_rng([seed, 1])
    noise = random.standard_normal((19, width))
    x[-19:] = np.vstack([noise[:5] - 10, noise[5:10] + 10, random.random((5, width)), noise[15:]])
    y[-19:-9] = np.repeat([1000, -500], 5) + 10 * random.standard_normal(10)
    y[-9:] = np.append(random.integers(2, size=5), noise[15:].sum(axis=1) + random.standard_t(2, 4))
    return x, y

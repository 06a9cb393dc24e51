"""Daily tables whose features, slopes, noise and levels all drift."""

import numpy as np
import pyarrow as pa


def day(number: int, days: int, rows: int) -> pa.Table:
    random, progress = np.random.default_rng([days, number]), number / days
    x = random.standard_t(3, (6, rows)) + 2 * progress
    site = random.integers(3, size=rows) + int(4 * progress)
    y = (np.linspace(-1, 1, 6) + progress) @ x + site + (1 + progress) * random.standard_t(3, rows)
    return pa.table({f"x{j}": column for j, column in enumerate(x)} | {"site": site, "y": y})

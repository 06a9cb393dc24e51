"""Fit the 0.9 quantile of arrival delay on 5,000 flights, and see what that costs."""

import shutil
from typing import Any

import dcoreset
from benchmarks import flights


def main() -> None:
    table = shutil.copy(flights.path(), ".")  # where the README's examples look for it
    problem: dict[str, Any] = {
        "target": flights.TARGET,
        "features": flights.FEATURES,
        "loss": "quantile:0.9",
    }
    core = dcoreset.reduce(table, size=5_000, **problem)
    uniform = dcoreset.reduce(table, size=5_000, method="uniform", **problem)
    best = dcoreset.fit(table, exact=True, **problem)

    print(f"\nThe 0.9 quantile of arrival delay, over {best.rows:,} NYC flights\n")
    print(f"{'fitted on':<28}{'loss on the full table':>24}{'excess':>10}")
    for name, model in {
        "every row (--exact)": best,
        f"a coreset of {len(core):,} rows": core.solve(),
        f"a uniform sample of {len(uniform):,}": uniform.solve(),
    }.items():
        loss = dcoreset.evaluate(model, table).objective
        print(f"{name:<28}{loss:>24,.1f}{abs(loss / best.objective - 1):>10.3%}")


if __name__ == "__main__":
    main()

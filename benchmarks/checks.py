"""How often `update` flags a real day, and a spoiled one: python -m benchmarks.checks"""

from __future__ import annotations

import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import dcoreset
from benchmarks import flights


def daily_failures(
    folder: Path, loss: str, days: int = 365, shuffle_every: int = 0
) -> Iterator[tuple[bool, list[str]]]:
    """Feed in the flights day by day. Yield if each was shuffled, and the checks that it failed.

    Every so many days, the day is first tried on a copy of the coreset, with shuffled targets.
    """
    table = pd.read_csv(flights.path(), usecols=["month", "day", flights.TARGET, *flights.FEATURES])
    problem: dict[str, Any] = {"target": flights.TARGET, "features": flights.FEATURES, "loss": loss}
    state, copy = folder / "all.parquet", folder / "copy.parquet"

    def failed(rows: Any, path: Path, output: Path) -> list[str]:
        rows.drop(columns=["month", "day"]).to_parquet(path, index=False)
        core = dcoreset.update(folder / "days", output, **problem, size=2000)
        return [own["check"] for own in core.checks if not own["passed"]]

    for number, ((month, day), rows) in zip(
        range(days), table.groupby(["month", "day"]), strict=False
    ):
        (place := folder / "days" / f"date=2013-{month:02}-{day:02}").mkdir(parents=True)
        if shuffle_every and number % shuffle_every == shuffle_every - 1:
            mixed = rows[flights.TARGET].sample(frac=1, random_state=number).to_numpy()
            shutil.copy(state, copy)
            yield True, failed(rows.assign(**{flights.TARGET: mixed}), place / "0.parquet", copy)
        yield False, failed(rows, place / "0.parquet", state)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dcoreset.ResultWarning)
    for loss in ("squared", "quantile:0.9"):
        with tempfile.TemporaryDirectory() as scratch:
            found = list(daily_failures(Path(scratch), loss, shuffle_every=5))[1:]
        for is_shuffled, name in enumerate(("real", "shuffled")):
            each = [own for kind, own in found if kind == is_shuffled]
            causes = Counter(check for own in each for check in {*own})
            print(f"{loss}: {sum(map(bool, each))} of {len(each)} {name} days flagged; {causes}")

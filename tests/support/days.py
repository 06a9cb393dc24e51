"""A table that is kept a day at a time, and a count of how often its files are read."""

import shutil
from collections import Counter
from contextlib import contextmanager
from datetime import date, timedelta
from unittest import mock

import numpy as np
import pandas as pd

import dcoreset
from dcoreset.sources.files.readers import FileSplit
from tests.support.tables import coefficients, heavy_tailed, least_squares


def day(number):
    return date(2026, 1, 1) + timedelta(number)


class Days:
    """Folders `day=DATE` under `data`, whose rows `frames` also holds."""

    def __init__(self, folder):
        self.data, self.output = folder / "data", folder / "out" / "core.parquet"
        self.frames, self.written = {}, 0

    def folder(self, number):
        return self.data / f"day={day(number)}"

    def add(self, *numbers, rows=300, levels="bcd", **columns):
        """One more file for each day, under a name that no earlier one had."""
        for number in numbers:
            self.written += 1
            frame = heavy_tailed(rows, 2, seed=self.written)
            frame["g"] = np.random.default_rng(self.written).choice(list(levels), rows)
            frame["y"] += np.array([ord(level) % 10 for level in frame.g]) + number / 10
            frame = frame.assign(**columns)
            path = self.folder(number) / f"part-{self.written}.parquet"
            path.parent.mkdir(parents=True, exist_ok=True)
            frame.to_parquet(path)
            self.frames[path] = frame.assign(day=day(number))
        return path

    def remove(self, number):
        shutil.rmtree(self.folder(number))
        self.frames = {path: frame for path, frame in self.frames.items() if path.exists()}

    def rewrite(self, number, **how):
        self.remove(number)
        return self.add(number, **how)

    @property
    def rows(self):
        return pd.concat(self.frames.values())

    @property
    def parts(self):
        return sorted(self.output.with_name(f".{self.output.name}.parts").iterdir())

    def update(self, **options):
        usual = {"target": "y", "features": "x0,x1,g", "size": 200, "on_change": "replace"}
        return dcoreset.update(self.data, self.output, **usual | options)

    def command(self, *flags, on_change="replace"):
        problem = ["--target", "y", "--features", "x0,x1,g", "--size", "200", "--json"]
        place = [str(self.data), "-o", str(self.output)]
        return ["update", *place, *problem, "--on-change", on_change, *flags]

    def check(self, rows=None, baseline="b"):
        """The output's fit is least squares on exactly these rows, with this baseline."""
        rows, core = self.rows if rows is None else rows, dcoreset.load(self.output)
        assert core.info()["rows"] == len(rows)
        check_fit(core.solve(), rows, baseline)


def check_fit(model, rows, baseline):
    levels = sorted({*rows.g} - {baseline})
    assert list(model.coef) == ["x0", "x1", *(f"g={level}" for level in levels)]
    x = np.column_stack([rows.x0, rows.x1, *(rows.g == level for level in levels)])
    np.testing.assert_allclose(coefficients(model), least_squares(x, rows.y.to_numpy()), atol=1e-7)


@contextmanager
def counted_reads():
    """By path, the passes over a file's rows. A reduction takes two."""
    reads, original = Counter(), FileSplit.batches

    def counting(split, schema):
        reads[split.file.location.path] += 1
        return original(split, schema)

    with mock.patch.object(FileSplit, "batches", counting):
        yield reads


def twice(*paths):
    return dict.fromkeys(map(str, paths), 2)

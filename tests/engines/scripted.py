"""Splits and passes that follow a script. Workers import them from here."""

import time
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from dcoreset.engines import connect
from dcoreset.errors import InputError
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source
from dcoreset.storage.faults import StorageError

SCHEMA = pa.schema({"x": pa.float64()})


def run_pass(engine, job, splits, advance=lambda done: None):
    """`splits` is a source, or a number of empty splits."""
    source = splits if isinstance(splits, Source) else Source(SCHEMA, [Empty()] * splits)
    with connect(source, ReadOptions(engine=engine)) as running:
        return running.run(job, source, advance)


@dataclass
class Empty:
    def batches(self, schema):
        return iter(())


@dataclass
class Joined:
    data: bytes

    def merge(self, other):
        return Joined(self.data + other.data)


@dataclass
class Repeating:
    """Each split's summary is its number, so many times."""

    times: int = 1
    schema = SCHEMA

    def summarise(self, number, batches):
        return Joined(bytes([number % 256]) * self.times)


@dataclass
class Waiting(Repeating):
    """Splits from `first` on wait until there is a file at `signal`."""

    first: int = 0
    signal: Path = Path()

    def summarise(self, number, batches):
        deadline = time.monotonic() + 120
        while number >= self.first and not self.signal.exists():
            assert time.monotonic() < deadline, "no signal came"
            time.sleep(0.05)
        return super().summarise(number, batches)


@dataclass
class Failing(Repeating):
    """Split 0 fails. Each of the others leaves a file in `folder`."""

    is_input: bool = False
    folder: Path = Path()

    def summarise(self, number, batches):
        if not number:
            raise (InputError if self.is_input else StorageError)("t.csv: scripted fault")
        (self.folder / str(number)).touch()
        return super().summarise(number, batches)


@dataclass
class Importing(Repeating):
    def summarise(self, number, batches):
        import a_module_that_workers_lack  # noqa: F401

"""A pass that records how it was merged, and by whom."""

import os
from dataclasses import dataclass


@dataclass
class Nesting:
    tree: object
    mergers: tuple

    def merge(self, other):
        return Nesting((self.tree, other.tree), (*self.mergers, *other.mergers, os.getpid()))


@dataclass
class Tracing:
    schema: object

    def summarise(self, number, batches):
        return Nesting(number, ())

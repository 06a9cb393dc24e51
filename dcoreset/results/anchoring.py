"""What a coreset must remember of its calibration, to estimate its own error later."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.sampling.calibration import Anchor, Calibration
from dcoreset.table.problem import Problem


@dataclass(frozen=True)
class Anchoring:
    """Over the columns of the coreset's factor, and at its origin."""

    outcome: Calibration
    anchors: Sequence[Anchor] = ()
    # Of the anchors' sums, where no pass gave them: columns x anchors x replicates.
    errors: Floats | None = None

    def reordered(self, columns: Ints) -> Anchoring:
        """With its levels in another order."""
        anchors = [replace(each, contrast=each.contrast[columns]) for each in self.anchors]
        errors = None if self.errors is None else self.errors[columns]
        return Anchoring(self.outcome, anchors, errors)

    def to_stored(self) -> dict[str, Any] | None:
        if any(str(anchor.loss).startswith(CUSTOM) for anchor in self.anchors):
            return None
        anchors = [
            {"loss": str(each.loss), "contrast": each.contrast.tolist(), "target": each.target}
            for each in self.anchors
        ]
        errors = None if self.errors is None else self.errors.astype("<f8").tobytes()
        packed = errors and base64.b64encode(errors).decode()
        return {"outcome": self.outcome, "anchors": anchors, "errors": packed}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None, width: int) -> Anchoring | None:
        if stored is None:
            return None
        anchors = [
            Anchor(Problem.parse(a["loss"], None).losses[0], np.array(a["contrast"]), a["target"])
            for a in stored["anchors"]
        ]
        if stored["errors"] is None:
            return cls(stored["outcome"], anchors)
        errors = np.frombuffer(base64.b64decode(stored["errors"]), "<f8")
        return cls(stored["outcome"], anchors, errors.reshape(width, len(anchors), -1))

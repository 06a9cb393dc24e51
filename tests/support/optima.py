"""The answers of slow oracles, kept in a file. `make optima` computes them all again.

An answer is found by a digest of the oracle's arguments. So a problem that is new or changed is
solved afresh, and never gets another's answer.
"""

import hashlib
import json
import os
from dataclasses import is_dataclass
from functools import cache, wraps

import numpy as np
import pandas as pd

from tests.support import ROOT

FILE = ROOT / "tests/fixtures/optima.txt"


@cache
def _answers():
    lines = (line.partition(" ") for line in FILE.read_text().splitlines())
    return {key: json.loads(answer) for key, _, answer in lines}


def _described(value):
    """Arrays count to single precision, since their last bits differ between machines."""
    if is_dataclass(value):
        return _described(vars(value))
    if isinstance(value, pd.DataFrame):
        return _described(value.select_dtypes("number").to_numpy())
    if isinstance(value, dict):
        return {key: _described(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | pd.Series):
        with np.errstate(over="ignore"):
            return value.shape, hashlib.sha256(np.asarray(value, "<f4").tobytes()).hexdigest()
    return str(value)


def stored(oracle):
    @wraps(oracle)
    def answer(*arguments, **named):
        problem = repr(_described(dict(enumerate(arguments)) | named))
        key = f"{oracle.__name__}:{hashlib.sha256(problem.encode()).hexdigest()[:20]}"
        if key not in _answers():
            _answers()[key] = oracle(*arguments, **named)
            if os.environ.get("DCORESET_STORE_OPTIMA"):
                with FILE.open("a") as file:
                    file.write(f"{key} {json.dumps(_answers()[key])}\n")
        return _answers()[key]

    return answer

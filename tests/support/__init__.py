from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def slow_case(*values):
    """A case of a parametrised test that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)

import pytest

from dcoreset.maths.algebra import bordered


@pytest.fixture(autouse=True)
def early_elimination(monkeypatch):
    """Eliminate levels from any wide table, so that a module's tables can stay small."""
    monkeypatch.setattr(bordered, "_WHOLE_WIDTH", 256)

"""Nothing that was released may go, and nothing becomes public by accident."""

from tests.support import ROOT
from tests.support.surface import surface

RECORDED = set((ROOT / "tests/fixtures/surface.txt").read_text().splitlines())


def test_every_released_name_parameter_and_flag_is_still_there():
    assert sorted(RECORDED - set(surface())) == []


def test_every_addition_is_recorded():
    assert sorted(set(surface()) - RECORDED) == []

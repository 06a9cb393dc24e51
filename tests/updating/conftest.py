import pytest

from tests.support.days import Days, counted_reads


@pytest.fixture
def days(tmp_path):
    """Three days, which no run has read yet."""
    made = Days(tmp_path)
    made.add(0, 1, 2)
    return made


@pytest.fixture
def reads():
    with counted_reads() as counts:
        yield counts

"""95% intervals cover the truth, whatever the noise is like."""

import pytest

from benchmarks.uncertainty import FAMILIES, simulated_coverage


@pytest.mark.slow
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_intervals_cover_the_truth(loss, is_clustered):
    assert 0.93 <= simulated_coverage(loss, is_clustered) <= 0.97

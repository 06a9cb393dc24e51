import numpy as np

from dcoreset.table.buffers import BLOCK_VALUES, lease


def address(array):
    return array.__array_interface__["data"][0]


def test_memory_is_used_again_only_when_its_last_view_is_gone():
    view = lease(BLOCK_VALUES).reshape(1000, -1).T[:5]
    place = address(view)
    assert not np.shares_memory(view, lease(BLOCK_VALUES))
    del view
    assert address(lease(BLOCK_VALUES // 2)) == place

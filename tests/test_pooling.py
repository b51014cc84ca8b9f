import pytest
import torch
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk, window_means


@pytest.mark.parametrize("size", [(16, 32), (12, 20), (7, 10), (1, 1)])
@pytest.mark.parametrize("cell", [1, 2, 3, 4, 6, 16])
def test_shrinking_is_torchs_pooling_with_partial_cells(size, cell):
    maps = torch.rand(2, 3, *size, dtype=torch.float64)
    torch.testing.assert_close(shrunk(maps, cell), F.avg_pool2d(maps, cell, ceil_mode=True))


@pytest.mark.parametrize("side", [1, 2, 3, 5])
def test_window_means_are_torchs_pooling_at_every_place(side):
    maps = torch.rand(3, 5, 9, dtype=torch.float64)
    torch.testing.assert_close(window_means(maps, side), F.avg_pool2d(maps, side, 1))

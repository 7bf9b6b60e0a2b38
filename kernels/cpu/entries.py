"""Table entries, a vector at a time, rounded exactly as `round_entries` rounds them."""

from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper
from lutllm_train.kernels.cpu.simd import load, resize, select, splat, view

ENTRIES = 16


@helper
def levels(
    centroids: Any, p: int, a: int, columns_DM: Any, row: int, m: int, length: Any, grid: tuple[float, ...]
) -> Any:
    """Centroid (p, a) times ENTRIES columns from (row, m) on, as bytes. `grid` is step, offset, top level."""
    step, offset, top = grid
    dots = load(columns_DM, (row, m), ENTRIES) * centroids[p, a, 0]
    for v in range(1, len(length)):
        dots = dots + load(columns_DM, (row + v, m), ENTRIES) * centroids[p, a, v]
    level = dots / step + offset
    level = select(level > 0, level, splat(np.float32(0), ENTRIES))
    level = select(level < top, level, splat(np.float32(top), ENTRIES))
    # Floats from 2**23 on are whole, so the sum rounds, halves to even, and its low byte is the level.
    return resize(view(level + 2.0**23, np.int32), np.uint8)

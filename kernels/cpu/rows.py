"""Reading the table rows that one token's codes select."""

from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper
from lutllm_train.kernels.cpu.simd import interleave, load, splat, store

STEP_SLICES = 16  # their tables and indices fit the L1 cache, and their 4-bit entries sum within a byte


@helper
def stage_rows(
    codes_TP: Any, t: int, tables: Any, p0: int, count: int, g: int, bits: Any, rows: Any, start: int
) -> None:
    """The table rows that token `t` reads, as [slice, 16] from `start`, with a byte to an entry."""
    last, stored = tables.shape[2] - 1, tables.shape[3]
    if stored == 2 * len(bits):  # 16 entries
        for i in range(count):
            place = (p0 + i, g, min(codes_TP[np.uintp(t), np.uintp(p0 + i)], last), 0)
            if len(bits) == 8:
                store(rows, (start + 16 * i,), load(tables, place, 16))
            else:
                packed = load(tables, place, 8)
                store(rows, (start + 16 * i,), interleave(packed & 15, packed >> 4))
    else:
        for i in range(count):
            code = min(codes_TP[t, p0 + i], last)
            for w in range(stored * 8 // len(bits)):
                rows[start + 16 * i + w] = entry(tables[p0 + i, g, code, w * len(bits) // 8], w, len(bits))
    for i in range(count, STEP_SLICES):
        store(rows, (start + 16 * i,), splat(np.uint8(0), 16))


@helper
def entry(byte: int, w: int, bits: int) -> Any:
    return np.int64(byte) if bits == 8 else np.int64(byte) >> 4 * (w & 1) & 15

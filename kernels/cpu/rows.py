"""What the kernels of the table sums share: reading table rows and indices, and writing sums.

Their scratch arrays are flat. With strides that the compiler knows, addresses take no registers.
"""

from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper
from lutllm_train.kernels.cpu.simd import REGISTER_BYTES, interleave, load, resize, splat, store

STEP_SLICES = 16  # their tables and indices fit the L1 cache, and their 4-bit entries sum within a byte
CHUNK_ROWS = 2 * REGISTER_BYTES  # rows whose packed indices fill a register
WORDS = REGISTER_BYTES // 2


@lru_cache(maxsize=256)
def row_spans(group_rows: tuple[int, ...], most: int) -> np.ndarray:
    """Runs of at most so many rows of a group: the group, the first row in it and in the output, the rows."""
    spans = [
        (g, first, end - rows + first, min(most, rows - first))
        for g, (rows, end) in enumerate(zip(group_rows, accumulate(group_rows), strict=True))
        for first in range(0, rows, max(most, 1))
    ]
    return np.array(spans, np.int64).reshape(-1, 4)


@helper
def span(spans: Any, i: int) -> tuple[int, int, int, int]:
    return spans[i, 0], spans[i, 1], spans[i, 2], spans[i, 3]


@helper
def stage_rows(
    codes_TP: Any,
    t: int,
    tables: Any,
    p0: int,
    count: int,
    g: int,
    bits: Any,
    size: int,
    rows: Any,
    start: int,
) -> None:
    """The table rows that token `t` reads, as [slice, size] from `start`, with a byte to an entry."""
    last, stored = tables.shape[2] - 1, tables.shape[3]
    whole = min(size, stored * 8 // len(bits) // 16 * 16)
    for w in range(0, whole, 16):
        for i in range(count):
            place = (p0 + i, g, min(codes_TP[np.uintp(t), np.uintp(p0 + i)], last), w * len(bits) // 8)
            if len(bits) == 8:
                store(rows, (start + size * i + w,), load(tables, place, 16))
            else:
                packed = load(tables, place, 8)
                store(rows, (start + size * i + w,), interleave(packed & 15, packed >> 4))
    if whole < size:
        for i in range(count):
            code = min(codes_TP[t, p0 + i], last)
            for w in range(whole, stored * 8 // len(bits)):
                byte = tables[p0 + i, g, code, w * len(bits) // 8]
                rows[start + size * i + w] = byte if len(bits) == 8 else byte >> 4 * (w & 1) & 15
    for i in range(count * size, STEP_SLICES * size, 16):
        store(rows, (start + i,), splat(np.uint8(0), 16))


@helper
def register(flat: Any, place: int, spare: Any) -> Any:
    """A register of bytes from `place` on. Those past the array's end are arbitrary."""
    if place + REGISTER_BYTES <= len(flat):
        return load(flat, (place,), REGISTER_BYTES)
    for i in range(len(flat) - place):
        spare[i] = flat[place + i]
    return load(spare, (0,), REGISTER_BYTES)


@helper
def put_sums(words: Any, sums_TM: Any, t: int, m: int, end: int, adding: bool, spare: Any) -> None:
    """Move a chunk's 16-bit sums to the output's rows from `m` on, short of `end`."""
    sums = resize(words, np.int32)
    if m + CHUNK_ROWS <= end:
        store(sums_TM, (t, m), sums + load(sums_TM, (t, m), CHUNK_ROWS) if adding else sums)
    else:
        store(spare, (0,), sums)
        for i in range(end - m):
            sums_TM[t, m + i] = spare[i] + (sums_TM[t, m + i] if adding else 0)

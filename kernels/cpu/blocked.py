"""Table sums for many tokens: a table row is one 16-byte register, and a byte shuffle looks a register up.

Widening the entries would take longer than looking them up. So they stay bytes, and are summed twice: with
additions that wrap, and by a tree of rounded averages. The second is less than 256 too large, and the first
tells by how much. As in a matmul, a block of indices stays in the L1 cache while the tokens pass.
"""

from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper, kernel, scratch
from lutllm_train.kernels.cpu.rows import CHUNK_ROWS, STEP_SLICES, WORDS, put_sums, register, span, stage_rows
from lutllm_train.kernels.cpu.simd import (
    REGISTER_BYTES,
    average,
    interleave,
    load,
    prefetch,
    shuffle,
    splat,
    store,
    view,
)

BLOCK_SLICES = 7 * STEP_SLICES  # a step's four levels of averages add at most 32 to its sum
BLOCK_TOKENS, BLOCK_ROWS = 128, 4096
TOKEN_BYTES = 16 * BLOCK_SLICES  # of staged table rows


@helper
def _one(rows: Any, start: int, staged: Any, place: int) -> Any:
    """The wrapped sums and the means of a chunk's even rows, and of its odd rows, over one slice."""
    row = load(rows, (start,), 16)
    even = shuffle(row, load(staged, (place,), REGISTER_BYTES))
    odd = shuffle(row, load(staged, (place + REGISTER_BYTES,), REGISTER_BYTES))
    return even, even, odd, odd


def _doubled(half: Any, slices: int) -> Any:
    """From a helper like `_one` for so many slices, the one for twice as many."""

    def whole(rows: Any, start: int, staged: Any, place: int) -> Any:
        a = half(rows, start, staged, place)
        b = half(rows, start + 16 * slices, staged, place + CHUNK_ROWS * slices)
        return a[0] + b[0], average(a[1], b[1]), a[2] + b[2], average(a[3], b[3])

    return helper(whole)


_step = _doubled(_doubled(_doubled(_doubled(_one, 1), 2), 4), 8)


@helper
def _added(totals: Any, sums: Any, means: Any, bits: Any) -> Any:
    """The wrapped sums; the means as words, which wrap too; and the words' high bytes by themselves."""
    words = view(means if len(bits) == 8 else sums, np.uint16)
    return totals[0] + sums, totals[1] + words, totals[2] + (words >> 8)


@helper
def _exact(totals: Any, bits: Any) -> Any:
    wrapped, low, high = view(totals[0], np.uint16), totals[1] - (totals[2] << 8), totals[2]
    if len(bits) == 8:
        low, high = low * STEP_SLICES, high * STEP_SLICES
        low, high = low - (low - wrapped & 255), high - (high - (wrapped >> 8) & 255)
    return interleave(low, high)


@helper
def _chunk_sums(rows: Any, start: int, staged: Any, count: int, bits: Any) -> Any:
    zeros = splat(np.uint16(0), WORDS)
    even = odd = view(zeros, np.uint8), zeros, zeros
    for p in range(0, count, STEP_SLICES):
        step = _step(rows, start + 16 * p, staged, CHUNK_ROWS * p)
        even, odd = _added(even, step[0], step[1], bits), _added(odd, step[2], step[3], bits)
    return interleave(_exact(even, bits), _exact(odd, bits))


@kernel
def blocked_sums(
    first: int,
    end: int,
    codes_TP: Any,
    tables: Any,
    indices: Any,
    bits: Any,
    spans: Any,
    block: int,
    sums_TM: Any,
) -> None:
    """A task is `block` tokens and one span of rows."""
    (tokens, slices), (_, groups, stored), flat = codes_TP.shape, indices.shape, indices.reshape(-1)
    staged, rows = scratch(BLOCK_SLICES * CHUNK_ROWS, np.uint8), scratch(block * TOKEN_BYTES, np.uint8)
    spare_bytes, spare_sums = np.zeros(REGISTER_BYTES, np.uint8), np.empty(CHUNK_ROWS, np.int32)
    for task in range(first, end):
        t0, (g, row0, m0, width) = task // len(spans) * block, span(spans, task % len(spans))
        height = min(block, tokens - t0)
        for p0 in range(0, slices, BLOCK_SLICES):
            count = min(BLOCK_SLICES, slices - p0)
            for p in range(0, count, STEP_SLICES):
                for t in range(height):
                    step, start = min(STEP_SLICES, count - p), t * TOKEN_BYTES + 16 * p
                    stage_rows(codes_TP, t0 + t, tables, p0 + p, step, g, bits, 16, rows, start)
            for m in range(0, width, CHUNK_ROWS):
                for p in range(count):
                    place = ((p0 + p) * groups + g) * stored + (row0 + m) // 2
                    packed = register(flat, place, spare_bytes)
                    store(staged, (p * CHUNK_ROWS,), packed & 15)
                    store(staged, (p * CHUNK_ROWS + REGISTER_BYTES,), packed >> 4)
                for t in range(height):
                    prefetch(indices, (p0 + t, g, (row0 + m + CHUNK_ROWS) // 2))
                    for line in range(0, CHUNK_ROWS, 16):
                        prefetch(sums_TM, (t0 + t + 1, m0 + m + line))
                    sums = _chunk_sums(rows, t * TOKEN_BYTES, staged, count, bits)
                    put_sums(sums, sums_TM, t0 + t, m0 + m, m0 + width, p0 > 0, spare_sums)

"""Table sums for many tokens with AVX-512's VBMI and VNNI: two instructions do 64 lookups.

The table rows of four slices, a quad, fill one register. A permutation picks the four entries of each of 16
output rows, and a dot product with ones adds them to those rows' sums.
"""

from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper, kernel, scratch
from lutllm_train.kernels.cpu.rows import STEP_SLICES, span, stage_rows
from lutllm_train.kernels.cpu.simd import add_quads, constant, interleave, load, prefetch, store

QUAD_ROWS = 64  # with TILE_TOKENS, sixteen registers of sums
QUAD_TOKENS, QUAD_BLOCK_ROWS = 256, 512  # their sums fit the L2 cache
TILE_TOKENS = 4
BLOCK_SLICES = 4 * STEP_SLICES  # their staged indices fit the L1 cache
QUADS = BLOCK_SLICES // 4
TOKEN_BYTES = 16 * BLOCK_SLICES  # of staged table rows
_SUMS, _BYTES = constant(16), constant(64)  # in a register


@helper
def _places(indices: Any, p: int, i: int, g: int, row: int) -> Any:
    """Where a chunk's entries for slice `p + i` are in their quad. Past the last slice, the rows are zero."""
    packed = load(indices, (min(p + i, len(indices) - 1), g, row // 2), 32)
    return interleave(packed & 15, packed >> 4) + 16 * i


@helper
def _stage_indices(indices: Any, p0: int, quads: int, g: int, row0: int, chunks: int, staged: Any) -> None:
    """Unpack into [chunk, quad, row, slice]."""
    for quad in range(quads):
        p = p0 + 4 * quad
        for chunk in range(chunks):
            row = row0 + chunk * QUAD_ROWS
            low = interleave(_places(indices, p, 0, g, row), _places(indices, p, 1, g, row))
            high = interleave(_places(indices, p, 2, g, row), _places(indices, p, 3, g, row))
            store(staged, ((chunk * QUADS + quad) * 4 * QUAD_ROWS,), interleave(low, high))


@helper
def _four(array: Any, start: int, lanes: Any) -> Any:
    step = len(lanes)
    return (
        load(array, (start,), lanes),
        load(array, (start + step,), lanes),
        load(array, (start + 2 * step,), lanes),
        load(array, (start + 3 * step,), lanes),
    )


@helper
def _put(partial: Any, start: int, sums: Any) -> None:
    store(partial, (start,), sums[0])
    store(partial, (start + 16,), sums[1])
    store(partial, (start + 32,), sums[2])
    store(partial, (start + 48,), sums[3])


@helper
def _add(sums: Any, rows: Any, start: int, places: Any) -> Any:
    table = load(rows, (start,), 64)
    return (
        add_quads(sums[0], table, places[0]),
        add_quads(sums[1], table, places[1]),
        add_quads(sums[2], table, places[2]),
        add_quads(sums[3], table, places[3]),
    )


@helper
def _accumulate(rows: Any, staged: Any, chunk: int, quads: int, partial: Any, start: int) -> None:
    """Add to the sums of four tokens and a chunk's rows, which lie together from `start`."""
    first, second = _four(partial, start, _SUMS), _four(partial, start + QUAD_ROWS, _SUMS)
    third, fourth = _four(partial, start + 2 * QUAD_ROWS, _SUMS), _four(partial, start + 3 * QUAD_ROWS, _SUMS)
    for quad in range(quads):
        places = _four(staged, (chunk * QUADS + quad) * 4 * QUAD_ROWS, _BYTES)
        first = _add(first, rows, 64 * quad, places)
        second = _add(second, rows, 64 * quad + TOKEN_BYTES, places)
        third = _add(third, rows, 64 * quad + 2 * TOKEN_BYTES, places)
        fourth = _add(fourth, rows, 64 * quad + 3 * TOKEN_BYTES, places)
    _put(partial, start, first)  # a loop over a tuple would compile to a jump table
    _put(partial, start + QUAD_ROWS, second)
    _put(partial, start + 2 * QUAD_ROWS, third)
    _put(partial, start + 3 * QUAD_ROWS, fourth)


@kernel
def quad_sums(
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
    (tokens, slices), size = codes_TP.shape, QUAD_BLOCK_ROWS
    staged, rows = scratch(BLOCK_SLICES * size, np.uint8), scratch(TILE_TOKENS * TOKEN_BYTES, np.uint8)
    partial = scratch((block + TILE_TOKENS) * size, np.int32)  # [tile of tokens, chunk, token, row]
    for task in range(first, end):
        t0, (g, row0, m0, width) = task // len(spans) * block, span(spans, task % len(spans))
        height, chunks = min(block, tokens - t0), -(-width // QUAD_ROWS)
        partial[: (height + TILE_TOKENS) * chunks * QUAD_ROWS] = 0
        for p0 in range(0, slices, BLOCK_SLICES):
            count = min(BLOCK_SLICES, slices - p0)
            quads = -(-count // 4)
            _stage_indices(indices, p0, quads, g, row0, chunks, staged)
            for t in range(0, height, TILE_TOKENS):
                for i in range(min(TILE_TOKENS, height - t)):
                    for p in range(0, count, STEP_SLICES):
                        step, start = min(STEP_SLICES, count - p), i * TOKEN_BYTES + 16 * p
                        stage_rows(codes_TP, t0 + t + i, tables, p0 + p, step, g, bits, 16, rows, start)
                # The next block's tables come from memory meanwhile, a slice for each tile of tokens.
                for byte in range(0, tables.shape[2] * tables.shape[3], 64):
                    prefetch(tables, (p0 + BLOCK_SLICES + t // TILE_TOKENS, g, 0, byte))
                for chunk in range(chunks):
                    start = (t * chunks + TILE_TOKENS * chunk) * QUAD_ROWS
                    _accumulate(rows, staged, chunk, quads, partial, start)
        for t in range(height):
            for m in range(0, width, QUAD_ROWS):
                in_tile = t % TILE_TOKENS
                start = ((t - in_tile) * chunks + in_tile) * QUAD_ROWS + TILE_TOKENS * m
                if m + QUAD_ROWS <= width:
                    store(sums_TM, (t0 + t, m0 + m), load(partial, (start,), QUAD_ROWS))
                else:
                    for i in range(width - m):
                        sums_TM[t0 + t, m0 + m + i] = partial[start + i]

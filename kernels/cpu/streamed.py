"""Table sums that read the indices as they lie in memory: for a few tokens, or for byte indices.

A few tokens wait on memory, so each thread takes a run of slices. A table row of more than 16 entries is
looked up in pieces of 16, a byte shuffle each.
"""

from typing import Any

import numpy as np

from lutllm_train.kernels.cpu.launch import helper, kernel, scratch
from lutllm_train.kernels.cpu.rows import CHUNK_ROWS, STEP_SLICES, WORDS, put_sums, register, span, stage_rows
from lutllm_train.kernels.cpu.simd import (
    REGISTER_BYTES,
    concatenate,
    interleave,
    load,
    prefetch,
    select,
    shuffle,
    splat,
    store,
    view,
)

STREAM_TOKENS = 4
FLUSH_SLICES = 256  # their 8-bit entries sum within 16 bits


@helper
def _entries(rows: Any, start: int, indices: Any, pieces: Any) -> Any:
    """As words, each of two neighbouring entries."""
    within = indices & 15
    entries = shuffle(load(rows, (start,), 16), within)
    for piece in range(1, len(pieces)):
        entries = select(
            indices >> 4 < piece, entries, shuffle(load(rows, (start + 16 * piece,), 16), within)
        )
    return view(entries, np.uint16)


@helper
def _indices(flat: Any, place: int, spare: Any) -> Any:
    """With no `spare` they must lie within the array: a check would take as long as their lookups."""
    return load(flat, (place,), REGISTER_BYTES) if spare is None else register(flat, place, spare)


@helper
def _step_sums(
    rows: Any,
    start: int,
    flat: Any,
    place: int,
    stride: int,
    ahead: int,
    index_bits: Any,
    pieces: Any,
    spare: Any,
) -> Any:
    """Of a chunk's two registers of rows over STEP_SLICES slices: the words, and their high bytes.

    The words may wrap. `_in_order` takes the high bytes from them, which is cheaper than widening every byte.
    """
    first = second = first_high = second_high = splat(np.uint16(0), WORDS)
    for i in range(STEP_SLICES):
        at = place + i * stride
        indices = _indices(flat, at, spare)
        others = indices >> 4 if len(index_bits) == 4 else _indices(flat, at + REGISTER_BYTES, spare)
        prefetch(flat, (ahead + i * CHUNK_ROWS * len(index_bits) // 8,))
        row = start + 16 * len(pieces) * i
        firsts, seconds = _entries(rows, row, indices, pieces), _entries(rows, row, others, pieces)
        first, first_high = first + firsts, first_high + (firsts >> 8)
        second, second_high = second + seconds, second_high + (seconds >> 8)
    return first, first_high, second, second_high


@helper
def _in_order(partial: Any, place: int) -> Any:
    """The sums of a register of rows. Clears them."""
    whole, high = load(partial, (place,), WORDS), load(partial, (place + WORDS,), WORDS)
    store(partial, (place,), splat(np.uint16(0), REGISTER_BYTES))
    return interleave(whole - (high << 8), high)


@helper
def _chunk_sums(partial: Any, place: int, index_bits: Any) -> Any:
    """Packed indices put the even rows in the first register, and byte indices the first half."""
    first, second = _in_order(partial, place), _in_order(partial, place + REGISTER_BYTES)
    return interleave(first, second) if len(index_bits) == 4 else concatenate(first, second)


@helper
def run_bounds(slices: int, run: int, runs: int) -> tuple[int, int]:
    steps = -(-slices // STEP_SLICES)
    return steps * run // runs * STEP_SLICES, min(slices, steps * (run + 1) // runs * STEP_SLICES)


@kernel
def streamed_sums(
    first: int,
    end: int,
    codes_TP: Any,
    tables: Any,
    indices: Any,
    bits: Any,
    index_bits: Any,
    pieces: Any,
    spans: Any,
    parts: Any,
) -> None:
    """A task is a block of tokens and a run of slices, whose sums it adds to that run's part of `parts`."""
    (tokens, slices), (_, groups, stored), flat = codes_TP.shape, indices.shape, indices.reshape(-1)
    runs, size = len(parts), 16 * len(pieces)
    room = -(-stored * 8 // len(index_bits) // CHUNK_ROWS) * CHUNK_ROWS
    partial = scratch(len(spans) * room * min(tokens, STREAM_TOKENS), np.uint16)  # [group, chunk, token, row]
    rows = scratch(STREAM_TOKENS * STEP_SLICES * size, np.uint8)
    spare, spare_sums = np.zeros(REGISTER_BYTES, np.uint8), np.empty(CHUNK_ROWS, np.int32)
    for task in range(first, end):
        t0, run = task // runs * STREAM_TOKENS, task % runs
        height, sums_TM = min(STREAM_TOKENS, tokens - t0), parts[run]
        p_start, p_end = run_bounds(slices, run, runs)
        for p0 in range(p_start, p_end, STEP_SLICES):
            count, place = min(STEP_SLICES, p_end - p0), 0
            flushing = (p0 + count) % FLUSH_SLICES == 0 or p0 + count == p_end
            for i in range(len(spans)):
                g, _, m0, width = span(spans, i)
                for t in range(height):
                    stage_rows(
                        codes_TP, t0 + t, tables, p0, count, g, bits, size, rows, t * STEP_SLICES * size
                    )
                    for p in range(p0 + count, min(p0 + count + STEP_SLICES, slices)):
                        prefetch(tables, (p, g, codes_TP[t0 + t, p], 0))
                for m in range(0, width, CHUNK_ROWS):
                    byte, stride = g * stored + m * len(index_bits) // 8, groups * stored
                    ahead = (
                        p0 + STEP_SLICES
                    ) * stride + STEP_SLICES * byte  # the next step's, in their order
                    for t in range(height):
                        start, at = t * STEP_SLICES * size, p0 * stride + byte
                        if at + (STEP_SLICES - 1) * stride + CHUNK_ROWS <= len(flat):
                            sums = _step_sums(rows, start, flat, at, stride, ahead, index_bits, pieces, None)
                        else:
                            sums = _step_sums(rows, start, flat, at, stride, ahead, index_bits, pieces, spare)
                        words = concatenate(concatenate(sums[0], sums[1]), concatenate(sums[2], sums[3]))
                        store(partial, (place,), load(partial, (place,), CHUNK_ROWS) + words)
                        if flushing:
                            words = _chunk_sums(partial, place, index_bits)
                            put_sums(words, sums_TM, t0 + t, m0 + m, m0 + width, True, spare_sums)
                        place += CHUNK_ROWS

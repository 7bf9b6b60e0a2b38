"""Viterbi's search down one column, with a thread for each tile of rows.

A tile needs the totals that the one before it ends with. So all start from a guess, and run again on their
neighbours' results until none changes: then they are the reference's, to the bit. Paths merge within a
tile, so that takes a few rounds, and at worst one for each tile. The way back settles likewise.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, disable-error-code="assignment, var-annotated, misc"
# ruff: noqa: RUF005 (Triton cannot unpack into a tuple)

import torch
import triton
import triton.language as tl
from torch import Tensor

from lutllm_train.kernels.gpu.first_use import Config, tuned
from lutllm_train.kernels.gpu.tiles import EXACT
from lutllm_train.kernels.trellis import SUBSETS
from lutllm_train.scheme.geometry import TILE_ROWS

_SUBSETS = tl.constexpr(sum(subset << 2 * window for window, subset in enumerate(SUBSETS)))
_TILE = tl.constexpr(TILE_ROWS)
_RUN = tl.constexpr(8)  # rows whose loads all start before the first is needed


@triton.jit(do_not_specialize=["M"])
def _nearest(targets_M, importance_M, levels_W, costs_R4N, nearest_RN, M, FREE: tl.constexpr):
    """As `trellis.nearest_in_subsets`, for row r of tile n. A word has the four levels, a byte each."""
    n, N, r, subset = tl.program_id(0), tl.num_programs(0), tl.arange(0, _TILE), tl.arange(0, 4)[None, :]
    m = tl.minimum(n * _TILE + r, M - 1)[:, None]
    levels = tl.load(levels_W + 4 * tl.arange(0, FREE)[None, None, :] + subset[:, :, None])
    gaps, free = tl.min(tl.abs(tl.load(targets_M + m)[:, :, None] - levels), 2, return_indices=True)
    tl.store(costs_R4N + (4 * r[:, None] + subset) * N + n, gaps * gaps * tl.load(importance_M + m))
    tl.store(nearest_RN + r * N + n, tl.sum(4 * free + subset << 8 * subset, 1))


@triton.jit
def _advance(totals, costs_R4N, oldest_RN, n, N, M):
    for first in range(0, tl.minimum(M, _TILE), _RUN):
        costs = ()
        for place in tl.static_range(4 * _RUN):
            costs = costs + (tl.load(costs_R4N + (4 * first + place) * N + n, n < N, other=0),)
        for row in tl.static_range(_RUN):
            live, oldest, after = n * _TILE + first + row < M, tl.zeros_like(n), ()
            for state in tl.static_range(8):
                with_0 = totals[state // 2] + costs[4 * row + (_SUBSETS >> 2 * state & 3)]
                with_1 = totals[state // 2 + 4] + costs[4 * row + (_SUBSETS >> 2 * state + 16 & 3)]
                oldest |= (with_1 < with_0).to(tl.int32) << state
                after = after + (tl.where(live, tl.where(with_1 < with_0, with_1, with_0), totals[state]),)
            tl.store(oldest_RN + (first + row) * N + n, oldest, live)
            totals = after
    return totals


@triton.jit
def _trace_back(state, oldest_RN, nearest_RN, chosen_M, n, N, M):
    for last in range(tl.cdiv(tl.minimum(M, _TILE), _RUN) * _RUN - 1, 0, -_RUN):
        oldest, nearest = (), ()
        for step in tl.static_range(_RUN):
            oldest = oldest + (tl.load(oldest_RN + (last - step) * N + n, n < N, other=0),)
            nearest = nearest + (tl.load(nearest_RN + (last - step) * N + n, n < N, other=0),)
        for step in tl.static_range(_RUN):
            m, window = n * _TILE + last - step, state + 8 * (oldest[step] >> state & 1)
            subset = 2 * ((window ^ window >> 1 ^ window >> 3) & 1) + (window >> 2 & 1)
            tl.store(chosen_M + m, (nearest[step] >> 8 * subset).to(tl.uint8), m < M)
            state = tl.where(m < M, window >> 1, state)
    return state


@triton.jit
def _starts(ends, carried, lane):
    """Each tile's are the ends of the one before, less the first state's."""
    totals, starts = (), ()
    for state in tl.static_range(8):
        before = tl.gather(ends[state], tl.maximum(lane - 1, 0), 0)
        totals = totals + (tl.where(lane == 0, carried[state], before),)
        starts = starts + (totals[state] - totals[0],)
    return starts


@triton.jit(do_not_specialize=["M"])
def _viterbi(costs_R4N, nearest_RN, oldest_RN, chosen_M, M, LANES: tl.constexpr):
    """`LANES` tiles at a time. What is carried from those to the next is the same in all lanes."""
    lane, N = tl.arange(0, LANES), tl.cdiv(M, _TILE)
    carried = (tl.zeros((LANES,), tl.float32),) + (tl.full((LANES,), float("inf"), tl.float32),) * 7
    for first in range(0, N, LANES):
        n, ends, starts, moved = first + lane, carried, _starts(carried, carried, lane), 1
        while moved != 0:
            ends = _advance(starts, costs_R4N, oldest_RN, n, N, M)
            better, changes = _starts(ends, carried, lane), tl.zeros_like(n)
            for state in tl.static_range(8):  # as integers, or a NaN would never settle
                changes |= better[state].to(tl.int32, bitcast=True) ^ starts[state].to(tl.int32, bitcast=True)
            starts, moved = better, tl.max(((changes != 0) & (n < N)).to(tl.int32))
        last = ()
        for state in tl.static_range(8):
            last = last + (tl.gather(ends[state], tl.zeros_like(n) + tl.minimum(N - first, LANES) - 1, 0),)
        carried = last
    tl.debug_barrier()  # another thread than stored a tile's bits may read them
    at, least = tl.zeros_like(lane), carried[0]
    for state in tl.static_range(1, 8):
        at = tl.where(carried[state] < least, state, at)
        least = tl.minimum(least, carried[state])
    for first in range((N - 1) // LANES * LANES, -1, -LANES):
        n, lasts, firsts, moved = first + lane, at, at, 1
        while moved != 0:
            firsts = _trace_back(lasts, oldest_RN, nearest_RN, chosen_M, n, N, M)
            after = tl.where(lane == LANES - 1, at, tl.gather(firsts, tl.minimum(lane + 1, LANES - 1), 0))
            lasts, moved = after, tl.max((after != lasts).to(tl.int32))
        at = tl.gather(firsts, tl.zeros_like(n), 0)


@tuned({"LANES": 256, "num_warps": 8})
def choose(config: Config, targets_M: Tensor, importance_M: Tensor, levels_W: Tensor) -> Tensor:
    M, N = len(targets_M), -(-len(targets_M) // TILE_ROWS)
    costs_R4N, chosen_M = targets_M.new_empty(TILE_ROWS, 4, N), targets_M.new_empty(M, dtype=torch.uint8)
    nearest_RN, oldest_RN = targets_M.new_empty(2, TILE_ROWS, N, dtype=torch.int32)
    given = targets_M.contiguous(), importance_M.contiguous(), levels_W.contiguous()
    _nearest[(N,)](*given, costs_R4N, nearest_RN, M, len(levels_W) // 4, **EXACT)
    _viterbi[(1,)](costs_R4N, nearest_RN, oldest_RN, chosen_M, M, **config, **EXACT)
    return chosen_M

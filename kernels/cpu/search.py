"""Nearest-centroid search, with a token in each lane, or for a few tokens a centroid in each lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lutllm_train.kernels.cpu.launch import floats, helper, kernel, launch
from lutllm_train.kernels.cpu.simd import (
    COLUMNS,
    REGISTER_BYTES,
    constant,
    every,
    load,
    load_columns,
    maximum,
    resize,
    select,
    splat,
    store,
    view,
)

LANES = REGISTER_BYTES // 2  # two registers of floats share each broadcast centroid
TILE_SLICES = 32
FEW_TOKENS = LANES // 4
CHEBYSHEV, L2, L1 = 1, 2, 3
METRIC_CONSTANTS = {"chebyshev": constant(CHEBYSHEV), "l2": constant(L2), "l1": constant(L1)}
INFINITY_BITS = 0x7F800000


@helper
def _term(gap: Any, metric: Any) -> Any:
    return gap * gap if len(metric) == L2 else view(view(gap, np.int32) & 0x7FFFFFFF, np.float32)


@helper
def _combine(distance: Any, term: Any, metric: Any) -> Any:
    if len(metric) == CHEBYSHEV:  # as integers, because a float maximum would drop a NaN
        return view(maximum(view(term, np.int32), view(distance, np.int32)), np.float32)
    return distance + term


@helper
def distances(
    points_DT: Any, row: int, t: int, centroids: Any, p: int, a: int, length: Any, metric: Any
) -> Any:
    """From centroid (p, a) to the LANES points from `t` on, whose channels start at `row`."""
    distance = _term(load(points_DT, (row, t), LANES) - centroids[p, a, 0], metric)
    for v in range(1, len(length)):
        term = _term(load(points_DT, (row + v, t), LANES) - centroids[p, a, v], metric)
        distance = _combine(distance, term, metric)
    return distance


@helper
def nearest(points_DT: Any, row: int, t: int, centroids: Any, p: int, length: Any, metric: Any) -> Any:
    """The codes of LANES points in slice `p`."""
    best = splat(np.float32(np.inf), LANES)
    # Counted in floats whose low byte is the code. LLVM would narrow integers, and pack every mask to match.
    codes = candidate = splat(np.float32(2**23), LANES)
    for a in range(centroids.shape[1]):
        distance = distances(points_DT, row, t, centroids, p, a, length, metric)
        codes = select(distance < best, candidate, codes)
        best = select(distance < best, distance, best)
        candidate = candidate + 1
    return resize(view(codes, np.int32), np.uint8)


@kernel
def _by_token(
    first: int, end: int, x_TD: Any, centroids: Any, codes_TP: Any, length: Any, metric: Any
) -> None:
    tokens, slices = codes_TP.shape
    tile_DT = np.zeros((TILE_SLICES * len(length), LANES), np.float32)
    tile_PT = np.empty((TILE_SLICES, LANES), np.uint8)
    tiles = -(-slices // TILE_SLICES)
    for task in range(first, end):
        t0, p0 = task // tiles * LANES, task % tiles * TILE_SLICES
        height, width = min(LANES, tokens - t0), min(TILE_SLICES, slices - p0)
        whole = width * len(length) // COLUMNS * COLUMNS if height == LANES else 0
        for d in range(0, whole, COLUMNS):
            store(tile_DT, (d, 0), load_columns(x_TD, (t0, p0 * len(length) + d), LANES))
        for t in range(height):
            for d in range(whole, width * len(length)):
                store(tile_DT, (d, t), load(x_TD, (t0 + t, p0 * len(length) + d), 1))
        for p in range(width):
            store(tile_PT, (p, 0), nearest(tile_DT, p * len(length), 0, centroids, p0 + p, length, metric))
        for t in range(height):
            for p in range(width):
                store(codes_TP, (t0 + t, p0 + p), load(tile_PT, (p, t), 1))


@kernel
def _by_centroid(
    first: int, end: int, x_TD: Any, centroids: Any, codes_TP: Any, length: Any, span: Any, metric: Any
) -> None:
    """`span` is the floats from a channel of one centroid to that channel seven centroids on."""
    count = centroids.shape[1]
    distance_A = np.empty(count, np.float32)
    bits_A = distance_A.view(np.uint32)  # ordered as the distances are, with NaN above infinity
    for p in range(first, end):
        for t in range(len(x_TD)):
            for a in range(0, count, 8):
                gap = every(load(centroids, (p, a, 0), span), length) - x_TD[t, p * len(length)]
                distance = _term(gap, metric)
                for v in range(1, len(length)):
                    gap = every(load(centroids, (p, a, v), span), length) - x_TD[t, p * len(length) + v]
                    distance = _combine(distance, _term(gap, metric), metric)
                store(distance_A, (a,), distance)
            best, code = np.uint32(INFINITY_BITS), np.int32(count)
            for a in range(count):
                best = min(best, bits_A[a])
            for a in range(count):
                code = min(code, np.int32(a if bits_A[a] == best else count))
            codes_TP[t, p] = code if best < INFINITY_BITS else 0


def search(x_TD: Tensor, centroids_PAV: Tensor, metric: str) -> Tensor:
    tokens, (slices, count, length) = len(x_TD), centroids_PAV.shape
    codes_TP = np.empty((tokens, slices), np.uint8)
    arrays = floats(x_TD), floats(centroids_PAV), codes_TP, constant(length)
    nanoseconds = tokens * slices * count * length / 8
    if tokens <= FEW_TOKENS and count % 8 == 0:
        span = constant(7 * length + 1)
        launch(_by_centroid, slices, 4 * nanoseconds, *arrays, span, METRIC_CONSTANTS[metric])
    else:
        tasks = -(-tokens // LANES) * -(-slices // TILE_SLICES)
        launch(_by_token, tasks, nanoseconds, *arrays, METRIC_CONSTANTS[metric])
    return torch.from_numpy(codes_TP)

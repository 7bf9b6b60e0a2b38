"""A projection in two calls. For one token, Python's steps between the kernels take as long as they do."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lutllm_train.kernels.cpu.launch import array, floats, kernel, launch
from lutllm_train.kernels.cpu.rows import STEP_SLICES, row_spans
from lutllm_train.kernels.cpu.search import FEW_TOKENS, METRIC_CONSTANTS, by_centroid, search
from lutllm_train.kernels.cpu.simd import constant
from lutllm_train.kernels.cpu.streamed import run_bounds, streamed_sums
from lutllm_train.kernels.cpu.tables import summed
from lutllm_train.kernels.integer_linear import integer_linear_reference


@kernel
def _search_and_sum(
    first: int,
    end: int,
    x_TD: Any,
    centroids: Any,
    codes_TP: Any,
    tables: Any,
    indices: Any,
    parts: Any,
    searching: Any,
    summing: Any,
) -> None:
    """A task is a run of slices. The last two hold each kernel's other arguments."""
    (length, span, metric), (bits, index_bits, pieces, spans) = searching, summing
    for run in range(first, end):
        start, stop = run_bounds(len(centroids), run, len(parts))
        by_centroid(start, stop, x_TD, centroids, codes_TP, length, span, metric)
        streamed_sums(run, run + 1, codes_TP, tables, indices, bits, index_bits, pieces, spans, parts)


@kernel
def _scale(first: int, end: int, parts: Any, scale_M: Any, zero_M: Any, y_TM: Any) -> None:
    """The output may lie where the first part does."""
    for t in range(first, end):
        sums_M, y_M = parts[0, t], y_TM[t]
        for run in range(1, len(parts)):
            for m in range(len(sums_M)):
                sums_M[m] += parts[run, t, m]
        rows = len(sums_M) // len(scale_M)
        if rows == 1:
            for m in range(len(sums_M)):
                y_M[m] = np.float32(sums_M[m]) * scale_M[m] - zero_M[m]
        else:
            for s in range(len(scale_M)):
                sums, y, scale, zero = sums_M[s * rows :], y_M[s * rows :], scale_M[s], zero_M[s]
                for m in range(rows):
                    y[m] = np.float32(sums[m]) * scale - zero


@lru_cache(maxsize=1024)
def _constants(kinds: tuple[Any, ...], rows: tuple[int, ...], metric: str, bits: int, index_bits: int) -> Any:
    """Those of the search and of the sums, once the reference has checked such tensors."""
    x_D, centroids, tables, indices, scale, zero = (
        torch.empty(size, dtype=kind, device="meta") for size, kind in kinds
    )
    integer_linear_reference(
        x_D[None], centroids, tables, indices, scale, zero, rows, metric, bits, index_bits
    )
    length, pieces = centroids.shape[2], -(-tables.shape[3] * 8 // bits // 16)
    searching = constant(length), constant(7 * length + 1), METRIC_CONSTANTS[metric]
    return searching, (constant(bits), constant(index_bits), constant(pieces), row_spans(rows, sum(rows)))


def integer_linear(x_TD: Tensor, *arguments: Any) -> Tensor:
    (tokens, channels), (*tensors, group_rows, metric, bits, index_bits) = x_TD.shape, arguments
    kinds = ((channels,), x_TD.dtype), *((each.shape, each.dtype) for each in tensors)
    constants = _constants(kinds, rows := tuple(group_rows), metric, bits, index_bits)
    centroids, tables, indices, scale_S, zero_S = tensors
    (slices, count, _), stored = centroids.shape, (array(tables), array(indices))
    if 0 < tokens <= FEW_TOKENS and count % 8 == 0:
        runs = min(torch.get_num_threads(), -(-slices // STEP_SLICES))
        codes_TP, parts = np.zeros((tokens, slices), np.uint8), np.zeros((runs, tokens, sum(rows)), np.int32)
        arrays = floats(x_TD), floats(centroids), codes_TP, *stored, parts
        launch(_search_and_sum, runs, stored[1].size / 10 + 100 * slices, *arrays, *constants)
    else:
        parts = summed(search(x_TD, centroids, metric).numpy(), *stored, rows, bits, index_bits)[None]
    y_TM = parts[0].view(np.float32)
    launch(_scale, tokens, y_TM.size / 4, parts, floats(scale_S), floats(zero_S), y_TM)
    return torch.from_numpy(y_TM)

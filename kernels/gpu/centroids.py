"""Gathering centroids, and summing by code in a fixed order."""

# mypy: allow-untyped-defs, allow-incomplete-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from lutllm_train.kernels.gpu.first_use import Config, tuned
from lutllm_train.kernels.gpu.tiles import EXACT, block, centroid_places, store_tile


@triton.jit
def _gather(
    codes_TP, centroids_PAV, out_TD, T, P,
    A: tl.constexpr, V: tl.constexpr, BLOCK_T: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    t, d = block(0, BLOCK_T), block(1, BLOCK_D)
    store_tile(out_TD, t, d, T, P * V, tl.load(centroids_PAV + centroid_places(codes_TP, t, d, T, P, A, V)))


@triton.jit
def _sum(
    values_DT, codes_PT, sums_PAV, T,
    A: tl.constexpr, V: tl.constexpr, BLOCK_A: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    """One program owns a channel, so no atomics are needed and every run adds in the same order."""
    d, a = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK_A)
    sums = tl.zeros((BLOCK_A, BLOCK_T), tl.float32)
    for t0 in range(0, T, BLOCK_T):
        t = t0 + tl.arange(0, BLOCK_T)
        code = tl.minimum(tl.load(codes_PT + d // V * T + t, t < T, other=0).to(tl.int32), A - 1)
        value = tl.load(values_DT + d * T + t, t < T, other=0).to(tl.float32)
        sums += tl.where(code[None, :] == a[:, None], value[None, :], 0.0)
    tl.store(sums_PAV + (d // V * A + a) * V + d % V, tl.sum(sums, 1), a < A)


@tuned({"BLOCK_T": 16, "BLOCK_D": 128, "num_warps": 4})
def gather_centroids(config: Config, codes_TP: Tensor, centroids_PAV: Tensor, dtype: torch.dtype) -> Tensor:
    T, (P, A, V) = len(codes_TP), centroids_PAV.shape
    out_TD = codes_TP.new_empty(T, P * V, dtype=dtype)
    grid = triton.cdiv(T, config["BLOCK_T"]), triton.cdiv(P * V, config["BLOCK_D"])
    tensors = codes_TP.contiguous(), centroids_PAV.to(dtype).contiguous(), out_TD
    _gather[grid](*tensors, T, P, A, V, **config, **EXACT)
    return out_TD


@tuned({"tile": 4096})
def centroid_sums(config: Config, values_TD: Tensor, codes_TP: Tensor, centroids: int) -> Tensor:
    (T, D), P = values_TD.shape, codes_TP.shape[1]
    sums_PAV = values_TD.new_empty(P, centroids, D // P, dtype=torch.float32)
    padded = triton.next_power_of_2(centroids)
    tensors = values_TD.T.contiguous(), codes_TP.T.contiguous(), sums_PAV
    _sum[(D,)](*tensors, T, centroids, D // P, padded, config["tile"] // padded, **EXACT)
    return sums_PAV

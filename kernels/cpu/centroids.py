"""Gathering centroids and summing by code, a run of slices at a time so that its codebooks stay in cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lutllm_train.kernels.cpu.launch import array, floats, kernel, launch
from lutllm_train.kernels.cpu.simd import constant, load, store

RUN_SLICES = 256


@kernel
def _gather(first: int, end: int, codes_TP: Any, centroids: Any, out_TD: Any, size: Any) -> None:
    """Works on bytes, `size` to a centroid, and so on any dtype."""
    slices, last = len(centroids), centroids.shape[1] - 1
    for p0 in range(0, slices, RUN_SLICES):
        for t in range(first, end):
            for p in range(p0, min(p0 + RUN_SLICES, slices)):
                code = min(codes_TP[np.uintp(t), np.uintp(p)], last)
                store(out_TD, (t, p * len(size)), load(centroids, (p, code, 0), size))


@kernel
def _sum(first: int, end: int, values_TD: Any, codes_TP: Any, sums: Any, length: Any) -> None:
    last = sums.shape[1] - 1
    for p0 in range(first, end, RUN_SLICES):
        for t in range(len(codes_TP)):
            for p in range(p0, min(p0 + RUN_SLICES, end)):
                place = (p, min(codes_TP[t, np.uintp(p)], last), 0)
                store(sums, place, load(sums, place, length) + load(values_TD, (t, p * len(length)), length))


def gather_centroids(codes_TP: Tensor, centroids_PAV: Tensor, dtype: torch.dtype) -> Tensor:
    (tokens, slices), length = codes_TP.shape, centroids_PAV.shape[2]
    out_TD = codes_TP.new_empty(tokens, slices * length, dtype=dtype)
    if tokens:
        source = centroids_PAV.detach().to(dtype).contiguous().flatten().view(torch.uint8)
        arrays = array(codes_TP), source.numpy().reshape(slices, -1, length * dtype.itemsize)
        size = constant(length * dtype.itemsize)
        launch(_gather, tokens, tokens * slices, *arrays, out_TD.view(torch.uint8).numpy(), size)
    return out_TD


def centroid_sums(values_TD: Tensor, codes_TP: Tensor, centroids: int) -> Tensor:
    tokens, slices = codes_TP.shape
    length = values_TD.shape[1] // slices
    sums = np.zeros((slices, centroids, length), np.float32)
    arrays = floats(values_TD), array(codes_TP), sums
    launch(_sum, slices, tokens * slices, *arrays, constant(length), ranges_per_thread=1)
    return torch.from_numpy(sums)

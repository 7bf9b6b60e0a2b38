"""From codes to centroids, and back."""

import torch
from torch import Tensor


def _places(codes_TP: Tensor, centroids: int) -> Tensor:
    return (codes_TP.long() + centroids * torch.arange(codes_TP.shape[1], device=codes_TP.device)).flatten()


def gather_centroids(codes_TP: Tensor, centroids_PAV: Tensor, dtype: torch.dtype) -> Tensor:
    slices, centroids, length = centroids_PAV.shape
    rows = centroids_PAV.flatten(0, 1).index_select(0, _places(codes_TP, centroids))
    return rows.view(len(codes_TP), slices * length).to(dtype)


def centroid_sums(values_TD: Tensor, codes_TP: Tensor, centroids: int) -> Tensor:
    slices = codes_TP.shape[1]
    length = values_TD.shape[1] // slices
    sums = values_TD.new_zeros(slices * centroids, length, dtype=torch.float32)
    sums.index_add_(0, _places(codes_TP, centroids), values_TD.float().reshape(-1, length))
    return sums.view(slices, centroids, length)


def code_counts(codes_TP: Tensor, centroids: int) -> Tensor:
    return centroid_sums(torch.ones_like(codes_TP, dtype=torch.float32), codes_TP, centroids)[..., 0]

"""Nearest-centroid search."""

import torch
from torch import Tensor

from lutllm_train.kernels.backend import operator
from lutllm_train.kernels.checks import check_centroids, check_metric, check_shape

TILE_DISTANCES = 2**22


def search(x_TD: Tensor, centroids_PAV: Tensor, metric: str = "chebyshev") -> Tensor:
    """Each slice's nearest centroid, as uint8 [T, P].

    Distances are FP32 whatever the inputs are, and summed in channel order. The lowest index wins a tie.
    A distance that is NaN never wins, so a slice that holds a NaN gets code 0.
    """
    slices, _, length = check_centroids(centroids_PAV)
    check_shape("x", x_TD, None, slices * length)
    check_metric(metric)
    return _search(x_TD, centroids_PAV, metric)


@torch.no_grad()
def search_reference(x_TD: Tensor, centroids_PAV: Tensor, metric: str) -> Tensor:
    slices, count, length = centroids_PAV.shape
    combine = torch.maximum if metric == "chebyshev" else torch.add
    codes = []
    for x_TPV in x_TD.unflatten(1, (slices, length)).split(max(1, TILE_DISTANCES // (slices * count))):
        distances_TPA = x_TD.new_zeros((), dtype=torch.float32)
        for v in range(length):
            gaps = x_TPV[:, :, None, v].float() - centroids_PAV[..., v].float()
            distances_TPA = combine(distances_TPA, gaps * gaps if metric == "l2" else gaps.abs())
        codes.append(distances_TPA.nan_to_num(torch.inf, torch.inf).argmin(-1).to(torch.uint8))
    return torch.cat(codes).contiguous()


_search = operator(
    search_reference, lambda x, centroids, _: x.new_empty(x.shape[0], centroids.shape[0], dtype=torch.uint8)
)

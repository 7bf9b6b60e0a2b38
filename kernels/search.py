"""Nearest-centroid search."""

import torch
from torch import Tensor


def search(x_TD: Tensor, centroids_PAV: Tensor, metric: str = "chebyshev") -> Tensor:
    """Each slice's nearest centroid, as uint8 [T, P]."""
    slices, centroids, length = centroids_PAV.shape
    x_TPV = x_TD.detach().float().unflatten(1, (slices, length))
    tiles = []
    for tile in x_TPV.split(max(1, 2**20 // (slices * centroids))):
        gaps = (tile[:, :, None] - centroids_PAV.detach().float()).abs()
        distances = (
            gaps.amax(-1) if metric == "chebyshev" else (gaps * gaps if metric == "l2" else gaps).sum(-1)
        )
        tiles.append(distances.nan_to_num(torch.inf, torch.inf).argmin(-1).to(torch.uint8))
    return torch.cat(tiles)

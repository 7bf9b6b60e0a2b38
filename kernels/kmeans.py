"""k-means for every slice at once."""

import torch
from torch import Tensor

from lutllm_train.kernels.centroids import centroid_sums, gather_centroids
from lutllm_train.kernels.search import search


@torch.no_grad()
def seed_centroids(
    points_TD: Tensor,
    centroids: int,
    vector_length: int,
    generator: torch.Generator,
    weights_TP: Tensor | None = None,
) -> Tensor:
    points = points_TD.float().unflatten(1, (-1, vector_length))
    tokens, slices, _ = points.shape
    draws = torch.rand(centroids, slices, generator=generator).to(points.device)
    weights = points.new_ones(tokens, slices) if weights_TP is None else weights_TP.float()
    every = torch.arange(slices, device=points.device)
    seeds, nearest = [], None
    for draw in draws:
        mass = (weights if nearest is None else weights * nearest).cumsum(0)
        seeds.append(points[(mass <= draw * mass[-1]).sum(0).clamp(max=tokens - 1), every])
        distance = (points - seeds[-1]).square().sum(-1)
        nearest = distance if nearest is None else torch.minimum(nearest, distance)
    return torch.stack(seeds, 1)


@torch.no_grad()
def kmeans(
    points_TD: Tensor,
    initial_PAV: Tensor,
    iterations: int,
    metric: str = "l2",
    weights_TP: Tensor | None = None,
    frozen_PA: Tensor | None = None,
) -> Tensor:
    slices, count, length = initial_PAV.shape
    points, centroids = points_TD.float(), initial_PAV.float().clone()
    weights = points.new_ones(len(points), slices) if weights_TP is None else weights_TP.float()
    free = torch.ones_like(centroids[..., 0], dtype=torch.bool) if frozen_PA is None else ~frozen_PA
    every = torch.arange(slices, device=points.device)
    for _ in range(iterations):
        codes = search(points, centroids, metric)
        mass = centroid_sums(weights, codes, count)
        means = centroid_sums(points * weights.repeat_interleave(length, 1), codes, count) / mass
        errors = (points - gather_centroids(codes, centroids, torch.float32)).square()
        worst = (errors.unflatten(1, (slices, length)).sum(-1) * weights).argmax(0)
        empty = free & (mass[..., 0] == 0)
        first = empty & (empty.cumsum(1) == 1)
        centroids = torch.where((free & ~empty)[..., None], means, centroids)
        centroids = torch.where(
            first[..., None], points.unflatten(1, (slices, length))[worst, every, None], centroids
        )
    return centroids

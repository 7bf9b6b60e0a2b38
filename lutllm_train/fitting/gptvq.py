"""GPTVQ (van Baalen et al., arXiv 2402.15319) for groups that are one slice wide.

It minimises tr((W - Q) H (W - Q)^T), one slice at a time, pushing each slice's error onto the later ones.
"""

import torch
from torch import Tensor

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.centroids import gather_centroids
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.kernels.search import search
from lutllm_train.layers.codebook import codebook_sums, decode_weight
from lutllm_train.scheme import Geometry

_BLOCK_SLICES = 16  # errors reach later blocks in one matmul


def damped(hessian_DD: Tensor, damping: Tensor | float) -> tuple[Tensor, Tensor]:
    """H plus a share of its mean diagonal, and the Cholesky factor. The share rises until that exists."""
    if not hessian_DD.is_meta and not hessian_DD.isfinite().all():
        raise LutllmError("its inputs hold NaN or infinity; check the model, or try --precision fp32.")
    size = hessian_DD.diagonal().mean()
    unit = torch.eye(len(hessian_DD), device=hessian_DD.device) * torch.where(size > 0, size, 1)
    while True:
        hessian = hessian_DD + damping * unit
        factor, failed = torch.linalg.cholesky_ex(hessian)
        # A pivot that is only rounding noise would blow the errors up.
        if factor.is_meta or (not failed and factor.diagonal().square().min() > 1e-6 * size):
            return hessian, factor
        damping = 10 * damping + 1e-4


def gptvq(
    weight_MD: Tensor,
    hessian_DD: Tensor,
    geometry: Geometry,
    centroids: int,
    *,
    damping: Tensor | float = 0.01,
    iterations: int = 12,
    codebook_steps: int = 8,
    seed: int = 0,
    importance_M: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Weight codebooks [G, P, W, V] and indices [M, P]. `importance_M` weighs the rows' errors."""
    V = geometry.vector_length
    importance_M = weight_MD.new_ones(len(weight_MD)) if importance_M is None else importance_M
    # The slices with the most input energy go first, while many others can still make up for them.
    order = hessian_DD.diagonal().view(-1, V).sum(dim=1).argsort(descending=True, stable=True)
    channels = (order[:, None] * V + torch.arange(V, device=order.device)).flatten()
    backwards = channels.flip(0)
    hessian, factor = damped(hessian_DD[backwards][:, backwards], damping)
    identity = torch.eye(len(factor), device=factor.device)
    upper = torch.linalg.solve_triangular(factor.flip(0, 1), identity, upper=True)  # H^-1 = upper^T upper

    codebooks, indices = _sweep(
        weight_MD[:, channels], upper, importance_M, geometry, centroids, iterations, seed
    )
    codebooks, indices = codebooks[:, order.argsort()], indices[:, order.argsort()]
    if codebook_steps:
        hessian = hessian[backwards.argsort()][:, backwards.argsort()]
        codebooks = update_codebooks(
            weight_MD, hessian, codebooks, indices, importance_M, geometry, codebook_steps
        )
    return codebooks, indices


def _sweep(
    weight_MD: Tensor,
    upper_DD: Tensor,
    importance_M: Tensor,
    geometry: Geometry,
    centroids: int,
    iterations: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    P, G, V, device = geometry.slices, geometry.groups, geometry.vector_length, weight_MD.device
    # The groups stand side by side, each padded to the longest, so that one k-means call serves a slice.
    R = max(geometry.group_rows)
    place = torch.cat(
        [torch.arange(rows, device=device) * G + g for g, rows in enumerate(geometry.group_rows)]
    )
    zero_rows = torch.tensor(geometry.zero_rows, dtype=torch.long, device=device)
    weights_RG = (
        weight_MD.new_zeros(R * G).index_copy(0, place, importance_M.index_fill(0, zero_rows, 0)).view(R, G)
    )
    remaining = weight_MD.new_zeros(P * V, R * G).index_copy(1, place, weight_MD.T)
    frozen_GW = torch.zeros(G, centroids, dtype=torch.bool, device=device)
    frozen_GW[list(geometry.zero_code_groups), -1] = True
    free_GW1 = (~frozen_GW)[..., None].float()

    # After multiplying by the inverse of a slice's diagonal block, its cost is a plain squared distance.
    diagonal_PVV = upper_DD.view(P, V, P, V).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    whiten_PVV = torch.linalg.inv(diagonal_PVV)
    generator = torch.Generator().manual_seed(seed)
    codebooks, indices = [], []
    for first in range(0, P, _BLOCK_SLICES):
        last = min(first + _BLOCK_SLICES, P)
        errors = []
        for p in range(first, last):
            here, rest = slice(p * V, (p + 1) * V), slice((p + 1) * V, last * V)
            points = (remaining[here].T @ whiten_PVV[p]).view(R, G * V)
            codebook = seed_centroids(points, centroids, V, generator, weights_RG) * free_GW1
            codebook = kmeans(points, codebook, iterations, "l2", weights_RG, frozen_GW)
            chosen = search(points, codebook, "l2")
            errors.append((points - gather_centroids(chosen, codebook, torch.float32)).view(R * G, V).T)
            remaining[rest].addmm_(upper_DD[here, rest].T, errors[-1], alpha=-1)
            codebooks.append(codebook)
            indices.append(chosen.flatten())
        remaining[last * V :].addmm_(
            upper_DD[first * V : last * V, last * V :].T, torch.cat(errors), alpha=-1
        )
    indices_MP = torch.stack(indices, dim=1)[place].index_fill(0, zero_rows, centroids - 1)
    return torch.stack(codebooks, dim=1) @ diagonal_PVV, indices_MP


def update_codebooks(
    weight_MD: Tensor,
    hessian_DD: Tensor,
    codebooks_GPWV: Tensor,
    indices_MP: Tensor,
    importance_M: Tensor,
    geometry: Geometry,
    steps: int,
) -> Tensor:
    """Conjugate gradients: with the indices fixed, the cost is quadratic in the codebooks."""
    centroids = codebooks_GPWV.shape[2]

    def pull_back(values_MD: Tensor) -> Tensor:
        return codebook_sums(values_MD * importance_M[:, None], indices_MP, geometry, centroids)

    def decode(codebooks: Tensor) -> Tensor:
        return decode_weight(indices_MP, codebooks, geometry, torch.float32)

    curvature = pull_back(hessian_DD.diagonal().expand_as(weight_MD))
    precondition = torch.where(curvature > 0, 1 / curvature, 0)
    precondition[list(geometry.zero_code_groups), :, -1] = 0
    residual = pull_back((weight_MD - decode(codebooks_GPWV)) @ hessian_DD)
    direction = precondition * residual
    size = (residual * direction).sum()
    for _ in range(steps):
        curved = pull_back(decode(direction) @ hessian_DD)
        step = (size / (direction * curved).sum()).nan_to_num(0, 0, 0)
        codebooks_GPWV = codebooks_GPWV + step * direction
        residual = residual - step * curved
        size, previous = (residual.square() * precondition).sum(), size
        direction = precondition * residual + (size / previous).nan_to_num(0, 0, 0) * direction
    return codebooks_GPWV

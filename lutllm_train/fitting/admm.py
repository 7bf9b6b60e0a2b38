"""Improve weight codebooks and indices all at once, by the alternating direction method of multipliers.

GPTVQ settles each slice in turn, and changing one slice afterwards hardly ever helps. Here a float weight is
tied to the quantized one by a spring. While that is slack, the indices keep changing together, along the
directions in which errors cost little. They freeze as it tightens.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lutllm_train.fitting.gptvq import diagonal_blocks
from lutllm_train.kernels.search import search
from lutllm_train.layers.codebook import codebook_sums, decode_weight
from lutllm_train.scheme import Geometry

# The spring's stiffness over the loss's typical curvature: most of the gain lies between the first two.
_SLACK, _TIGHT, _FROZEN = 0.45, 1.1, 3.0
_FREEZING_SHARE = 0.15  # of the iterations
_FIRST_RETARGET = 0.5  # likewise

Retarget = Callable[[Tensor, Tensor], Tensor]
"""From the quantized weight and the one that it was aimed at, to the one to aim at next."""


def admm(
    weight_MD: Tensor,
    hessian_DD: Tensor,
    codebooks_GPWV: Tensor,
    indices_MP: Tensor,
    geometry: Geometry,
    iterations: int,
    importance_M: Tensor | None = None,
    correlation_MM: Tensor | None = None,
    retargets: Sequence[Retarget] = (),
) -> tuple[Tensor, Tensor]:
    """Lower tr(E H E^T F), where E is the weight's error and H is positive definite.

    F has the rows' `importance` on its diagonal, and their `correlation`. `retargets` are spread over the
    iterations.
    """
    importance_M = weight_MD.new_ones(len(weight_MD)) if importance_M is None else importance_M
    # In these coordinates, a slice by itself costs a plain distance.
    whiten_PVV = torch.linalg.cholesky(diagonal_blocks(hessian_DD, geometry.vector_length))
    unwhiten_PVV = torch.linalg.inv(whiten_PVV)
    whitened_DD = _by_slice(_by_slice(hessian_DD, unwhiten_PVV.mT).T, unwhiten_PVV.mT)
    give = _spring(whitened_DD, importance_M, correlation_MM)
    target, codebooks_GPWV = _by_slice(weight_MD, whiten_PVV), codebooks_GPWV @ whiten_PVV
    quantized = decode_weight(indices_MP, codebooks_GPWV, geometry, torch.float32)
    tension = torch.zeros_like(target)  # the multipliers, over the stiffness

    stiffnesses = _stiffnesses(iterations)
    first = _FIRST_RETARGET * iterations
    turns = torch.linspace(first, max(first, iterations - 2), len(retargets)).int()
    for step, stiffness in enumerate(stiffnesses):
        for turn in (turns == step).nonzero():
            weight_MD = retargets[int(turn)](_by_slice(quantized, unwhiten_PVV), weight_MD)
            target = _by_slice(weight_MD, whiten_PVV)
        tension *= stiffnesses[max(step - 1, 0)] / stiffness
        points = give(quantized.sub_(tension).sub_(target), stiffness).add_(target).add_(tension)
        codebooks_GPWV, indices_MP = _kmeans_round(points, codebooks_GPWV, importance_M, geometry)
        quantized = decode_weight(indices_MP, codebooks_GPWV, geometry, torch.float32)
        tension = points.sub_(quantized)
    return codebooks_GPWV @ unwhiten_PVV, indices_MP


def _stiffnesses(iterations: int) -> list[float]:
    freezing = round(_FREEZING_SHARE * iterations)
    tightening = iterations - freezing
    return [_SLACK * (_TIGHT / _SLACK) ** (step / tightening) for step in range(tightening)] + [
        _TIGHT * (_FROZEN / _TIGHT) ** ((step + 1) / freezing) for step in range(freezing)
    ]


def _by_slice(rows_MD: Tensor, transforms_PVV: Tensor) -> Tensor:
    return torch.einsum(
        "mpv,pvw->mpw", rows_MD.unflatten(1, (len(transforms_PVV), -1)), transforms_PVV
    ).flatten(1)


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, over a typical one that lies between their geometric and arithmetic means, and vectors."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.clamp(min=0)
    return values / values.sqrt().mean().square(), vectors


def _spring(
    hessian_DD: Tensor, importance_M: Tensor, correlation_MM: Tensor | None
) -> Callable[[Tensor, float], Tensor]:
    """How far the float weight leaves its target, when a spring of some stiffness pulls it towards `pull`."""
    curvature_D, columns_DD = _spectrum(hessian_DD)
    if correlation_MM is None:
        return lambda pull, stiffness: torch.linalg.multi_dot(
            [pull, columns_DD * (stiffness / (curvature_D + stiffness)), columns_DD.T]
        )
    curvature_M, rows_MM = _spectrum(correlation_MM)
    root_M1 = (importance_M + 1e-6 * importance_M.mean()).sqrt()[:, None]
    into_MM, back_MM, curvature_MD = (rows_MM * root_M1).T, rows_MM / root_M1, curvature_M.outer(curvature_D)
    return lambda pull, stiffness: (
        back_MM @ (into_MM @ pull @ columns_DD).div_(curvature_MD / stiffness + 1) @ columns_DD.T
    )


def _kmeans_round(
    points_MD: Tensor, codebooks_GPWV: Tensor, importance_M: Tensor, geometry: Geometry
) -> tuple[Tensor, Tensor]:
    count, spans = codebooks_GPWV.shape[2], zip(geometry.group_spans, codebooks_GPWV, strict=True)
    indices_MP = torch.cat([search(points_MD[rows], codebook, "l2") for rows, codebook in spans])
    indices_MP[list(geometry.zero_rows)] = count - 1
    mass_GPW1 = codebook_sums(importance_M[:, None].expand_as(indices_MP), indices_MP, geometry, count)
    mass_GPW1[list(geometry.zero_code_groups), :, -1] = 0
    sums_GPWV = codebook_sums(points_MD * importance_M[:, None], indices_MP, geometry, count)
    return torch.where(mass_GPW1 > 0, sums_GPWV / mass_GPW1, codebooks_GPWV), indices_MP

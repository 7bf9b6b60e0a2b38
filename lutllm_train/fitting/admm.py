"""Improve weight codebooks and indices all at once, by the alternating direction method of multipliers.

GPTVQ fixes each slice in turn, and changing one slice afterwards hardly ever helps. Here a float copy of the
weight is tied to the quantized one by a quadratic penalty. While that is small, the indices keep changing
together, along the directions in which errors cost little. They converge as it grows.

ADMM-Q (arXiv 2605.11222) also raises the penalty on a schedule. The two-sided loss is of YAQA's form
(arXiv 2505.22988).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lutllm_train.fitting.gptvq import diagonal_blocks, normal_levels
from lutllm_train.kernels.search import search
from lutllm_train.layers.codebook import codebook_sums, decode_weight
from lutllm_train.scheme import Geometry

# The penalty over the loss's typical curvature: most of the gain lies between the first two.
FIRST_PENALTY, _MIDDLE_PENALTY, _LAST_PENALTY = 0.45, 1.1, 3.0
COLD_PENALTY = 0.15  # low enough to forget a start that compensated for no errors
_FINAL_SHARE = 0.15  # of the iterations, from the middle penalty to the last
_FIRST_RETARGET = 0.5  # likewise

Retarget = Callable[[Tensor, Tensor], Tensor]
"""From the quantized weight and its target, to the next target."""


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
    first_penalty: float = FIRST_PENALTY,
    dtype: torch.dtype = torch.float32,
) -> tuple[Tensor, Tensor]:
    """Lower tr(E H E^T F), where E is the weight's error and H is positive definite.

    F has the rows' `importance` on its diagonal, and their `correlation`. `retargets` are spread over the
    iterations. The large matmuls run in `dtype`.
    """
    importance_M = weight_MD.new_ones(len(weight_MD)) if importance_M is None else importance_M
    # In these coordinates, a slice by itself costs a plain distance.
    whiten_PVV = torch.linalg.cholesky(diagonal_blocks(hessian_DD, geometry.vector_length))
    unwhiten_PVV = torch.linalg.inv(whiten_PVV)
    whitened_DD = _by_slice(_by_slice(hessian_DD, unwhiten_PVV.mT).T, unwhiten_PVV.mT)
    proximal = _proximal_operator(whitened_DD, importance_M, correlation_MM, dtype)
    target, codebooks_GPWV = _by_slice(weight_MD, whiten_PVV), codebooks_GPWV @ whiten_PVV
    quantized = decode_weight(indices_MP, codebooks_GPWV, geometry, torch.float32)
    dual = torch.zeros_like(target)  # the scaled dual variable: the multipliers over the penalty

    penalties = _penalties(iterations, first_penalty)
    first = _FIRST_RETARGET * iterations
    retarget_steps = torch.linspace(first, max(first, iterations - 2), len(retargets)).int()
    for step, penalty in enumerate(penalties):
        for number in (retarget_steps == step).nonzero():
            weight_MD = retargets[int(number)](_by_slice(quantized, unwhiten_PVV), weight_MD)
            target = _by_slice(weight_MD, whiten_PVV)
        points = dual.mul_(penalties[max(step - 1, 0)] / penalty).add_(target)
        points += proximal(quantized.sub_(points), penalty)
        codebooks_GPWV, indices_MP = _kmeans_round(points, codebooks_GPWV, importance_M, geometry)
        quantized = decode_weight(indices_MP, codebooks_GPWV, geometry, torch.float32)
        dual = points.sub_(quantized)
    return codebooks_GPWV @ unwhiten_PVV, indices_MP


def normal_codebooks(weight_MD: Tensor, geometry: Geometry, centroids: int) -> tuple[Tensor, Tensor]:
    """A start for slices of one channel."""
    codebook_PW1 = normal_levels(weight_MD, 1 / len(weight_MD), centroids)
    return codebook_PW1.repeat(geometry.groups, 1, 1, 1), search(weight_MD, codebook_PW1, "l2")


def _penalties(iterations: int, first: float) -> list[float]:
    final = round(_FINAL_SHARE * iterations)
    main = iterations - final
    return [first * (_MIDDLE_PENALTY / first) ** (step / main) for step in range(main)] + [
        _MIDDLE_PENALTY * (_LAST_PENALTY / _MIDDLE_PENALTY) ** ((step + 1) / final) for step in range(final)
    ]


def _by_slice(rows_MD: Tensor, transforms_PVV: Tensor) -> Tensor:
    rows_MPV = rows_MD.unflatten(1, (len(transforms_PVV), -1))
    return torch.einsum("mpv,pvw->mpw", rows_MPV, transforms_PVV).flatten(1).contiguous()


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, over a typical one that lies between their geometric and arithmetic means, and vectors."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.clamp(min=0)
    return values / values.sqrt().mean().square(), vectors


def _proximal_operator(
    hessian_DD: Tensor, importance_M: Tensor, correlation_MM: Tensor | None, dtype: torch.dtype
) -> Callable[[Tensor, float], Tensor]:
    """The float weight's update: the E that minimises tr(E H E^T F) plus `penalty` times |E - offset|^2.

    Rows count in that distance by their importance. The offset is only an error, so 16 bits are plenty.
    """
    curvature_D, columns_DD = _spectrum(hessian_DD)
    columns_DD = columns_DD.to(dtype)
    if correlation_MM is None:
        return lambda offset, penalty: torch.linalg.multi_dot(
            [offset.to(dtype), columns_DD * (penalty / (curvature_D + penalty)).to(dtype), columns_DD.T]
        )
    curvature_M, rows_MM = _spectrum(correlation_MM)
    root_M1 = (importance_M + 1e-6 * importance_M.mean()).sqrt()[:, None]
    into_MM, back_MM = (rows_MM * root_M1).T.to(dtype), (rows_MM / root_M1).to(dtype)
    curvature_MD = curvature_M.outer(curvature_D).to(dtype)
    return lambda offset, penalty: (
        back_MM @ (into_MM @ offset.to(dtype) @ columns_DD).div_(curvature_MD / penalty + 1) @ columns_DD.T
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

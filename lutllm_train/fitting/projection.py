"""From one projection's weight and the statistics of its quantized input to its weight codebooks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lutllm_train.errors import LutllmError
from lutllm_train.fitting.gating import Gating
from lutllm_train.fitting.gptvq import Retarget, gptvq
from lutllm_train.fitting.least_squares import refit
from lutllm_train.kernels.centroids import centroid_sums, gather_centroids
from lutllm_train.kernels.search import search
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.layers.integer import whole_slices
from lutllm_train.scheme import Geometry, Scheme
from lutllm_train.settings import Calibration

_NOISIEST = 10.0  # a weight that gives next to nothing should still be refitted a little


@dataclass
class Moments:
    """Sums over tokens, so their size does not depend on how many there are."""

    centroids_PAV: Tensor
    geometry: Geometry
    scheme: Scheme
    target_width: int  # 0 if there are no targets

    def __post_init__(self) -> None:
        P, A, V = self.centroids_PAV.shape
        self.usage_PA = self.centroids_PAV.new_zeros(P, A)
        self.hessian_DD = self.centroids_PAV.new_zeros(P * V, P * V)
        self.cross_MD = self.centroids_PAV.new_zeros(self.target_width, P * V)
        self.target_power = self.centroids_PAV.new_zeros(())

    def quantized(self, x_TD: Tensor) -> Tensor:
        codes_TP = search(whole_slices(x_TD, self.geometry), self.centroids_PAV, self.scheme.metric)
        return gather_centroids(codes_TP, self.centroids_PAV, x_TD.dtype)

    def add(self, x_TD: Tensor, weights_T: Tensor, targets_TM: Tensor | None, dtype: torch.dtype) -> None:
        codes_TP = search(whole_slices(x_TD, self.geometry), self.centroids_PAV, self.scheme.metric)
        self.usage_PA += centroid_sums(
            weights_T[:, None].expand_as(codes_TP), codes_TP, self.usage_PA.shape[1]
        )[..., 0]
        root_T1 = weights_T.sqrt()[:, None]
        quantized_TD = (gather_centroids(codes_TP, self.centroids_PAV, torch.float32) * root_T1).to(dtype)
        band = -(-len(self.hessian_DD) // 4)
        for first in range(0, len(self.hessian_DD), band):  # it is symmetric, so the upper part will do
            rows = slice(first, first + band)
            self.hessian_DD[rows, first:] += quantized_TD[:, rows].T @ quantized_TD[:, first:]
        if targets_TM is not None:
            targets_TM = targets_TM * root_T1
            self.cross_MD += targets_TM.to(dtype).T @ quantized_TD
            self.target_power += targets_TM.square().sum()

    def finish(self, total: Callable[[Tensor], Tensor] = lambda sums: sums) -> None:
        """After the last batch. `total` adds the other processes' sums."""
        self.hessian_DD = self.hessian_DD.triu() + self.hessian_DD.triu(1).T
        self.usage_PA, self.hessian_DD, self.cross_MD, self.target_power = map(
            total, (self.usage_PA, self.hessian_DD, self.cross_MD, self.target_power)
        )

    def noise_to_signal(self, weight_MD: Tensor) -> Tensor:
        """The power of what the weight leaves of the targets, over that of its output."""
        signal = (weight_MD @ self.hessian_DD * weight_MD).sum()
        noise = self.target_power - 2 * (weight_MD * self.cross_MD).sum() + signal
        return (noise / signal).nan_to_num(0).clamp(0, _NOISIEST)


@torch.no_grad()
def quantize_weight(
    weight_MD: Tensor,
    bias_M: Tensor | None,
    moments: Moments,
    settings: Calibration,
    seed: int,
    importance_M: Tensor | None = None,
    undoes_drift: bool = False,
    gating: Gating | None = None,
) -> CodebookLinear:
    """GPTVQ on the weight. If the moments have targets, it is first refitted to give those."""
    geometry, scheme = moments.geometry, moments.scheme
    weight_MD = whole_slices(weight_MD.float(), geometry)
    damping: Tensor | float = settings.damping
    tokens = moments.usage_PA[0].sum().clamp(min=1)
    if moments.target_width:
        scarcity = geometry.in_features / tokens
        damping += settings.ridge * scarcity
        firmer = settings.drift_ridge * moments.noise_to_signal(weight_MD) if undoes_drift else 0.0
        weight_MD = refit(weight_MD, moments.hessian_DD, moments.cross_MD, damping + firmer * scarcity)
    # Segments that share a codebook are brought to one size; the card's scales undo that.
    size_S = weight_MD.reshape(geometry.segments, -1).square().mean(dim=1).sqrt()
    if not size_S.is_meta and not size_S.isfinite().all():
        raise LutllmError("its weights came out infinite; try a larger --calibration-damping.")
    size_M = size_S.repeat_interleave(geometry.segment_rows)
    unit_M1 = size_M.clamp(min=1e-30)[:, None]

    def in_units(retarget: Retarget) -> Retarget:
        return lambda quantized_MD, target_MD: retarget(quantized_MD * unit_M1, target_MD * unit_M1) / unit_M1

    retargets = gating.retargets(weight_MD, bias_M, moments.hessian_DD / tokens, damping) if gating else ()
    codebooks, indices = gptvq(
        weight_MD / unit_M1,
        moments.hessian_DD,
        geometry,
        scheme.weight_centroids,
        damping=damping,
        iterations=settings.kmeans_iterations,
        annealing=settings.annealing,
        passes=settings.passes,
        seed=seed,
        importance_M=None if importance_M is None else importance_M * size_M.square(),
        retargets=map(in_units, retargets),
    )
    layer = CodebookLinear(geometry, scheme, bias_M is not None).to(weight_MD.device)
    state = {"centroids": moments.centroids_PAV, "codebooks": codebooks, "indices": indices, "scale": size_S}
    layer.load_state_dict(layer.state_dict() | state | ({} if bias_M is None else {"bias": bias_M}))
    return layer

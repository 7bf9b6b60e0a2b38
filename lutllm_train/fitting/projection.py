"""From one projection's weight and the statistics of its quantized input to its weight codebooks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lutllm_train.errors import LutllmError
from lutllm_train.fitting.admm import Retarget, admm
from lutllm_train.fitting.gating import Gating
from lutllm_train.fitting.gptvq import damped, gptvq
from lutllm_train.fitting.least_squares import refit
from lutllm_train.fitting.shifts import add_to_rows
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
        self.target_sum_M = self.centroids_PAV.new_zeros(self.target_width)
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
            self.target_sum_M += weights_T @ targets_TM.float()
            targets_TM = targets_TM * root_T1
            self.cross_MD += targets_TM.to(dtype).T @ quantized_TD
            self.target_power += targets_TM.square().sum()

    def finish(self, total: Callable[[Tensor], Tensor] = lambda sums: sums) -> None:
        """After the last batch. `total` adds the other processes' sums."""
        self.hessian_DD = self.hessian_DD.triu() + self.hessian_DD.triu(1).T
        for name in ("usage_PA", "hessian_DD", "cross_MD", "target_sum_M", "target_power"):
            setattr(self, name, total(getattr(self, name)))

    @property
    def tokens(self) -> Tensor:
        return self.usage_PA[0].sum().clamp(min=1)

    def centre(self) -> tuple[Tensor, Tensor]:
        """Take the means of the inputs [D] and of the targets [M] out of the other sums, and return them.

        The tables' shifts will carry those. Where the rows are many beside the shifts they cannot carry all,
        so some of the means stays for the weight to match.
        """
        geometry, target_mean_M = self.geometry, self.target_sum_M / self.tokens
        mean_D = torch.einsum("pa,pav->pv", self.usage_PA / self.tokens, self.centroids_PAV).flatten()
        rows_per_shift = max(geometry.group_rows) / (geometry.slices * self.scheme.weight_centroids)
        taken = self.tokens * max(0.0, 1 - rows_per_shift**2)
        self.hessian_DD -= taken * mean_D.outer(mean_D)
        self.cross_MD -= taken * target_mean_M.outer(mean_D)
        self.target_power -= taken * target_mean_M.square().sum()
        return mean_D, target_mean_M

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
    correlation_MM: Tensor | None = None,
    undoes_drift: bool = False,
    gating: Gating | None = None,
) -> CodebookLinear:
    """GPTVQ and ADMM on the weight. If the moments have targets, it is first refitted to give those."""
    geometry, scheme = moments.geometry, moments.scheme
    weight_MD = whole_slices(weight_MD.float(), geometry)
    damping: Tensor | float = settings.damping
    mean_D, constant_M = torch.zeros_like(weight_MD[0]), torch.zeros_like(weight_MD[:, 0])
    if moments.target_width and settings.table_range == "shifted":
        mean_D, constant_M = moments.centre()
    if moments.target_width:
        scarcity = geometry.in_features / moments.tokens
        damping += settings.ridge * scarcity
        firmer = settings.drift_ridge * moments.noise_to_signal(weight_MD) if undoes_drift else 0.0
        weight_MD = refit(weight_MD, moments.hessian_DD, moments.cross_MD, damping + firmer * scarcity)
    # Segments that share a codebook are brought to one size; the card's scales undo that.
    size_S = weight_MD.reshape(geometry.segments, -1).square().mean(dim=1).sqrt()
    if not size_S.is_meta and not size_S.isfinite().all():
        raise LutllmError("its weights came out infinite; try a larger --calibration-damping.")
    size_M = size_S.repeat_interleave(geometry.segment_rows)
    unit_M1 = size_M.clamp(min=1e-30)[:, None]
    importance_M = None if importance_M is None else importance_M * size_M.square()

    def in_units(retarget: Retarget) -> Retarget:
        return lambda quantized_MD, target_MD: retarget(quantized_MD * unit_M1, target_MD * unit_M1) / unit_M1

    hessian_DD, _ = damped(moments.hessian_DD / moments.tokens, damping)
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
        importance_M=importance_M,
    )
    if settings.admm_iterations:
        retargets = gating.retargets(weight_MD, mean_D, constant_M, bias_M, hessian_DD) if gating else ()
        codebooks, indices = admm(
            *(weight_MD / unit_M1, hessian_DD, codebooks, indices, geometry, settings.admm_iterations),
            *(importance_M, correlation_MM, [in_units(retarget) for retarget in retargets]),
        )
    layer = CodebookLinear(geometry, scheme, bias_M is not None).to(weight_MD.device)
    state = {"centroids": moments.centroids_PAV, "codebooks": codebooks, "indices": indices, "scale": size_S}
    state["centres"] = mean_D.view_as(layer.centres)
    layer.load_state_dict(layer.state_dict() | state | ({} if bias_M is None else {"bias": bias_M}))
    add_to_rows(layer, constant_M / unit_M1[:, 0])
    return layer

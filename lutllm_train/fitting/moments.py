"""The sums over calibration tokens from which one projection is fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lutllm_train.kernels.centroids import centroid_sums, gather_centroids
from lutllm_train.kernels.search import search
from lutllm_train.layers.integer import whole_slices
from lutllm_train.precision import product
from lutllm_train.scheme import Geometry, Scheme

_MAX_NOISE_TO_SIGNAL = 10.0  # a weight that gives next to nothing should still be refitted a little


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
        weights_TP = weights_T[:, None].expand_as(codes_TP)
        self.usage_PA += centroid_sums(weights_TP, codes_TP, self.usage_PA.shape[1])[..., 0]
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

    def finish(self, all_reduce: Callable[[Tensor], Tensor] = lambda sums: sums) -> None:
        """After the last batch. `all_reduce` adds the other processes' sums."""
        self.hessian_DD.triu_().add_(self.hessian_DD.triu(1).T.contiguous())
        for name in ("usage_PA", "hessian_DD", "cross_MD", "target_sum_M", "target_power"):
            setattr(self, name, all_reduce(getattr(self, name)))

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
        self.hessian_DD.addr_(-taken * mean_D, mean_D)
        self.cross_MD.addr_(-taken * target_mean_M, mean_D)
        self.target_power -= taken * target_mean_M.square().sum()
        return mean_D, target_mean_M

    def noise_to_signal(self, weight_MD: Tensor) -> Tensor:
        """The power of what the weight leaves of the targets, over that of its output."""
        signal = product(weight_MD, self.hessian_DD).mul_(weight_MD).sum()
        noise = self.target_power - 2 * (weight_MD * self.cross_MD).sum() + signal
        return (noise / signal).nan_to_num(0).clamp(0, _MAX_NOISE_TO_SIGNAL)

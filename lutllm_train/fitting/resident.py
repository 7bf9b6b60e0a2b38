"""From one projection's weight and the statistics of its input to trellis-coded indices."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from lutllm_train.errors import LutllmError
from lutllm_train.fitting.gptvq import damped
from lutllm_train.fitting.least_squares import refit
from lutllm_train.kernels.input_transform import hadamard
from lutllm_train.kernels.levels import TABLE_STEP, weight_levels
from lutllm_train.kernels.trellis import choose, pack
from lutllm_train.layers.normalised import input_gain, padded, rotated_weight
from lutllm_train.layers.resident import ResidentLinear
from lutllm_train.scheme import Geometry, Scheme

_BLOCK_CHANNELS = 64  # a block takes in the earlier blocks' errors in one matmul
_EVEN_SHARE = 0.7  # of that noise again, alike in all channels: one that is silent here may not be elsewhere


class InputMoments:
    """The weighted mean and covariance of a projection's inputs, from batches of them and their weights.

    A batch may have `targets` more columns after its `channels`: what the inputs should give.
    The products are taken in `dtype`. `all_reduce` adds the other processes' sums.
    """

    def __init__(
        self,
        batches: Iterable[tuple[Tensor, Tensor]],
        channels: int,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
        all_reduce: Callable[[Tensor], Tensor] = lambda sums: sums,
        targets: int = 0,
    ) -> None:
        sums_DE, band = torch.zeros(channels, channels + targets, device=device), max(256, -(-channels // 8))
        totals, means = [sums_DE.new_zeros(())], [sums_DE.new_zeros(channels + targets)]
        for x_TE, weights_T in batches:
            totals.append(weights_T.sum())
            means.append(weights_T @ x_TE.float() / totals[-1].clamp(min=1e-30))
            # About its own mean, beside which 16 bits would lose the variance.
            x_TE = (x_TE - means[-1]).mul_(weights_T.sqrt()[:, None]).to(dtype)
            for first in range(0, channels, band):  # it is symmetric, so the upper part will do
                rows = slice(first, min(channels, first + band))
                sums_DE[rows, first:] += x_TE[:, rows].T @ x_TE[:, first:]
        totals_B, means_BE = torch.stack(totals), torch.stack(means)
        self.tokens = all_reduce(totals_B.sum()).clamp(min=1)
        mean_E = all_reduce(totals_B @ means_BE) / self.tokens
        means_BE -= mean_E
        sums_DE = all_reduce(sums_DE.addmm_(means_BE.T[:channels] * totals_B, means_BE)).div_(self.tokens)
        self.mean_D, self.target_mean_M = mean_E.split([channels, targets])
        self.covariance_DD, self.cross_DM = sums_DE.triu_().split([channels, targets], dim=1)
        self.covariance_DD.add_(self.covariance_DD.triu(1).T)


def refitted(weight_MD: Tensor, moments: InputMoments) -> tuple[Tensor, Tensor]:
    """A weight near this one, and a bias, that come closer to the moments' targets.

    Most of the earlier layers' error is noise to this one, and what it learns of that adds to the error on
    other text. So the ridge is far larger than the sweep's damping.
    """
    variance_D = moments.covariance_DD.diagonal()
    unit_D = (variance_D + 0.3 * variance_D.median()).clamp(min=1e-30).rsqrt()
    hessian_DD = (moments.covariance_DD * unit_D).mul_(unit_D[:, None])
    ridge = (0.3 + 6 * len(unit_D) / moments.tokens) / hessian_DD.diagonal().mean().clamp(min=1e-3)
    weight_MD = refit(weight_MD / unit_D, hessian_DD, moments.cross_DM.T * unit_D, ridge) * unit_D
    return weight_MD, moments.target_mean_M - weight_MD @ moments.mean_D


def sweep(
    weight_PM: Tensor,
    lower_PP: Tensor,
    rounded: Callable[[int, Tensor], Tensor],
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """GPTQ (arXiv 2210.17323), from the last channel to the first. Returns the errors, weight less value.

    `lower_PP` is the Hessian's Cholesky factor. `rounded(p, targets_M)` gives channel `p`'s values, and the
    channels that are left make up for its error. Errors pass from block to block in `dtype`.
    """
    feedback_PP = (lower_PP / lower_PP.diagonal()).T.contiguous()
    errors_PM = torch.empty_like(weight_PM)
    passed_PM = errors_PM.to(dtype)  # in FP32, the same tensor
    for end in range(len(weight_PM), 0, -_BLOCK_CHANNELS):
        first = max(0, end - _BLOCK_CHANNELS)
        targets_BM = weight_PM[first:end] + feedback_PP[first:end, end:].to(dtype) @ passed_PM[end:]
        for p in reversed(range(first, end)):
            targets_M = targets_BM[p - first].addmv_(errors_PM[p + 1 : end].T, feedback_PP[p, p + 1 : end])
            torch.sub(weight_PM[p], rounded(p, targets_M), out=errors_PM[p])
        passed_PM[first:end] = errors_PM[first:end]
    return errors_PM


def hessian_factor(moments: InputMoments, gain_D: Tensor) -> Tensor:
    """The Cholesky factor [P, P] of the normalised inputs' covariance.

    Other text has much the same variances but other correlations, and few tokens show false ones. So each
    channel gets a share of its variance again, as noise of its own.
    """
    hessian_DD = (moments.covariance_DD * gain_D).mul_(gain_D[:, None])
    noise_D = (0.25 + len(gain_D) / moments.tokens) * hessian_DD.diagonal()
    hessian_DD.diagonal().add_(noise_D + _EVEN_SHARE * noise_D.mean())
    return damped(hadamard(padded(hadamard(padded(hessian_DD)).T.contiguous())), 1e-3)[1]


@torch.no_grad()
def fit_resident(
    weight_MD: Tensor,
    bias_M: Tensor | None,
    moments: InputMoments,
    scheme: Scheme,
    seed: int,
    importance_M: Tensor | None = None,
    dtype: torch.dtype = torch.float32,
) -> ResidentLinear:
    """`importance_M` is what each row's errors cost: the trellis favours a row at its neighbours' expense."""
    weight_MD, (rows, channels) = weight_MD.float(), weight_MD.shape
    costs_MD = weight_MD if importance_M is None else weight_MD * importance_M.sqrt()[:, None]
    gain_D = input_gain(moments.covariance_DD.diagonal(), costs_MD, seed)
    del costs_MD
    weight_MP, constant_M = rotated_weight(weight_MD, gain_D), weight_MD @ moments.mean_D
    size_M = torch.linalg.vector_norm(weight_MP, dim=1) / weight_MP.shape[1] ** 0.5
    if not size_M.is_meta and not size_M.isfinite().all():
        raise LutllmError("its weights came out infinite; check the model, or try --precision fp32.")
    weight_PM = (weight_MP / size_M.clamp(min=1e-30)[:, None]).T.contiguous()
    del weight_MP
    importance_M = size_M.square() * (1 if importance_M is None else importance_M)
    importance_M = (importance_M / importance_M.mean()).nan_to_num(1.0)
    levels_W = weight_levels(scheme.card_index_bits, weight_PM.device)
    chosen_PM = torch.empty_like(weight_PM, dtype=torch.uint8)

    def rounded(p: int, targets_M: Tensor) -> Tensor:
        chosen_PM[p] = choose(targets_M, importance_M, levels_W)
        return levels_W.index_select(0, chosen_PM[p].int())

    sweep(weight_PM, hessian_factor(moments, gain_D), rounded, dtype)
    layer = ResidentLinear(Geometry.plain(channels, rows, scheme), scheme).to(weight_PM.device)
    state = {"mean": moments.mean_D, "gain": gain_D, "scale": size_M * TABLE_STEP}
    state |= {"bias": constant_M if bias_M is None else constant_M + bias_M}
    layer.load_state_dict(state | {"indices": pack(chosen_PM, scheme.card_index_bits)})
    return layer.requires_grad_(False)

"""What makes any projection's input look like a standard normal, so that fixed levels serve it."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.nn import functional

from lutllm_train.kernels.input_transform import hadamard, transformed_alike
from lutllm_train.scheme.geometry import padded_width

# Together a half, which undoes any share of a channel's size that a model keeps in a norm's weight.
_INPUT_POWER, _WEIGHT_POWER = 1 / 8, 3 / 8
_FLOOR = 1e-3  # of the mean power: a channel that is silent here may not be so on other text


def full_precision(x: Tensor) -> AbstractContextManager:
    """A transform in 16 bits would pick other levels."""
    cast = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if cast else nullcontext()


def padded(x_TD: Tensor) -> Tensor:
    missing = padded_width(x_TD.shape[1]) - x_TD.shape[1]
    return functional.pad(x_TD, (0, missing)) if missing else x_TD


def normalised(x_TD: Tensor, mean_D: Tensor, gain_D: Tensor) -> tuple[Tensor, Tensor]:
    """`hadamard(gain * (x - mean))` over its root mean square, and that: FP32 [T, P] and [T, 1]."""
    with full_precision(x_TD):
        return transformed_alike(padded((x_TD.float() - mean_D) * gain_D))


def rotated_weight(weight_MD: Tensor, gain_D: Tensor) -> Tensor:
    """The weight [M, P] for normalised inputs."""
    return hadamard(padded(weight_MD / gain_D))


def input_gain(variance_D: Tensor, weight_MD: Tensor, seed: int) -> Tensor:
    """Random signs over each channel's smoothing, which moves some of its size into the weights.

    The smoothing is SmoothQuant's (arXiv 2211.10438), and the signs and transform are QuIP#'s (2402.04396).
    """
    inputs_D, weights_D = (
        (power_D / power_D.mean()).nan_to_num(1.0, 1.0) + _FLOOR
        for power_D in (variance_D, weight_MD.float().var(dim=0, correction=0))
    )
    draws_D = torch.randint(2, variance_D.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    return (2 * draws_D - 1).to(variance_D) * weights_D**_WEIGHT_POWER / inputs_D**_INPUT_POWER

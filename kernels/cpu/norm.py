"""RMSNorm for a few tokens, where each tensor operation takes longer than all their arithmetic."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lutllm_train.kernels.cpu.launch import array, floats, helper, kernel
from lutllm_train.kernels.cpu.search import FEW_TOKENS
from lutllm_train.kernels.norm import rms_norm_reference


@helper
def mean_square(x_D: Any) -> float:
    """In four sums, which do not wait for each other."""
    whole, first, second, third, fourth = len(x_D) // 4 * 4, 0.0, 0.0, 0.0, 0.0
    for d in range(0, whole, 4):
        first, second = first + np.float64(x_D[d]) ** 2, second + np.float64(x_D[d + 1]) ** 2
        third, fourth = third + np.float64(x_D[d + 2]) ** 2, fourth + np.float64(x_D[d + 3]) ** 2
    for d in range(whole, len(x_D)):
        first += np.float64(x_D[d]) ** 2
    return (first + second + third + fourth) / len(x_D)


@kernel
def _norm(first: int, end: int, x_TD: Any, weight_D: Any, eps: float, y_TD: Any) -> None:
    for t in range(first, end):
        factor = np.float32(1 / np.sqrt(mean_square(x_TD[t]) + eps))
        for d in range(len(weight_D)):
            y_TD[t, d] = x_TD[t, d] * factor * weight_D[d]


def rms_norm(x: Tensor, weight_D: Tensor, eps: float) -> Tensor:
    if x.shape[1:] != weight_D.shape or len(x) > FEW_TOKENS or x.dtype != torch.float32:
        return rms_norm_reference(x, weight_D, eps)
    y_TD = np.empty(x.shape, np.float32)
    _norm(0, len(y_TD), array(x), floats(weight_D), eps, y_TD)
    return torch.from_numpy(y_TD)

"""RMSNorm, computed in FP32 whatever the input's type."""

import torch
from torch import Tensor

from lutllm_train.kernels.backend import dispatched, unobserved


def rms_norm_reference(x: Tensor, weight_D: Tensor, eps: float) -> Tensor:
    wide = x.float()
    normed = wide * torch.rsqrt(wide.square().mean(-1, keepdim=True) + eps)
    return (normed * weight_D).to(x.dtype)


_rms_norm = dispatched(rms_norm_reference)


def rms_norm(x: Tensor, weight_D: Tensor, eps: float) -> Tensor:
    return (_rms_norm if unobserved(x) else rms_norm_reference)(x, weight_D, eps)

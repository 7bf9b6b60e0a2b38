"""Where the work runs, and in which precision."""

import torch
from torch import Tensor


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def matmul_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision == "auto":  # emulated bf16 is slower than fp32
        on_gpu = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        on_cpu = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
        precision = "bf16" if on_gpu or on_cpu else "fp32"
    return torch.bfloat16 if precision == "bf16" else torch.float32


def product(left_MK: Tensor, right_KN: Tensor) -> Tensor:
    """`left @ right`, with no gradient. On AMD's CPUs, oneDNN's FP32 is up to thrice as fast as MKL's."""
    plain = (
        left_MK.is_cpu
        and left_MK.dtype == right_KN.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
    )
    if plain and torch.backends.mkldnn.is_available() and left_MK.numel() and right_KN.numel():
        rows, weight = left_MK.detach().contiguous(), right_KN.detach().T.contiguous()
        return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")
    return left_MK.detach() @ right_KN.detach()

"""Where the work runs, and in which precision."""

import torch


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def matmul_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision == "auto":  # emulated bf16 is slower than fp32
        on_gpu = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        on_cpu = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
        precision = "bf16" if on_gpu or on_cpu else "fp32"
    return torch.bfloat16 if precision == "bf16" else torch.float32

"""How a walk shares a device's memory between its fits and the activations that it keeps."""

import torch

from lutllm_train.model.config import LUTConfig
from lutllm_train.scheme import PROJECTIONS
from lutllm_train.shared_settings import Calibration

FLOAT = 4
CPU_CACHE_BYTES = 2**30
_USABLE_SHARE = 0.75  # of a GPU's free memory: the rest is for fragments, and for what the estimate misses


def working_bytes(config: LUTConfig, settings: Calibration, stage: str, width: int, processes: int) -> float:
    """An estimate of what the largest projection needs, with activations of `width` bytes."""
    if config.plan.default.is_resident:  # copies of a Hessian and of a weight, the head's among them
        sizes = [(s.spec.geometry.in_features, s.spec.geometry.out_features) for s in config.sites()]
        return (stage == "fit") * FLOAT * max(D * (5 * D + 3.75 * M) for D, M in sizes)
    shapes = [config.geometry(name) for name in PROJECTIONS]
    widest = max(g.in_features for g in shapes)
    largest = max(g.in_features * (8 * g.in_features + 9 * g.out_features) for g in shapes)  # H's and W's
    sampled = min(settings.kmeans_tokens, settings.tokens) if stage in ("kmeans", "tables", "fit") else 0
    samples = 3 * FLOAT * sampled * widest
    matrices: float = FLOAT * largest * (stage in ("gptvq", "fit"))
    if stage == "fit" and settings.gated_rounds and settings.admm_iterations:
        # A round keeps its tokens' inputs and slopes.
        tokens = min(settings.gated_tokens, settings.tokens) / processes
        matrices += width * tokens * (config.hidden_size + 2 * widest)
    return max(samples, matrices)


def assured_cache_bytes(settings: Calibration, device: torch.device) -> int:
    """The room for activations that does not depend on what is free."""
    if settings.memory_mb >= 0:
        return settings.memory_mb << 20
    return 0 if device.type == "cuda" else CPU_CACHE_BYTES


def cache_bytes(settings: Calibration, device: torch.device, working: float) -> int:
    """The room for activations, in a walk that starts now and needs `working` bytes besides."""
    if settings.memory_mb >= 0 or device.type != "cuda":
        return assured_cache_bytes(settings, device)
    torch.cuda.empty_cache()  # what an earlier stage left with torch's allocator is free too
    return max(0, int(_USABLE_SHARE * torch.cuda.mem_get_info(device)[0] - working))

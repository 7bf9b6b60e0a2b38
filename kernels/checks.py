"""Argument checks. Compiled kernels trust their shapes, so a wrong one must stop here."""

import torch
from torch import Tensor

from lutllm_train.errors import LutllmError
from lutllm_train.scheme import METRICS


def check_shape(name: str, tensor: Tensor, *sizes: int | None) -> None:
    """None stands for any size."""
    shape = tensor.shape
    if len(shape) == len(sizes):
        for have, want in zip(shape, sizes, strict=True):
            if want is not None and have != want:
                break
        else:
            return
    wanted = ", ".join("any" if size is None else str(size) for size in sizes)
    raise LutllmError(f"{name} has shape {list(shape)}; give one of shape [{wanted}].")


def check_bytes(name: str, tensor: Tensor, *sizes: int | None) -> None:
    check_shape(name, tensor, *sizes)
    if tensor.dtype != torch.uint8:
        raise LutllmError(f"{name} is {tensor.dtype}; give torch.uint8.")


def check_count(centroids: int) -> None:
    if not 1 <= centroids <= 256:
        raise LutllmError(f"A codebook has {centroids} centroids; use 1 to 256, as a code is one byte.")


def check_centroids(centroids_PAV: Tensor) -> tuple[int, int, int]:
    """Returns the shape."""
    shape = centroids_PAV.shape
    if len(shape) != 3 or shape[0] == 0 or shape[2] == 0:
        raise LutllmError(f"centroids has shape {list(shape)}; give [slices, centroids, vector length].")
    check_count(shape[1])
    return shape[0], shape[1], shape[2]


def check_metric(metric: str) -> None:
    if metric not in METRICS:
        raise LutllmError(f"metric is {metric!r}; use one of {', '.join(METRICS)}.")


def check_bits(name: str, bits: int) -> None:
    if bits not in (8, 4):
        raise LutllmError(f"{name} is {bits!r}; use 8 or 4.")

"""A basis for the residual stream in which quantisation does the least harm.

A codebook's error in a channel is a fixed share of that channel's variance, and it costs that error times the
channel's sensitivity. A random rotation mixes the large, ignored directions of the stream into the small ones
that the weights do read, so it loses much of what it gains by removing outliers. This one keeps them apart
as far as the tables allow: they have one scale, so they want every channel to span the same range.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_BAND = 64  # directions that the starting point mixes at random
_READERS_PER_STEP = 6
_RATE = 0.5  # over the square root of the width: the angle by which a step turns each direction


@dataclass(frozen=True)
class Readers:
    """For each projection that reads the stream."""

    mean_RD: Tensor
    covariance_RDD: Tensor
    sensitivity_RDD: Tensor


def random_rotation(size: int, generator: torch.Generator) -> Tensor:
    return torch.linalg.qr(torch.randn(size, size, generator=generator, dtype=torch.float64))[0].float()


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(dim=-1).clamp(min=1e-30)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix.double())
    return ((vectors * values.clamp(min=1e-6 * values.mean() + 1e-30) ** exponent) @ vectors.T).float()


def _start(readers: Readers, generator: torch.Generator) -> Tensor:
    """Directions with one ratio of sensitivity to variance mix without loss: sort by it, mix in bands."""
    covariance = torch.einsum("r,rij->ij", _trace(readers.sensitivity_RDD), readers.covariance_RDD)
    sensitivity = torch.einsum("r,rij->ij", _trace(readers.covariance_RDD), readers.sensitivity_RDD)
    covariance, sensitivity = covariance / _trace(covariance), sensitivity / _trace(sensitivity)
    root, inverse_root = _power(covariance, 0.5), _power(covariance, -0.5)
    ratio = inverse_root @ _power(root @ sensitivity @ root, 0.5) @ inverse_root
    # The largest directions come last, where a short last group of rows can have them to itself.
    bands = torch.linalg.eigh(ratio)[1].flip(1).split(_BAND, dim=1)
    return torch.cat(
        [band @ random_rotation(band.shape[1], generator).to(band.device) for band in bands], dim=1
    )


def _cost(variance: Tensor, mean: Tensor, sensitivity: Tensor, table_weight: float) -> Tensor:
    """For each reader: the codebooks' error, and the tables', which follows the widest channels."""
    entries = (variance + mean.square()) * sensitivity
    widest = torch.linalg.vector_norm(entries, 4, dim=-1) / entries.shape[-1] ** 0.25
    return (variance * sensitivity).mean(dim=-1) + table_weight * widest


@torch.no_grad()
def learn_rotation(readers: Readers, table_weight: float, steps: int, generator: torch.Generator) -> Tensor:
    """Adam on the orthogonal group. Each step looks at a few readers, drawn by how much they matter."""
    size = readers.mean_RD.shape[1]
    rotation = _start(readers, generator)
    identity = torch.eye(size, device=rotation.device)
    stake_R = _trace(readers.covariance_RDD) * _trace(readers.sensitivity_RDD) + 1e-30
    chance_R = (stake_R / stake_R.max()).sqrt()
    momentum, power = torch.zeros_like(rotation), torch.zeros_like(rotation)
    for step in range(steps):
        drawn = torch.multinomial(chance_R.cpu(), _READERS_PER_STEP, replacement=True, generator=generator)
        varied, sensed = readers.covariance_RDD[drawn] @ rotation, readers.sensitivity_RDD[drawn] @ rotation
        with torch.enable_grad():
            # A quadratic form's gradient is twice that of one factor, so the matmuls need no backward pass.
            free = rotation.clone().requires_grad_()
            doubled = 2 * free - rotation
            costs = _cost(
                (varied * doubled).sum(dim=1),
                readers.mean_RD[drawn] @ free,
                (sensed * doubled).sum(dim=1),
                table_weight,
            )
            (gradient,) = torch.autograd.grad((costs / chance_R[drawn]).sum() / stake_R.max() * size**2, free)
        turn = rotation.T @ gradient
        turn = turn - turn.T
        momentum.lerp_(turn, 0.15)
        power.lerp_(turn.square(), 0.05)
        half = (
            momentum
            / (power / (1 - 0.95 ** (step + 1)) + 1e-20).sqrt()
            * (_RATE / size**0.5 * (1 - step / steps) / 2)
        )
        rotation = rotation @ torch.linalg.solve(identity + half, identity - half)  # Cayley: stays orthogonal
    q, r = torch.linalg.qr(rotation.double())  # and this clears the rounding of all those steps
    return (q * r.diagonal().sign()).float()

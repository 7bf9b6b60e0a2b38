"""Shift each column of a table, so that it rounds and clips less.

A row reads one column in every slice, so only the sum of their shifts reaches its output. A group has many
more columns than rows: most shifts are free, and the rest bring each row's sum back to what it should be.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from lutllm_train.kernels.rounding import round_entries
from lutllm_train.layers.codebook import CodebookLinear, codebook_sums

_TILE_SLICES = 32
# What an error in a row's mean costs, pass by pass. A column can only move far while that is little.
_BIAS_PENALTIES = (0.002, 0.01, 0.05, 0.2, 1.0, 1.0)


def entry_tiles(layer: CodebookLinear) -> Iterator[tuple[slice, Tensor]]:
    """The float tables, [G, slices, A, W], a run of slices at a time."""
    centroids_PAV, codebooks_GPWV = layer.factors()
    for first in range(0, layer.geometry.slices, _TILE_SLICES):
        tile = slice(first, first + _TILE_SLICES)
        yield tile, centroids_PAV[tile] @ codebooks_GPWV[:, tile].mT


@torch.no_grad()
def add_to_rows(layer: CodebookLinear, amounts_M: Tensor, steps: int = 32) -> None:
    """Raise each row's sum of shifts by the least change of them: least squares by conjugate gradients."""
    geometry, count = layer.geometry, layer.scheme.weight_centroids
    residual_M = amounts_M.clone()
    residual_M[list(geometry.zero_rows)] = 0
    direction, last_power = torch.zeros_like(layer.shifts), amounts_M.new_ones(())
    for _ in range(steps):
        residual_MP = residual_M[:, None].expand_as(layer.indices)
        gradient = layer.live(codebook_sums(residual_MP, layer.indices, geometry, count))
        power = gradient.square().sum()
        direction, last_power = gradient + (power / last_power).nan_to_num(0, 0, 0) * direction, power
        effect_M = layer.row_sums(direction)
        length = ((residual_M @ effect_M) / effect_M.square().sum()).nan_to_num(0, 0, 0)
        layer.shifts += length * direction
        residual_M -= length * effect_M


@torch.no_grad()
def centre(layer: CodebookLinear, shares_PA: Tensor) -> Tensor:
    """Give every column a mean of zero over the inputs. Returns the mean output that each row then lacks."""
    mean_PV = torch.einsum("pa,pav->pv", shares_PA, layer.centroids)
    sums_M = layer.row_sums(layer.shifts + layer.codebooks @ (mean_PV - layer.centres)[..., None])
    layer.centres.copy_(mean_PV)
    layer.shifts.zero_()
    return sums_M * layer.row_scales()


@torch.no_grad()
def fit_shifts(layer: CodebookLinear, shares_PA: Tensor, means_M: Tensor) -> None:
    """For centred tables in units of one level: the shifts whose rounded tables give these mean outputs."""
    # A long move gives a skewed column room for its tail; a short one puts its busiest entries on levels.
    far = 2 ** (layer.scheme.table_bits - 5)
    moves = sorted({step / 4 for step in range(-8, 9)} | {far * step for step in range(-12, 13)}, key=abs)
    tiles = [
        torch.stack([_rounded(layer, tile, entries + move, shares_PA) for move in moves], dim=4)
        for tile, entries in entry_tiles(layer)
    ]
    G, P, W, _ = layer.shifts.shape
    moves_C = layer.shifts.new_tensor(moves)
    variances_PKC, means_PKC = torch.cat(tiles, dim=2).transpose(1, 2).flatten(2, 3)
    frozen_K = 1 - layer.live(torch.ones_like(layer.shifts))[:, 0].flatten()
    variances_PKC[:, :, 1:] += 1e30 * frozen_K[:, None]  # they keep the first move, which is none

    spans = enumerate(layer.geometry.group_spans)
    columns_PM = torch.cat([layer.indices[rows].long() + g * W for g, rows in spans]).T.contiguous()
    wanted_M = (means_M / layer.row_scales()).nan_to_num(0, 0, 0)
    wanted_M[list(layer.geometry.zero_rows)] = 0
    chosen_PK1 = _choose(variances_PKC, means_PKC + moves_C, columns_PM, wanted_M)
    layer.shifts.copy_(moves_C[chosen_PK1].view(P, G, W, 1).transpose(0, 1))


def _choose(variances_PKC: Tensor, means_PKC: Tensor, columns_PM: Tensor, wanted_M: Tensor) -> Tensor:
    """One of C choices for each of a slice's K columns, by coordinate descent on the rows' squared errors.

    That of a row is the variances of the columns that it reads, plus the square of their means' excess.
    """
    current_PK1 = means_PKC[..., :1].clone()
    chosen_PK1 = torch.zeros_like(current_PK1, dtype=torch.long)
    ones_PM = current_PK1.new_ones(columns_PM.shape)
    readers_PK = torch.zeros_like(current_PK1[..., 0]).scatter_add_(1, columns_PM, ones_PM)
    excess_M = current_PK1[..., 0].gather(1, columns_PM).sum(dim=0) - wanted_M
    for penalty in _BIAS_PENALTIES:
        for p, (columns_M, readers_K) in enumerate(zip(columns_PM, readers_PK.clamp(min=1), strict=True)):
            excess_K = torch.zeros_like(readers_K).index_add_(0, columns_M, excess_M) / readers_K
            changes_KC = means_PKC[p] - current_PK1[p]
            costs_KC = (changes_KC + excess_K[:, None]).square_().mul_(penalty).add_(variances_PKC[p])
            chosen_PK1[p] = costs_KC.argmin(dim=1, keepdim=True)
            change_K1 = changes_KC.gather(1, chosen_PK1[p])
            current_PK1[p] += change_K1
            excess_M += change_K1[:, 0].index_select(0, columns_M)
    return chosen_PK1


def _rounded(layer: CodebookLinear, tile: slice, entries_GPAW: Tensor, shares_PA: Tensor) -> Tensor:
    """The variance and the mean of each column's rounding error: [2, G, slices, W]."""
    offsets, shares_P1A = layer.offsets[tile, None, None], shares_PA[tile, None]
    errors = round_entries(entries_GPAW, offsets.new_ones(()), offsets, layer.scheme.table_bits)
    errors.sub_(offsets).sub_(entries_GPAW)
    means = shares_P1A @ errors
    return torch.stack([shares_P1A @ errors.square_() - means.square(), means])[..., 0, :]

"""The range of a projection's tables. The card has one scale for all its slices, so this choice matters."""

import torch
from torch import Tensor

from lutllm_train.layers.codebook import CodebookLinear, codebook_sums

_BINS_PER_OCTAVE, _OCTAVES = 32, 20
_TILE_SLICES = 64


def _entries(layer: CodebookLinear, slices: slice) -> Tensor:
    return torch.einsum("pav,gpwv->gpaw", layer.centroids[slices], layer.live_codebooks()[:, slices])


def _tiles(layer: CodebookLinear) -> list[slice]:
    return [slice(first, first + _TILE_SLICES) for first in range(0, layer.geometry.slices, _TILE_SLICES)]


def _extremes(layer: CodebookLinear) -> tuple[Tensor, Tensor]:
    ranges = torch.stack([torch.stack(list(_entries(layer, tile).aminmax())) for tile in _tiles(layer)])
    return ranges.min().clamp(max=0), ranges.max().clamp(min=1e-12)


def minmax_range(layer: CodebookLinear) -> tuple[Tensor, Tensor]:
    """The paper's rule: the step and the offset that just hold the smallest and the largest entry."""
    low, high = _extremes(layer)
    step = (high - low) / (2**layer.scheme.table_bits - 1)
    return step, (-low / step).round()


def searched_range(layer: CodebookLinear, usage_PA: Tensor) -> tuple[Tensor, Tensor]:
    """The step with the least squared error, each entry counting as often as it is read."""
    geometry, half = layer.geometry, 2 ** (layer.scheme.table_bits - 1)
    row_power = layer.scale.square().repeat_interleave(geometry.segment_rows)[:, None]
    readers_GPW = codebook_sums(
        row_power.expand(-1, geometry.slices), layer.indices, geometry, layer.scheme.weight_centroids
    )[..., 0]
    low, high = _extremes(layer)
    largest = torch.maximum(-low, high)

    # A histogram of the entries' sizes, on a log scale, lets every candidate be scored at once.
    bins = _BINS_PER_OCTAVE * _OCTAVES
    reads = largest.new_zeros(bins)
    for tile in _tiles(layer):
        octaves_below = (largest / _entries(layer, tile).abs()).log2()
        index = (octaves_below * _BINS_PER_OCTAVE).round().clamp(0, bins - 1).long()
        reads.index_add_(0, index.flatten(), (usage_PA[tile, :, None] * readers_GPW[:, tile, None]).flatten())
    sizes = largest * 2 ** (-torch.arange(bins, device=largest.device) / _BINS_PER_OCTAVE)
    steps = sizes[: bins // 2, None] / (half - 1)
    levels = sizes / steps
    rounding = torch.where(levels < 1.5, (levels - levels.round()).square(), 1 / 12)
    clipping = (levels - (half - 0.5)).clamp(min=0).square()
    errors = ((rounding + clipping) @ reads) * steps[:, 0].square()
    return steps[:, 0].gather(0, errors.argmin(keepdim=True, dim=0))[0], largest.new_full((), half)


@torch.no_grad()
def round_tables(layer: CodebookLinear, rule: str, usage_PA: Tensor) -> None:
    """Put the codebooks in units of one table level, and turn the rounding on."""
    step, offset = minmax_range(layer) if rule == "minmax" else searched_range(layer, usage_PA)
    layer.codebooks.div_(step)
    layer.scale.mul_(step)
    layer.offsets.fill_(offset)
    layer.rounded = True

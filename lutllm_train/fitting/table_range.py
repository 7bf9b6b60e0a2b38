"""The range of a projection's tables. The card has one scale for all its slices, so this choice matters."""

import torch
from torch import Tensor

from lutllm_train.fitting.shifts import centre, entry_tiles, fit_shifts
from lutllm_train.kernels.rounding import table_grid
from lutllm_train.layers.codebook import CodebookLinear

_BINS_PER_OCTAVE, _OCTAVES = 32, 20


def _extremes(layer: CodebookLinear) -> Tensor:
    ranges = torch.stack([torch.stack(list(entries.aminmax())) for _, entries in entry_tiles(layer)])
    return torch.stack([ranges.min(), ranges.max()])


def searched_range(layer: CodebookLinear, usage_PA: Tensor) -> tuple[Tensor, Tensor]:
    """The step with the least squared error, each entry counting as often as it is read."""
    half, readers_GPW = 2 ** (layer.scheme.table_bits - 1), layer.reader_power()[..., 0]
    largest = _extremes(layer).abs().max().clamp(min=1e-12)

    # A histogram of the entries' sizes, on a log scale, lets every candidate be scored at once.
    bins = _BINS_PER_OCTAVE * _OCTAVES
    reads = largest.new_zeros(bins)
    for tile, entries_GPAW in entry_tiles(layer):
        octaves_below = (largest / entries_GPAW.abs()).log2()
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
    shares_PA = usage_PA / usage_PA.sum(dim=1, keepdim=True).clamp(min=1e-30)
    means_M = centre(layer, shares_PA) if rule == "shifted" else None
    if rule == "minmax":  # the paper's
        step, offset = table_grid(_extremes(layer), layer.scheme.table_bits)
    else:
        step, offset = searched_range(layer, usage_PA)
    layer.codebooks.div_(step)
    layer.shifts.div_(step)
    layer.scale.mul_(step)
    layer.offsets.fill_(offset)
    layer.rounded = True
    if means_M is not None:
        fit_shifts(layer, shares_PA, means_M)

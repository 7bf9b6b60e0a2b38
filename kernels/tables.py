"""The 2D integer tables: building them, and the card's sums over them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lutllm_train.kernels.rounding import pack_nibbles, round_entries, unpack_nibbles


@torch.no_grad()
def build_tables(
    centroids_PAV: Tensor, codebooks_GPWV: Tensor, step: Tensor, offsets_P: Tensor, bits: int
) -> Tensor:
    left, right = centroids_PAV.float()[:, None, :, None], codebooks_GPWV.float().transpose(0, 1)[:, :, None]
    dots = left[..., 0] * right[..., 0]
    for channel in range(1, left.shape[-1]):
        dots = dots + left[..., channel] * right[..., channel]
    levels = round_entries(dots, step, offsets_P[:, None, None, None], bits).to(torch.uint8).contiguous()
    return pack_nibbles(levels) if bits == 4 else levels


def table_sums(
    codes_TP: Tensor,
    tables: Tensor,
    indices: Tensor,
    group_rows: Sequence[int],
    table_bits: int,
    index_bits: int,
) -> Tensor:
    tables = unpack_nibbles(tables) if table_bits == 4 else tables
    indices = unpack_nibbles(indices) if index_bits == 4 else indices
    sums = codes_TP.new_zeros(len(codes_TP), sum(group_rows), dtype=torch.int32)
    for p in range(len(tables)):
        table_AM = torch.cat([tables[p, g][:, indices[p, g, :n].long()] for g, n in enumerate(group_rows)], 1)
        sums += table_AM[codes_TP[:, p].long()]
    return sums

"""The one rule by which a table entry becomes an integer, and by which two small integers share a byte."""

import torch
from torch import Tensor


def round_entries(values: Tensor, step: Tensor, offset: Tensor, bits: int) -> Tensor:
    """Unsigned levels, as floats, with `values ~ step * (levels - offset)`. Halves go to the even level."""
    return (values / step + offset).round().clamp(0, 2**bits - 1)


def pack_nibbles(values: Tensor) -> Tensor:
    """Halve the last axis of uint8 values below 16: the even element takes the low nibble, as on the card."""
    return values[..., 0::2] | (values[..., 1::2] << 4)


def unpack_nibbles(packed: Tensor) -> Tensor:
    return torch.stack([packed & 15, packed >> 4], dim=-1).flatten(-2)

"""The one rule by which a table entry becomes an integer, and by which two small integers share a byte."""

import torch
from torch import Tensor


def round_entries(values: Tensor, step: Tensor, offset: Tensor, bits: int) -> Tensor:
    """Unsigned levels, as floats, with `values ~ step * (levels - offset)`. Halves go to the even level."""
    return (values / step + offset).round().clamp(0, 2**bits - 1)


def table_grid(range_2: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The step and the offset that put the levels on (low, high), widened to hold zero and make it a level.

    Most entries are near zero, so otherwise their errors would have one sign and add up over the slices.
    """
    low, high = range_2[0].float().clamp(max=0), range_2[1].float().clamp(min=0)
    step = (high - low) / low.new_full((), 2**bits - 1)  # a GPU divides by a plain number's reciprocal
    step = step.where(step > 0, 1)
    return step, (-low / step).round()


def pack_nibbles(values: Tensor) -> Tensor:
    """Halve the last axis of uint8 values below 16: the even element takes the low nibble, as on the card."""
    return values[..., 0::2] | (values[..., 1::2] << 4)


def unpack_nibbles(packed: Tensor) -> Tensor:
    return torch.stack([packed & 15, packed >> 4], dim=-1).flatten(-2)

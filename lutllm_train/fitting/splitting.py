"""Which feed-forward channels to copy, and which to drop to make room.

A few channels of `down` reach far beyond the others, and 4-bit tables must either clip them or round the rest
to nothing. Each of k copies needs a k-th of the range, and together they make a k-th of the error.
"""

import torch
from torch import Tensor

_MARGIN = 10.0  # a dropped channel loses all its worth, where the tables lose about a tenth of one's power
_MOST_COPIES = 16


def copies_for(power_C: Tensor, worth_C: Tensor) -> Tensor:
    """How many places each channel gets, none or more, with their total unchanged.

    `power` is what a channel adds to the output, and `worth` what losing it costs.
    """
    held_K = torch.arange(1, _MOST_COPIES, device=power_C.device)
    gains, takers = (
        ((power_C / power_C.sum())[:, None] / (held_K * (held_K + 1))).flatten().sort(descending=True)
    )
    losses, givers = (worth_C / worth_C.sum()).sort()
    # The best gain is set against the least loss, and so on for as long as that pays.
    trades = (gains[: len(losses)] > _MARGIN * losses).long()
    takers = takers[: len(losses)] // len(held_K)
    return torch.ones_like(trades).index_add_(0, takers, trades).index_add_(0, givers, -trades)

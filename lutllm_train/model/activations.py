"""The gate's non-linearity: the model's own, or the published kernel's approximation of it."""

from bisect import bisect_right
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

# slope * x + intercept between the breaks, each interval closed on the left.
SILU_BREAKS = (-8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0)
SILU_SLOPES = (0.0, -0.017316, -0.083231, -0.030536, 0.268941, 0.731059, 1.030536, 1.083231, 1.0)
SILU_INTERCEPTS = (0.0, -0.141207, -0.404867, -0.299477, 0.0, 0.0, -0.299477, -0.404867, 0.0)


# The breaks are whole numbers, so x's floor names its piece. That is several times faster than a search.
_FLOORS = range(int(SILU_BREAKS[0]) - 1, int(SILU_BREAKS[-1]) + 1)
_PIECES = [bisect_right(SILU_BREAKS, floor) for floor in _FLOORS]


def piecewise_silu(x: Tensor) -> Tensor:
    place = x.detach().clamp(_FLOORS[0], _FLOORS[-1]).nan_to_num_().floor_().sub_(_FLOORS[0]).int().flatten()
    slope, intercept = (
        x.new_tensor([values[piece] for piece in _PIECES]).index_select(0, place).view(x.shape)
        for values in (SILU_SLOPES, SILU_INTERCEPTS)
    )
    return slope * x + intercept


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": F.silu, "piecewise_silu": piecewise_silu}

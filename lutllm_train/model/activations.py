"""The gate's non-linearity: the model's own, or the published kernel's approximation of it."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

# slope * x + intercept between the breaks, each interval closed on the left.
SILU_BREAKS = (-8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0)
SILU_SLOPES = (0.0, -0.017316, -0.083231, -0.030536, 0.268941, 0.731059, 1.030536, 1.083231, 1.0)
SILU_INTERCEPTS = (0.0, -0.141207, -0.404867, -0.299477, 0.0, 0.0, -0.299477, -0.404867, 0.0)


def piecewise_silu(x: Tensor) -> Tensor:
    piece = torch.bucketize(x.detach().contiguous(), x.new_tensor(SILU_BREAKS), right=True, out_int32=True)
    return x.new_tensor(SILU_SLOPES)[piece] * x + x.new_tensor(SILU_INTERCEPTS)[piece]


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": F.silu, "piecewise_silu": piecewise_silu}

"""The published kernel's decode has no mask, so the queries carry one."""

from torch import Tensor

from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.model.config import LUTConfig


def lifted_zero(qkv: IntegerLinear, config: LUTConfig) -> Tensor:
    """`zero` with the query heads' a little lower, which lifts their spare dimensions above zero.

    The host masks a padding key by making it hugely negative there. Real keys are zero there. The other
    dimensions move by a few units in the last place of `zero`: enough to survive a fused multiply-add.
    """
    zero = qkv.scale * qkv.offsets.sum()
    queries = zero.view(config.num_key_value_heads, -1)[:, 2:]
    queries -= (queries.abs() * 2**-22).clamp(min=1e-12)
    return zero

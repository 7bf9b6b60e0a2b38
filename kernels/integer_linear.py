"""A whole projection on integer tables: search, sums and scales."""

from typing import Any

from torch import Tensor

from lutllm_train.kernels.backend import dispatched, unobserved
from lutllm_train.kernels.checks import check_shape
from lutllm_train.kernels.search import search
from lutllm_train.kernels.tables import Sizes, table_sums


def scale_sums(sums_TM: Tensor, scale_S: Tensor, zero_S: Tensor) -> Tensor:
    """`scale * sum - zero` in FP32, each step rounded by itself as on the card."""
    sums = sums_TM.float().unflatten(1, (len(scale_S), -1))
    return sums.mul_(scale_S[:, None]).sub_(zero_S[:, None]).flatten(1)


def integer_linear_reference(
    x_TD: Tensor,
    centroids_PAV: Tensor,
    tables: Tensor,
    indices: Tensor,
    scale_S: Tensor,
    zero_S: Tensor,
    group_rows: Sizes,
    metric: str,
    table_bits: int,
    index_bits: int,
) -> Tensor:
    check_shape("zero", zero_S, len(scale_S))
    codes_TP = search(x_TD, centroids_PAV, metric)
    return scale_sums(
        table_sums(codes_TP, tables, indices, group_rows, table_bits, index_bits), scale_S, zero_S
    )


_fused = dispatched(integer_linear_reference)


def integer_linear(x_TD: Tensor, *arguments: Any) -> Tensor:
    """FP32 [T, M]. The arguments are `integer_linear_reference`'s, and so is every bit of the result."""
    return (_fused if unobserved(x_TD) else integer_linear_reference)(x_TD, *arguments)

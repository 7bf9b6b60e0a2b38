"""A projection whose activations and weights both come from codebooks, and which can still train."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.centroids import centroid_sums, code_counts, gather_centroids
from lutllm_train.kernels.integer_linear import scale_sums
from lutllm_train.kernels.rounding import unpack_nibbles
from lutllm_train.kernels.search import search
from lutllm_train.kernels.tables import build_tables, table_sums
from lutllm_train.layers.integer import (
    TRAINING_TENSORS,
    IntegerLinear,
    pack_indices,
    unpack_indices,
    whole_slices,
)
from lutllm_train.layers.uncast import UncastModule
from lutllm_train.scheme import Geometry, Scheme

_CLIPPING_POWER = 4  # the more of a centroid's entries are clipped, the further out those lie, too


def decode_weight(
    indices_MP: Tensor, codebooks_GPWV: Tensor, geometry: Geometry, dtype: torch.dtype
) -> Tensor:
    """Each row's weight centroids side by side: [M, P * V]."""
    if len(set(geometry.group_rows)) == 1:  # side by side, the groups cost a GPU one launch
        indices_RK = indices_MP.unflatten(0, (geometry.groups, -1)).transpose(0, 1).flatten(1)
        weight_RK = gather_centroids(indices_RK, codebooks_GPWV.flatten(0, 1), dtype)
        return weight_RK.unflatten(1, (geometry.groups, -1)).transpose(0, 1).flatten(0, 1)
    groups = zip(indices_MP.split(list(geometry.group_rows)), codebooks_GPWV.unbind(), strict=True)
    return torch.cat([gather_centroids(indices, codebook, dtype) for indices, codebook in groups])


def codebook_sums(values_MD: Tensor, indices_MP: Tensor, geometry: Geometry, centroids: int) -> Tensor:
    """The adjoint of `decode_weight`: for each weight centroid, the sum of `values` over its rows."""
    sums = [centroid_sums(values_MD[rows], indices_MP[rows], centroids) for rows in geometry.group_spans]
    return torch.stack(sums)


class _KnownProduct(torch.autograd.Function):
    """`x @ weight.T` for their gradients, while the value is one that the tables gave.

    That value is proportional to the rows' scales, its errors included, so their gradient is exact.
    """

    @staticmethod
    def forward(ctx: Any, x_TD: Tensor, weight_MD: Tensor, scales_M: Tensor, value_TM: Tensor) -> Tensor:
        value_TM = value_TM.to(x_TD.dtype)
        ctx.save_for_backward(x_TD, weight_MD, scales_M, value_TM)
        return value_TM

    @staticmethod
    def backward(ctx: Any, grad_TM: Tensor) -> tuple[Tensor | None, ...]:
        x_TD, weight_MD, scales_M, value_TM = ctx.saved_tensors
        weight_grad = grad_TM.T @ x_TD if ctx.needs_input_grad[1] else None
        scales_grad = (grad_TM * value_TM).sum(dim=0, dtype=torch.float32) / scales_M
        return grad_TM @ weight_MD, weight_grad, scales_grad.where(scales_M != 0, 0), None


class StraightThrough(torch.autograd.Function):
    """The value of `quantized`, with its gradient sent to `original` as well."""

    @staticmethod
    def forward(ctx: Any, quantized: Tensor, original: Tensor) -> Tensor:
        return quantized.view_as(quantized)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, grad


class FloatTables(NamedTuple):
    """What a dense matmul needs to stand in for a layer's integer tables, as they are at one step."""

    centroids_PAV: Tensor
    constant_M: Tensor
    slopes_PAV: Tensor


class CodebookLinear(UncastModule):
    """Row `m` of the weight is `scale[segment] * codebooks[group, p, indices[m, p]]` over the slices `p`.

    A table entry is `(activation centroid - centres[p]) . weight centroid + shift`, with a shift for each
    weight centroid. So the inputs' mean takes none of the tables' range, and the shifts that a row reads add
    up to a bias that costs the card nothing.

    With `rounded` off the tables are exact. With it on, each entry is rounded to a whole number, and the
    output is that of `to_integer()`.

    In training mode, little gradient passes where the layer saturates: an input beyond its outermost
    centroids, or entries that are clipped. No step can lessen those errors, so they would push for ever.
    """

    centres: Tensor
    shifts: Tensor
    indices: Tensor
    offsets: Tensor

    def __init__(self, geometry: Geometry, scheme: Scheme, bias: bool = False) -> None:
        super().__init__()
        self.geometry, self.scheme, self.rounded = geometry, scheme, False
        self.in_features, self.out_features = geometry.in_features, geometry.out_features
        self.usage: Tensor | None = None  # [P, A]: if set, training adds each centroid's uses to it
        self.float_tables: FloatTables | None = None  # if set, training takes them for the rounded ones
        P, G, V = geometry.slices, geometry.groups, geometry.vector_length
        self.centroids = nn.Parameter(torch.zeros(P, scheme.activation_centroids, V, dtype=torch.float32))
        self.codebooks = nn.Parameter(torch.zeros(G, P, scheme.weight_centroids, V, dtype=torch.float32))
        self.scale = nn.Parameter(torch.ones(geometry.segments, dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(self.out_features, dtype=torch.float32)) if bias else None
        self.register_buffer("centres", torch.zeros(P, V, dtype=torch.float32))
        # Not trained: a row adds hundreds of them up, so a step that suits the codebooks wrecks its bias.
        self.register_buffer("shifts", torch.zeros(G, P, scheme.weight_centroids, 1, dtype=torch.float32))
        self.register_buffer("indices", torch.zeros(self.out_features, P, dtype=torch.uint8))
        self.register_buffer("offsets", torch.zeros(P, dtype=torch.float32))

    @classmethod
    def from_integer(cls, integer: IntegerLinear) -> "CodebookLinear":
        layer = cls(integer.geometry, integer.scheme, integer.bias is not None).to(integer.scale.device)
        state = integer.state_dict()
        filled = not integer.tables.is_meta and integer.tables.any()
        if filled and not any(state[name].any() for name in TRAINING_TENSORS):
            raise LutllmError(
                "These tables were read from an export, which holds no weight codebooks; "
                "start from the checkpoint that was exported."
            )
        state["indices"] = unpack_indices(integer.indices, integer.geometry, integer.scheme)
        layer.load_state_dict({name: state[name] for name in layer.state_dict()})
        layer.rounded = True
        return layer

    @torch.no_grad()
    def to_integer(self) -> IntegerLinear:
        layer = IntegerLinear(self.geometry, self.scheme, self.bias is not None).to(self.scale.device)
        packed = {
            "tables": self.tables(),
            "indices": pack_indices(self.indices, self.geometry, self.scheme),
            "zero": self.scale * self.offsets.sum(),
        }
        if self.scheme.vector_length == 1:  # in ascending order, so that a card can search by bisection
            packed["centroids"], order_PA1 = self.centroids.sort(dim=1, stable=True)
            packed["tables"] = packed["tables"].take_along_dim(order_PA1[:, None], dim=2)
        state = self.state_dict() | packed
        layer.load_state_dict({name: state[name] for name in layer.state_dict()})
        return layer

    def live(self, values_GPWV: Tensor) -> Tensor:
        """Codebooks or shifts with the geometry's zero centroids held at zero, whatever an optimiser does."""
        if not self.geometry.zero_code_groups:
            return values_GPWV
        keep = values_GPWV.new_ones(self.geometry.groups, 1, self.scheme.weight_centroids, 1)
        keep[list(self.geometry.zero_code_groups), :, -1] = 0
        return values_GPWV * keep

    def factors(self) -> tuple[Tensor, Tensor]:
        """[P, A, V + 1] and [G, P, W, V + 1], whose dot products are the table entries."""
        centred = nn.functional.pad(self.centroids - self.centres[:, None], (0, 1), value=1.0)
        return centred, self.live(torch.cat([self.codebooks, self.shifts], dim=3))

    def row_scales(self) -> Tensor:
        return self.scale.repeat_interleave(self.geometry.segment_rows)

    def reader_power(self) -> Tensor:
        """[G, P, W, 1]: the squared scales of the rows that read each weight centroid, summed."""
        power_MP = self.row_scales().square()[:, None].expand_as(self.indices)
        return codebook_sums(power_MP, self.indices, self.geometry, self.scheme.weight_centroids)

    def row_sums(self, values_GPW1: Tensor) -> Tensor:
        """For each row, the sum over slices of the value that its index picks."""
        return decode_weight(self.indices, self.live(values_GPW1), self.geometry, torch.float32).sum(dim=1)

    def constant(self) -> Tensor:
        """Each row's output at the centres, without the bias."""
        return self.row_scales() * self.row_sums(self.shifts)

    def decoded(self, dtype: torch.dtype) -> Tensor:
        """Each row's weight centroids side by side: [M, P * V]."""
        return decode_weight(self.indices, self.live(self.codebooks), self.geometry, dtype)

    def dense_weight(self, dtype: torch.dtype = torch.float32, scales_M: Tensor | None = None) -> Tensor:
        """The weight that the codebooks stand for: [M, P * V]."""
        return self.decoded(dtype) * (self.row_scales() if scales_M is None else scales_M).to(dtype)[:, None]

    def codes(self, x: Tensor) -> Tensor:
        return search(whole_slices(x.detach(), self.geometry), self.centroids.detach(), self.scheme.metric)

    @torch.no_grad()
    def tables(self) -> Tensor:
        step = self.offsets.new_ones(())  # the codebooks are kept in units of one table level
        return build_tables(*self.factors(), step, self.offsets, self.scheme.table_bits)

    def entries(self, tables: Tensor) -> Tensor:
        """One to a byte: [P, G, A, W]."""
        return unpack_nibbles(tables) if self.scheme.table_bits == 4 else tables

    def slopes(self, tables: Tensor) -> Tensor:
        """How freely each activation centroid's entries can still move: [P, A, V], from 0 to 1."""
        top, entries_PGAW = 2**self.scheme.table_bits - 1, self.entries(tables)
        free_PGAW = torch.minimum(entries_PGAW, top - entries_PGAW).clamp_(max=1)
        free_PA = free_PGAW.sum(dim=1, dtype=torch.int16).float().mean(dim=2) / self.geometry.groups
        return (free_PA**_CLIPPING_POWER)[..., None].expand_as(self.centroids).contiguous()

    @torch.no_grad()
    def _output_and_slopes(self, codes_TP: Tensor, weight_MD: Tensor) -> tuple[Tensor, Tensor | None]:
        """Only training has slopes, and only it takes the float tables."""
        if self.float_tables and self.training:
            centroids_PAV, constant_M, slopes_PAV = self.float_tables
            quantized_TD = gather_centroids(codes_TP, centroids_PAV, weight_MD.dtype)
            return nn.functional.linear(quantized_TD, weight_MD, constant_M.to(weight_MD.dtype)), slopes_PAV
        tables, indices = self.tables(), pack_indices(self.indices, self.geometry, self.scheme)
        bits = self.scheme.table_bits, self.scheme.index_bits
        sums_TM = table_sums(codes_TP, tables, indices, self.geometry.group_rows, *bits)
        output_TM = scale_sums(sums_TM, self.scale, self.scale * self.offsets.sum())
        return output_TM, self.slopes(tables) if self.training else None

    def forward(self, x: Tensor) -> Tensor:
        device = x.device.type
        autocast = device != "meta" and torch.is_autocast_enabled(device)
        dtype = torch.get_autocast_dtype(device) if autocast else x.dtype
        codes_TP = self.codes(x)
        if self.usage is not None and self.training:
            self.usage += code_counts(codes_TP, self.scheme.activation_centroids)
        quantized_TD = gather_centroids(codes_TP, self.centroids - self.centres[:, None], dtype)
        x_TD = whole_slices(x, self.geometry)
        if self.training:
            x_TD = x_TD.clamp(*(end.flatten().to(x.dtype) for end in self.centroids.detach().aminmax(dim=1)))
        quantized_TD = StraightThrough.apply(quantized_TD, x_TD)
        if self.rounded:
            scales_M = self.row_scales()
            weight_MD = self.dense_weight(dtype, scales_M.detach())
            value_TM, slopes_PAV = self._output_and_slopes(codes_TP, weight_MD)
            if slopes_PAV is not None:
                quantized_TD = quantized_TD * gather_centroids(codes_TP, slopes_PAV, dtype)
            y_TM = _KnownProduct.apply(quantized_TD, weight_MD, scales_M, value_TM)
        else:
            y_TM = quantized_TD @ self.dense_weight(dtype).T + self.constant().to(dtype)
        if self.bias is not None:
            y_TM = y_TM + self.bias.to(dtype)
        return y_TM.view(*x.shape[:-1], self.out_features)

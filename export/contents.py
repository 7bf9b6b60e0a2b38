"""A model's projection in the card's shapes, and back."""

import numpy as np
import torch

from lutllm_train.export.layout import Round
from lutllm_train.export.packing import CardProjection
from lutllm_train.kernels.rounding import pack_nibbles, unpack_nibbles
from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.placement import Placement


def to_card(layer: IntegerLinear, placement: Placement, round_: Round) -> CardProjection:
    """Spare slices add nothing. Spare rows come out zero in a spare group, and in one with a zero code."""
    scheme, geometry = layer.scheme, layer.geometry
    slices, groups = torch.from_numpy(placement.slices), placement.groups.tolist()

    centroids = torch.zeros(round_.slices, scheme.activation_centroids, 2)
    centroids[slices, :, : geometry.vector_length] = layer.centroids

    tables = torch.zeros(round_.slices, round_.groups, *layer.tables.shape[2:], dtype=torch.uint8)
    zero_entry = layer.offsets.to(torch.uint8) * (0x11 if scheme.table_bits == 4 else 1)
    for group in set(range(round_.groups)) - set(groups):
        tables[slices, group] = zero_entry[:, None, None]

    indices = torch.zeros(round_.slices, round_.groups, scheme.group_size // 2, dtype=torch.uint8)
    for own, (group, span) in enumerate(zip(groups, geometry.group_spans, strict=True)):
        tables[slices, group] = layer.tables[:, own]
        packed, places = layer.indices[:, own], torch.from_numpy(placement.rows[span] % scheme.group_size)
        if len(places) < scheme.group_size:
            spare_code = scheme.weight_centroids - 1 if own in geometry.zero_code_groups else 0
            spread = torch.full((len(slices), scheme.group_size), spare_code, dtype=torch.uint8)
            spread[:, places] = unpack_nibbles(packed)[:, : len(places)]
            packed = pack_nibbles(spread)
        indices[slices, group] = packed

    scale, zero = (np.pad(x.numpy(), (0, round_.segments - len(x))) for x in (layer.scale, layer.zero))
    return CardProjection(centroids.numpy(), tables.numpy(), indices.numpy(), scale, zero)


def from_card(projection: CardProjection, placement: Placement) -> dict[str, torch.Tensor]:
    """The buffers that an IntegerLinear computes with, for a card that has the model's own shapes."""
    slices = placement.geometry.slices
    arrays = {name: getattr(projection, name)[:slices] for name in ("centroids", "tables", "indices")}
    arrays |= {"scale": projection.scale, "zero": projection.zero}
    return {name: torch.from_numpy(array) for name, array in arrays.items()}

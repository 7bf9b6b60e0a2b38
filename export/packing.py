"""Arrays to the bytes of the card's ports, and back. Each function sits beside its inverse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lutllm_train.export.layout import LANES, PORTS, STATIC_PORTS, WORD_BYTES, Layout, Round, buffer_names

Buffers = dict[str, np.ndarray]
"""Flat uint8 arrays, by buffer name."""

FLOAT = np.dtype("<f4")
_WORD_FLOATS = WORD_BYTES // FLOAT.itemsize
_HALF_WORD = np.dtype((np.void, WORD_BYTES // 2))


@dataclass(frozen=True)
class CardProjection:
    """One round's contents in the card's own shapes, padding included."""

    centroids: np.ndarray
    """float32 [P, A, V]"""
    tables: np.ndarray
    """uint8 [P, G, A, W], or [P, G, A, W / 2] with 4-bit entries"""
    indices: np.ndarray
    """uint8 [P, G, group size / 2]"""
    scale: np.ndarray
    """float32 [S]"""
    zero: np.ndarray
    """float32 [S]"""


def to_port(port: str, wide: Sequence[np.ndarray], port_bits: int) -> Buffers:
    """Fresh buffers of the given width, from the contents of a port's 512-bit buffers."""
    names = buffer_names(port, port_bits)
    parts = [_bytes(array) for array in wide]
    if len(names) > len(parts):
        parts = [part.view(_HALF_WORD)[half::2] for part in parts for half in (0, 1)]
    return {name: part.copy().view(np.uint8) for name, part in zip(names, parts, strict=True)}


def from_port(port: str, buffers: Mapping[str, np.ndarray], port_bits: int) -> list[np.ndarray]:
    parts = [buffers[name] for name in buffer_names(port, port_bits)]
    if len(parts) == PORTS[port]:
        return parts
    halves = [part.view(_HALF_WORD) for part in parts]
    return [_bytes(np.stack(pair, axis=1)) for pair in zip(halves[0::2], halves[1::2], strict=True)]


def deal_words(values: np.ndarray) -> list[np.ndarray]:
    """Deal float32 values to two buffers, a word to each in turn."""
    words = values.astype(FLOAT, copy=False).reshape(-1, 2, _WORD_FLOATS)
    return [words[:, 0], words[:, 1]]


def gather_words(pair: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack([part.view(FLOAT).reshape(-1, _WORD_FLOATS) for part in pair], axis=1).reshape(-1)


def pack_layer(layout: Layout, projections: Mapping[str, CardProjection], port_bits: int) -> Buffers:
    """One layer's static buffers."""
    rounds = [_pack_round(round_, projections[round_.name]) for round_ in layout.rounds]
    buffers: Buffers = {}
    for port in STATIC_PORTS:
        buffers |= to_port(port, list(np.concatenate([packed[port] for packed in rounds], axis=1)), port_bits)
    return buffers


def unpack_layer(layout: Layout, buffers: Buffers, port_bits: int) -> dict[str, CardProjection]:
    wide = {port: from_port(port, buffers, port_bits) for port in STATIC_PORTS}
    projections = {}
    for round_ in layout.rounds:
        packed = {
            port: np.stack([part[layout.span(port, round_.name)] for part in parts])
            for port, parts in wide.items()
        }
        projections[round_.name] = _unpack_round(round_, packed, layout.scheme.activation_centroids)
    return projections


def _pack_round(round_: Round, projection: CardProjection) -> dict[str, np.ndarray]:
    """Each static port's bytes, as [buffers, bytes]."""
    steps = round_.steps
    # Within a block the groups take turns word by word, so that one word serves one group.
    tables = projection.tables.reshape(steps, LANES, round_.groups, -1, WORD_BYTES).transpose(1, 0, 3, 2, 4)
    indices = projection.indices.reshape(steps, LANES, -1).transpose(1, 0, 2)
    blocks = np.concatenate([tables.reshape(LANES, steps, -1), indices], axis=2)
    # A word holds the same centroid of eight slices.
    centroids = (
        projection.centroids.astype(FLOAT).reshape(steps, 2, LANES // 2, -1, 2).transpose(1, 0, 3, 2, 4)
    )
    return {
        "lut_weight_idx": blocks.reshape(LANES, -1),
        "centroid": _bytes(centroids).reshape(2, -1),
        "scale_zero": _bytes(np.stack([projection.scale, projection.zero], axis=1).astype(FLOAT))[None],
    }


def _unpack_round(round_: Round, packed: dict[str, np.ndarray], centroid_count: int) -> CardProjection:
    steps, slices, groups = round_.steps, round_.slices, round_.groups
    blocks = packed["lut_weight_idx"].reshape(LANES, steps, round_.block_words, WORD_BYTES)
    tables = blocks[:, :, : round_.table_words].reshape(LANES, steps, -1, groups, WORD_BYTES)
    indices = blocks[:, :, round_.table_words :]
    centroids = packed["centroid"].view(FLOAT).reshape(2, steps, centroid_count, LANES // 2, 2)
    scale, zero = packed["scale_zero"].view(FLOAT).reshape(-1, 2).T
    return CardProjection(
        centroids=centroids.transpose(1, 0, 3, 2, 4).copy().reshape(slices, centroid_count, 2),
        tables=tables.transpose(1, 0, 3, 2, 4).copy().reshape(slices, groups, centroid_count, -1),
        indices=indices.transpose(1, 0, 2, 3).copy().reshape(slices, groups, -1),
        scale=scale.copy(),
        zero=zero.copy(),
    )


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)

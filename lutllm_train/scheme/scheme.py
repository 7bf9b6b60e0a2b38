"""The quantisation scheme of a projection."""

from dataclasses import dataclass, replace
from typing import Literal

from lutllm_train.errors import LutllmError

METRICS = ("chebyshev", "l2", "l1")
PROJECTIONS = ("qkv", "o", "up_gate", "down")  # in the order that a block runs them
WRITERS = ("o", "down")  # these add to the residual stream, and no fixed rotation can reach their inputs


def hadamard_order(channels: int) -> int:
    """The largest power of two that divides them."""
    return channels & -channels


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The defaults are the paper's."""

    vector_length: int = 2
    """Channels in a slice (v)."""
    activation_centroids: int = 64
    """Centroids in a slice's activation codebook (c_a)."""
    weight_centroids: int = 16
    """Centroids in a weight codebook (c_w)."""
    group_size: int | Literal["all"] = 512
    """Output rows that share a weight codebook and a table (G), or all: one table a slice."""
    table_bits: int = 8
    """Bits in a table entry: 8 or 4."""
    metric: str = "chebyshev"
    """Distance of the centroid search: chebyshev (the card's), l2 or l1."""

    def __post_init__(self) -> None:
        limits = {
            "vector_length": (1, 16),
            "activation_centroids": (2, 256),  # a code is one byte
            "weight_centroids": (2, 256),
        } | ({} if self.group_size == "all" else {"group_size": (2, 2**20)})
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if not isinstance(value, int) or not low <= value <= high:
                others = ', or "all"' * (name == "group_size")
                raise LutllmError(f"{name} is {value!r}; use a whole number from {low} to {high}{others}.")
            if name in ("weight_centroids", "group_size") and value % 2:
                raise LutllmError(f"{name} is {value}; use an even number, as pairs share a byte.")
        if self.table_bits not in (8, 4):
            raise LutllmError(f"table_bits is {self.table_bits!r}; use 8 or 4.")
        if self.metric not in METRICS:
            raise LutllmError(f"metric is {self.metric!r}; use one of {', '.join(METRICS)}.")

    def __str__(self) -> str:
        sizes = f"v={self.vector_length} c_a={self.activation_centroids} c_w={self.weight_centroids}"
        metric = f", {self.metric} search" * (self.metric != METRICS[0])
        return f"{sizes} G={self.group_size}, {self.table_bits}-bit tables{metric}"

    @property
    def index_bits(self) -> int:
        """Bits that a weight index takes in a checkpoint and in the kernels: a nibble or a byte."""
        return 4 if self.weight_centroids <= 16 else 8

    @property
    def card_index_bits(self) -> int:
        """Bits that it takes in an export: as few as it needs."""
        return (self.weight_centroids - 1).bit_length()

    @property
    def scales_rows(self) -> bool:
        """Whether each row has a scale of its own, as it must to share a table with rows of any size."""
        return self.group_size == "all"

    def transforms_input(self, projection: str) -> bool:
        """Whether each token's input goes through a Hadamard transform, and gets a scale of its own."""
        return self.scales_rows and projection in WRITERS

    def clips_input(self, projection: str) -> bool:
        """Whether its rare, very large inputs meet the codebooks and tables as they are, and are clipped."""
        return projection in WRITERS and not self.transforms_input(projection)

    @property
    def is_papers(self) -> bool:
        """At either table width. The authors' kernel and export format 1 hold nothing else."""
        return self == replace(Scheme(), table_bits=self.table_bits)

    @property
    def has_layout(self) -> bool:
        """Whether an export can hold this scheme."""
        sizes_fit = (
            self.vector_length <= 2 and self.activation_centroids <= 64 and self.weight_centroids <= 16
        )
        return sizes_fit and self.metric == METRICS[0]

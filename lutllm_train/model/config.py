"""The configuration of a lookup model, as stored in a checkpoint's config.json."""

import math
from dataclasses import asdict
from typing import Any

from transformers import PreTrainedConfig

from lutllm_train.errors import LutllmError
from lutllm_train.model.activations import ACTIVATIONS
from lutllm_train.scheme import TARGETS, Geometry, Scheme

FORMAT_VERSION = 1

# What every projection of the model is.
FORMS = (
    "dense",  # nn.Linear
    "lut",  # LUTLinear: activation codebooks and float weights
    "rounded_lut",  # the same, with its 1D tables rounded to 8 bits
    "codebook",  # CodebookLinear: weight codebooks too, and float tables
    "integer",  # IntegerLinear: what the card runs
)


class LUTConfig(PreTrainedConfig):
    """A decoder of the Llama kind with fused projections. Names shared with transformers mean the same."""

    model_type = "lutllm"
    keys_to_ignore_at_inference = ["cache"]  # noqa: RUF012

    format_version: int = FORMAT_VERSION
    vocab_size: int = 151936
    hidden_size: int = 2048
    intermediate_size: int = 6144
    num_hidden_layers: int = 28
    num_attention_heads: int = 16
    num_key_value_heads: int = 8
    head_dim: int = 128
    max_position_embeddings: int = 40960
    rms_norm_eps: float = 1e-6
    rope_parameters: dict[str, Any] | None = None
    tie_word_embeddings: bool = False
    use_cache: bool = True
    pad_token_id: int | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None

    qk_norm: bool = False
    qkv_bias: bool = False
    o_bias: bool = False
    mlp_bias: bool = False
    activation: str = "silu"  # or the published kernel's "piecewise_silu"
    # Not called `sliding_window`, so that the cache keeps every position and can always be cropped.
    attention_windows: list[int | None] | None = None
    pinned_token_id: int | None = None
    head_transform: bool = False  # a hidden x hidden matrix between the last norm and the head

    target: str = "v80"
    kernel_shapes: dict[str, int] | None = None  # for target "published", if not the published kernel's own
    scheme: dict[str, Any] | None = None
    geometries: dict[str, dict[str, Any]] | None = None  # only those that differ from the plain one
    form: str = "dense"
    stages: list[str] | None = None
    source: str = ""

    def __post_init__(self, **kwargs: Any) -> None:
        if isinstance(self.format_version, int) and self.format_version > FORMAT_VERSION:
            raise LutllmError(
                f"This checkpoint has format version {self.format_version!r}, and this lutllm-train reads up "
                f"to {FORMAT_VERSION}; upgrade lutllm-train."
            )
        self._check_values()
        self.attention_windows = self.attention_windows or [None] * self.num_hidden_layers
        self.scheme = asdict(Scheme(**self.scheme or {}))
        self.geometries = self.geometries or {}
        self.stages = self.stages or []
        super().__post_init__(**kwargs)

    def _check_values(self) -> None:
        """Those that no tensor's shape would show to be wrong."""
        theta = (self.rope_parameters or {}).get("rope_theta", 1)
        sound = {
            "format_version": isinstance(self.format_version, int),
            "form": self.form in FORMS,
            "target": self.target in TARGETS,
            "activation": self.activation in tuple(ACTIVATIONS),
            "rms_norm_eps": isinstance(self.rms_norm_eps, int | float) and 0 <= self.rms_norm_eps < math.inf,
            "rope_parameters": isinstance(theta, int | float) and 0 < theta < math.inf,
        }
        if wrong := next((name for name in sound if not sound[name]), None):
            raise LutllmError(f"The model's {wrong} cannot be {getattr(self, wrong)!r}; restore config.json.")

    @property
    def lut_scheme(self) -> Scheme:
        return Scheme(**self.scheme or {})

    def geometry(self, projection: str) -> Geometry:
        if self.geometries and projection in self.geometries:
            return Geometry(**self.geometries[projection])
        hidden, ffn, scheme = self.hidden_size, self.intermediate_size, self.lut_scheme
        heads = self.num_attention_heads + 2 * self.num_key_value_heads
        return {
            "qkv": Geometry.plain(hidden, heads * self.head_dim, scheme, segments=heads),
            "o": Geometry.plain(self.num_attention_heads * self.head_dim, hidden, scheme),
            "up_gate": Geometry.plain(hidden, 2 * ffn, scheme, parts=2, segments=2),
            "down": Geometry.plain(ffn, hidden, scheme),
        }[projection]

    def has_bias(self, projection: str) -> bool:
        return {"qkv": self.qkv_bias, "o": self.o_bias}.get(projection, self.mlp_bias)

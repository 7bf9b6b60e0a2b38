"""The settings that several stages read. A stage's own are in its module, and `settings` has them all."""

from dataclasses import asdict, dataclass, field
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from lutllm_train.hardware.targets import TARGETS
from lutllm_train.scheme import DEFAULT_PRESET, PRESETS, SchemePlan, load_scheme
from lutllm_train.validation import Checked

# Upper limits, each far above any real run's. Past them a run could only hang or overflow.
SEQUENCE_TOKENS = 2**20
STREAMED_TOKENS = 10**11
ROUNDS = 10**6
LARGEST = 10**9  # of any other number


def setting(default: Any, help: str, **limits: Any) -> Any:
    """A field with its help, and any of `low`, `high`, `choices` and a `flag` other than the usual."""
    usual = {"high": LARGEST} if type(default) in (int, float) else {}
    return field(default=default, metadata={"help": help} | usual | limits)


@dataclass(frozen=True, kw_only=True)
class Data(Checked):
    source: str = setting("", "A file, a folder or a hub data set, name[:config][@split].", flag="data")
    column: str = setting("", "The column that holds the text, where that is not obvious.", flag="column")
    quoting: str = setting(
        "auto",
        "Whether quotes in a CSV or TSV file enclose cells, or are only text.",
        choices=("auto", "csv", "none"),
        flag="quoting",
    )
    shares: str = setting(
        "", "Shares of a folder's files, as web=0.5,code=0.2. Others divide the rest by size."
    )
    separator: str = setting(
        "auto",
        "What parts the texts that are fitted to; auto is a blank line where tables would clip a sink.",
        choices=("auto", "end-of-text", "blank-line"),
    )
    max_tokens: int = setting(
        4_000_000, "Read at most this many tokens, from all the files alike.", low=1, high=STREAMED_TOKENS
    )
    sampled_tokens: int = setting(
        0, "Tokens of text, and of chats if it can chat, that the model writes itself."
    )
    sampled_length: int = setting(128, "Tokens in each of those samples.", low=4, high=SEQUENCE_TOKENS)
    sampled_share: float = setting(0.3, "Their share of the batches when there is a source too.", high=1)
    repeat_share: float = setting(
        0.2, "Share of the tokens in sequences of repeated spans and random words, when distilling.", high=1
    )
    window: int = setting(256, "Tokens in an ordinary sequence.", low=4, high=SEQUENCE_TOKENS)
    long_window: int = setting(
        2048,
        "Tokens in a long sequence, and the limit for a chat or an example.",
        low=4,
        high=SEQUENCE_TOKENS,
    )
    long_share: float = setting(0.125, "Share of the text that comes in long sequences.", high=1)
    validation_tokens: int = setting(2048, "Tokens held out to score each stage.")


@dataclass(frozen=True, kw_only=True)
class Calibration(Checked):
    """For the stages that go layer by layer: kmeans, gptvq and fit."""

    tokens: int = setting(32_768, "Tokens from which Hessians are taken.", low=1)
    batch_tokens: int = setting(
        1024, "Tokens in a forward pass, and in a step of block-wise training.", low=1
    )
    kmeans_tokens: int = setting(16_384, "How many of them the activation codebooks are fitted to.", low=1)
    importance_tokens: int = setting(
        2048, "Tokens on which `fit` measures the rows' Fisher information; 0 weighs all alike."
    )
    correlate_rows: bool = setting(
        True, "Use the rows' whole Fisher matrix, so that correlated errors cancel."
    )
    embedding_rounds: int = setting(
        0,
        "Rounds over the vocabulary in which `fit` refits the embedding. A tied head then keeps its own.",
        high=ROUNDS,
    )
    refit_head: bool = setting(True, "End `fit` by refitting the matrix before the head, if there is one.")
    kmeans_iterations: int = setting(12, "Rounds of k-means for a codebook.", high=ROUNDS)
    tail_weight: float = setting(
        0.05,
        "How much points beyond the samples count in the codebooks of o and down, if tokens are not scaled.",
    )
    damping: float = setting(0.03, "GPTVQ's damping, as a share of the Hessian's mean diagonal.")
    ridge: float = setting(
        1.0, "Ridge penalty of a weight's refit: the damping added, times channels over tokens."
    )
    drift_ridge: float = setting(
        5.0, "Further ridge for o and down, times their target's noise over their output's power."
    )
    annealing: int = setting(
        32, "Rounds of annealing with which a weight codebook's k-means starts, unless v = 1.", high=ROUNDS
    )
    passes: int = setting(
        0, "Passes after GPTVQ's first, which choose its codebooks and indices again.", high=ROUNDS
    )
    admm_iterations: int = setting(
        64,
        "ADMM iterations on all codebooks and indices. Correlated rows and gated rounds need them.",
        high=ROUNDS,
    )
    gated_rounds: int = setting(
        8, "Gauss-Newton steps, during ADMM, on the product of up and gate.", high=ROUNDS
    )
    gated_tokens: int = setting(8192, "Tokens in each gated round.", low=1)
    table_range: str = setting(
        "shifted",
        "How tables get their range: from their extremes, by least error, or that with shifted columns.",
        choices=("minmax", "search", "shifted"),
    )
    memory_mb: int = setting(
        -1,
        "Activations beyond this many megabytes wait on disk; -1 is what a GPU has to spare, or 1,024.",
        low=-1,
    )

    def ridge_for(self, channels: int) -> float:
        """The damping of a refit from `channels` inputs, on all the calibration tokens."""
        return self.damping + self.ridge * channels / self.tokens

    def runs_gptvq(self, vector_length: int) -> bool:
        """At v = 1 its sweep is twice as long, and that time buys more as further iterations of ADMM."""
        return vector_length > 1 or not self.admm_iterations

    def admm_steps(self, vector_length: int) -> int:
        return self.admm_iterations if self.runs_gptvq(vector_length) else self.admm_iterations * 3 // 2


@dataclass(frozen=True, kw_only=True)
class Training(Checked):
    """A learning rate is the size of a step as a share of the root mean square of the tensor it moves."""

    tokens: int = setting(131_072, "Tokens to train on.", high=STREAMED_TOKENS)
    batch_tokens: int = setting(1024, "Tokens in an optimiser step, over all processes.", low=1)
    weight_rate: float = setting(1e-4, "Learning rate of weights, or of their codebooks.")
    gain_rate: float = setting(1.5e-3, "Learning rate of norms, scales, biases and the host's constants.")


@dataclass(frozen=True, kw_only=True)
class LookupTraining(Training):
    centroid_rate: float = setting(3e-4, "Learning rate of activation centroids.")


@dataclass(frozen=True, kw_only=True)
class BlockTraining(Checked):
    """Gradient steps on each layer that `fit` finishes, a calibration batch to a step."""

    tokens: int = setting(0, "Tokens to train each layer on.", high=STREAMED_TOKENS)
    weight_rate: float = setting(3e-3, "Learning rate of weight codebooks, as in tune.", high=1)
    gain_rate: float = setting(5e-3, "Learning rate of norms, scales and biases.", high=1)
    centroid_rate: float = setting(3e-3, "Learning rate of activation centroids.", high=1)


@dataclass(frozen=True, kw_only=True)
class Machine(Checked):
    """How the work is carried out. A run may be resumed with other values of these."""

    precision: str = setting(
        "auto", "The precision of matmuls; auto is bf16 where that is fast.", choices=("auto", "bf16", "fp32")
    )
    micro_tokens: int = setting(2048, "Most tokens in one forward pass; a long sequence is never cut.", low=1)
    gradient_checkpointing: bool = setting(False, "Recompute each layer's activations in the backward pass.")
    deterministic: bool = setting(False, "On a GPU, give the same bytes every time, at some cost in speed.")
    shard: bool = setting(False, "Divide float weights and their optimiser state between the processes.")
    save_seconds: float = setting(300.0, "Time between saves of a training stage's state.")
    keep_stages: bool = setting(True, "Keep every stage's checkpoint, in DIR/stages.")
    log_with: str = setting("none", "An accelerate tracker.", choices=("none", "tensorboard", "wandb"))


@dataclass(frozen=True, kw_only=True)
class SharedRecipe(Checked):
    """A `Recipe`, as code below the stages knows it."""

    stages: tuple[str, ...] = setting((), "The stages to run, in order. A flag has commas between them.")
    target: str = setting(
        "v80", "A V80 design built for the model, or the published kernel.", choices=tuple(TARGETS)
    )
    loss: str = setting(
        "distill",
        "KL to the original, the data's own labels, or their sum.",
        choices=("distill", "task", "both"),
    )
    seed: int = setting(0, "The seed of everything random.", high=2**31)
    scheme: SchemePlan = PRESETS[DEFAULT_PRESET]  # or a Scheme, a preset's name or a file
    data: Data = field(default_factory=Data)
    calibration: Calibration = field(default_factory=Calibration)
    machine: Machine = field(default_factory=Machine)

    if TYPE_CHECKING:  # the stages' own tables

        def __getattr__(self, table: str) -> Any: ...

    def __post_init__(self) -> None:
        object.__setattr__(self, "scheme", load_scheme(self.scheme))
        super().__post_init__()

    @property
    def pins(self) -> bool:
        return self.precondition.pin and "precondition" in self.stages

    def to_dict(self) -> dict[str, Any]:
        """With the keys of a recipe file."""
        return asdict(self) | {"scheme": self.scheme.to_dict()}

    def value(self, key: str) -> Any:
        """Of a key such as tune.tokens."""
        return attrgetter(key)(self)

"""What a run will need, from the shapes alone. docs/scale.md compares it with measured peaks."""

import shutil
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import torch
from rich.filesize import decimal

from lutllm_train.calibration.memory import assured_cache_bytes, working_bytes
from lutllm_train.calibration.sensitivity import BATCH_TOKENS, CORRELATED
from lutllm_train.errors import LutllmError
from lutllm_train.hardware.targets import TARGETS
from lutllm_train.model.config import LUTConfig
from lutllm_train.model.paging import pages
from lutllm_train.pipeline.stages import STAGES
from lutllm_train.precision import matmul_dtype
from lutllm_train.scheme import PROJECTIONS, Form, ProjectionSpec
from lutllm_train.settings import Recipe, Training
from lutllm_train.training.losses import chunk_logits

GPU_RUNTIME_BYTES = 1.0e9  # its context and workspaces
CPU_RUNTIME_BYTES = 0.75e9  # the interpreter and its libraries
FLOAT = 4
TOKENIZER_BYTES = 80  # of its files, for each token of the vocabulary


@dataclass(frozen=True)
class Need:
    stage: str
    tokens: int
    memory_bytes: float
    disk_bytes: float  # its checkpoint
    scratch_bytes: float  # on disk while it runs
    spilled_bytes: float  # those of them that are calibration activations


class Sizes:
    """Counts of elements in a model."""

    def __init__(self, config: LUTConfig, recipe: Recipe) -> None:
        self.config, layers = deepcopy(config), config.num_hidden_layers
        self.config.set_plan(recipe.scheme)
        self.specs = [self.config.spec(layer, name) for layer in range(layers) for name in PROJECTIONS]
        shapes = [config.geometry(name) for name in PROJECTIONS]
        self.weights = layers * config.layer_weights
        self.head = config.vocab_size * config.hidden_size
        self.host = self.head * (2 - config.tie_word_embeddings)
        self.original = self.weights + self.host
        self.centroids = sum(s.geometry.in_features * s.scheme.activation_centroids for s in self.specs)
        self.codebooks = sum(
            s.geometry.in_features * s.geometry.groups * s.scheme.weight_centroids for s in self.specs
        )
        self.correlations = layers * sum(config.geometry(name).out_features ** 2 for name in CORRELATED)
        self.widest = max(g.in_features for g in shapes)
        # What a layer keeps of one token for the backward pass: the projections' ends, and what lies between.
        ends = sum(g.in_features + g.out_features for g in shapes)
        self.layer_activations = ends + config.intermediate_size + 4 * config.hidden_size

    def model_bytes(self, form: Form, paged: bool = False) -> float:
        """A paged model has one layer in memory."""
        layers = sum(_projection_bytes(spec, form) for spec in self.specs)
        return FLOAT * self.host + layers / (self.config.num_hidden_layers if paged else 1)


def _projection_bytes(spec: ProjectionSpec, form: Form) -> float:
    geometry, scheme = spec.geometry, spec.scheme
    weights, tables = geometry.in_features * geometry.out_features, geometry.slices * geometry.groups
    if spec.in_float:
        return FLOAT * weights
    centroids = geometry.in_features * scheme.activation_centroids
    factors = FLOAT * (centroids + tables * scheme.weight_centroids * (geometry.vector_length + 1))
    table_bits = scheme.activation_centroids * scheme.weight_centroids * scheme.table_bits
    return {
        Form.DENSE: FLOAT * weights,
        Form.INTEGER: factors
        + tables * (table_bits + geometry.group_capacity(scheme) * scheme.index_bits) / 8,
        Form.CODEBOOK: factors + weights / geometry.vector_length,
    }.get(form, FLOAT * (weights + centroids))


def estimate(
    config: LUTConfig, recipe: Recipe, device: torch.device, processes: int = 1, sampled_rows: int = 0
) -> list[Need]:
    """For one process of `processes`. The first stage's memory covers loading, and sampling so many rows."""
    sizes, form, paged = Sizes(config, recipe), config.form, pages(config, device)
    needs: list[Need] = []
    width = matmul_dtype(recipe.machine.precision, device).itemsize
    logits = 5 * FLOAT * chunk_logits(device)

    def gradients(tokens: int) -> float:
        per_token = width * sizes.layer_activations + FLOAT * config.num_hidden_layers * config.hidden_size
        autocast_copies = (width < FLOAT) * (config.layer_weights + sizes.head)
        return logits + min(tokens, BATCH_TOKENS) * per_token + width * autocast_copies

    # These stay in the host's memory: the original's head, for scoring, and its 16-bit files while it loads.
    on_cpu = device.type == "cpu"
    constant = CPU_RUNTIME_BYTES if on_cpu else GPU_RUNTIME_BYTES
    constant += on_cpu * FLOAT * sizes.head * (recipe.data.validation_tokens > 0)
    files = on_cpu * 2 * sizes.original
    cached = 2 * config.num_hidden_layers * config.num_key_value_heads * config.head_dim
    sampling = on_cpu * width * cached * sampled_rows * recipe.data.sampled_length
    for name in recipe.stages:
        settings, tokens, working, scratch, spilled = getattr(recipe, name, None), 0, 0.0, 0.0, 0.0
        if isinstance(settings, Training) and settings.tokens:
            tokens, paged = settings.tokens, False
            trained, working = _training(sizes, recipe, name, settings, width, processes, files)
            working, scratch = working + logits, 6 * FLOAT * trained  # the state, and its successor
        elif name == "precondition":
            tokens = recipe.precondition.tokens
            readers = 4 * config.num_hidden_layers * config.hidden_size**2  # two matrices for each
            readers *= recipe.precondition.rotate and recipe.precondition.rotation_steps > 0
            working = FLOAT * readers + max(gradients(tokens), width * readers)
        elif name not in ("round", "reconstruct"):
            tokens = recipe.calibration.tokens
            tokens = min(tokens, recipe.calibration.kmeans_tokens) if name in ("kmeans", "tables") else tokens
            spilled, working = _walk(sizes, recipe, name, tokens, width, processes, device)
            if name == "fit" and recipe.calibration.embedding_rounds:
                working += FLOAT * sizes.head  # the embedding's gradient
                sizes.host = 2 * sizes.head  # from here on, it is not tied to the head
            if name == "fit" and recipe.calibration.importance_tokens:
                working = max(working, gradients(recipe.calibration.importance_tokens))
                working += FLOAT * sizes.correlations * recipe.calibration.correlate_rows
            scratch = spilled + sizes.model_bytes(STAGES[name].gives)
        paged &= name not in TARGETS[recipe.target].own_stages  # they give all layers new tensors
        starting = max(files, sampling) * (not needs)
        memory = constant + sizes.model_bytes(form, paged) + max(working, logits, starting)
        scratch += paged * sizes.model_bytes(form)
        form = STAGES[name].gives
        checkpoint = sizes.model_bytes(form) + TOKENIZER_BYTES * config.vocab_size
        needs.append(Need(name, tokens, memory, checkpoint, scratch, spilled))
    return needs


def _training(
    sizes: Sizes, recipe: Recipe, stage: str, settings: Training, width: int, processes: int, files: float
) -> tuple[float, float]:
    """The number of trained parameters, and the bytes needed beside the model."""
    config, machine, data = sizes.config, recipe.machine, recipe.data
    trained = sizes.centroids + (sizes.codebooks if stage == "tune" else 0)
    latent = sizes.weights * (stage == "tune" and recipe.tune.index_rate > 0)
    weights = sizes.weights * (stage != "tune" and settings.weight_rate > 0)
    state = FLOAT * (3 * trained + 4 * latent + 3 * weights / (processes if machine.shard else 1))
    teacher = width * sizes.original * (recipe.loss != "task")
    tokens = max(min(machine.micro_tokens, settings.batch_tokens), data.long_window * (data.long_share > 0))
    layers = config.num_hidden_layers
    kept_layers = 2 if machine.gradient_checkpointing else layers
    per_token = kept_layers * sizes.layer_activations * width + layers * config.hidden_size * FLOAT
    activations = tokens * per_token
    # A layer in `tune` decodes its weight and keeps it; under autocast the others keep a cast of theirs.
    cast = width * (width < FLOAT)
    copies = sizes.weights * kept_layers / layers * (FLOAT + width if stage == "tune" else cast)
    copies += cast * sizes.head
    return trained + latent + weights, state + teacher + max(activations + copies, files * (teacher > 0))


def _walk(
    sizes: Sizes, recipe: Recipe, stage: str, tokens: int, width: int, processes: int, device: torch.device
) -> tuple[float, float]:
    """The bytes of activations that go to disk, and the bytes needed beside the model."""
    settings, hidden = recipe.calibration, sizes.config.hidden_size
    per_token = (1 + (stage == "fit")) * (FLOAT * hidden + width * sizes.widest) + (FLOAT + width) * hidden
    activations = per_token * tokens / processes
    in_memory = min(activations, assured_cache_bytes(settings, device))
    working = working_bytes(sizes.config, settings, stage, width, processes)
    return (activations - in_memory) * processes, in_memory + working


def disk_bytes(needs: list[Need], recipe: Recipe) -> float:
    checkpoints = [need.disk_bytes for need in needs]
    kept = sum(checkpoints) if recipe.machine.keep_stages else sum(sorted(checkpoints)[-2:])
    corpus = 4 * recipe.data.max_tokens * bool(recipe.data.source)
    return kept + max(need.scratch_bytes for need in needs) + corpus


def check_disk(out: Path, needed_bytes: float) -> None:
    """What a resumed run has already written counts as room."""
    existing = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    written = sum(file.stat().st_size for file in out.rglob("*") if file.is_file())
    if (free := shutil.disk_usage(existing).free) + written < needed_bytes:
        raise LutllmError(
            f"The run needs about {decimal(int(needed_bytes))} in {out}, and {decimal(free)} are free; "
            "make room, lower --data-max-tokens, or use --no-keep-stages."
        )

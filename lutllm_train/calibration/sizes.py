"""The sizes from which a stage works out its memory, from the shapes alone."""

from copy import deepcopy

import torch

from lutllm_train.calibration.memory import FLOAT, assured_cache_bytes, working_bytes
from lutllm_train.calibration.sensitivity import BATCH_TOKENS, CORRELATED
from lutllm_train.model.config import LUTConfig
from lutllm_train.precision import matmul_dtype
from lutllm_train.scheme import Form, LookupSite
from lutllm_train.shared_settings import SharedRecipe
from lutllm_train.training.losses import chunk_logits


class Sizes:
    """Counts of elements in a model, and bytes in one process of `processes`."""

    def __init__(
        self, config: LUTConfig, recipe: SharedRecipe, device: torch.device, processes: int = 1
    ) -> None:
        self.config, self.recipe, self.device, self.processes = deepcopy(config), recipe, device, processes
        self.config.set_plan(recipe.scheme)
        self.sites = self.config.sites()
        self.weights = config.num_hidden_layers * config.layer_weights
        self.head = config.vocab_size * config.hidden_size
        self.host = self.head * (2 - config.tie_word_embeddings)
        self.original = self.weights + self.host
        own = [(s.spec.geometry, s.spec.scheme) for s in self.sites if not s.spec.scheme.is_resident]
        self.centroids = sum(g.in_features * scheme.activation_centroids for g, scheme in own)
        self.codebooks = sum(g.in_features * g.groups * scheme.weight_centroids for g, scheme in own)
        self.correlations = sum(s.spec.geometry.out_features**2 for s in self.sites if s.name in CORRELATED)
        # What a layer keeps of one token for the backward pass: the projections' ends, and what lies between.
        ends = sum(
            s.spec.geometry.in_features + s.spec.geometry.out_features for s in self.sites if s.layer == 0
        )
        self.layer_activations = ends + config.intermediate_size + 4 * config.hidden_size
        self.width = matmul_dtype(recipe.machine.precision, device).itemsize
        self.cast = self.width * (self.width < FLOAT)  # autocast's copy of a weight
        self.logits = 5 * FLOAT * chunk_logits(device)
        self.files = (device.type == "cpu") * 2 * self.original  # the original's, mapped while it loads

    def model_bytes(self, form: Form, paged: bool = False) -> float:
        """A paged model has one layer in memory."""
        return FLOAT * self.host + sum(_site_bytes(s, form) for s in self.sites if not (paged and s.layer))

    def gradients(self, tokens: int) -> float:
        """A backward pass to the projections' ends, a layer at a time."""
        config = self.config
        token = self.width * self.layer_activations + FLOAT * config.num_hidden_layers * config.hidden_size
        return (
            self.logits + min(tokens, BATCH_TOKENS) * token + self.cast * (config.layer_weights + self.head)
        )

    def walk(self, stage: str, tokens: int) -> tuple[float, float]:
        """A walk's memory, and the activations that all processes put on disk."""
        settings, hidden, width = self.recipe.calibration, self.config.hidden_size, self.width
        widest = max(site.spec.geometry.in_features for site in self.sites)
        streams = 1 + (stage == "fit")
        token = streams * (FLOAT * hidden + width * widest) + (FLOAT + width) * hidden
        activations = token * tokens / self.processes
        kept = min(activations, assured_cache_bytes(settings, self.device))
        working = working_bytes(self.config, settings, stage, width, self.processes)
        return kept + working, (activations - kept) * self.processes


def _site_bytes(site: LookupSite, form: Form) -> float:
    geometry, scheme, has_indices = (
        site.spec.geometry,
        site.spec.scheme,
        form in (Form.CODEBOOK, Form.INTEGER),
    )
    if scheme.is_resident and has_indices and not site.spec.in_float:
        indices = geometry.row_tiles * geometry.padded_channels * scheme.card_index_bits * 8
        return indices + 2 * FLOAT * (geometry.in_features + geometry.out_features)
    if scheme.is_resident or site.spec.in_float or form == Form.DENSE:
        return FLOAT * site.weights * (site.layer is not None)  # a float head is the host's
    centroids, tables = geometry.in_features * scheme.activation_centroids, geometry.slices * geometry.groups
    if not has_indices:
        return FLOAT * (site.weights + centroids)
    factors = FLOAT * (centroids + tables * scheme.weight_centroids * (geometry.vector_length + 1))
    if form == Form.CODEBOOK:
        return factors + site.weights / geometry.vector_length
    table_bits = scheme.activation_centroids * scheme.weight_centroids * scheme.table_bits
    return factors + tables * (table_bits + geometry.group_capacity(scheme) * scheme.index_bits) / 8

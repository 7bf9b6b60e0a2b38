"""The stages that take no gradient steps, and go through the model a projection at a time."""

from typing import Any

import torch
from torch import Tensor, nn

from lutllm_train.fitting.projection import Moments, quantize_weight
from lutllm_train.fitting.table_range import round_tables
from lutllm_train.kernels.centroids import code_counts
from lutllm_train.layers.activation_codebook import fit_centroids
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.model.block import empty_projection
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.training.job import Job
from lutllm_train.training.layerwise import Site, replace_projections


def kmeans(model: LUTForCausalLM, job: Job) -> None:
    """Stage 1's start: an activation codebook for every slice."""

    def replace(site: Site) -> nn.Module:
        layer = empty_projection(model.config, site.name, "lut").to(job.device)
        layer.load_state_dict(layer.state_dict() | site.layer.state_dict() | {"centroids": _centroids(site)})
        return layer

    replace_projections(model, job, "lut", replace)


def gptvq(model: LUTForCausalLM, job: Job) -> None:
    """Stage 4: weight codebooks, under the Hessian of the quantized inputs."""
    replace_projections(
        model, job, "codebook", lambda site: _quantize(site, _moments(site, with_targets=False))
    )


def tables(model: LUTForCausalLM, job: Job) -> None:
    """Stage 5: build the 2D tables and round them to integers."""
    settings = job.recipe.calibration

    def replace(site: Site) -> nn.Module:
        layer: Any = site.layer
        samples, weights = site.samples(settings.kmeans_tokens)
        round_tables(
            layer,
            settings.table_range,
            code_counts(layer.codes(samples[weights > 0]), layer.centroids.shape[1]),
        )
        return layer.to_integer()

    replace_projections(model, job, "integer", replace)


def fit(model: LUTForCausalLM, job: Job) -> None:
    """Stages 1, 4 and 5 in one walk, with each weight refitted to make up for all the errors before it."""

    def replace(site: Site) -> nn.Module:
        moments = _moments(site, with_targets=True)
        layer = _quantize(site, moments)
        round_tables(layer, job.recipe.calibration.table_range, moments.usage_PA)
        return layer.to_integer()

    replace_projections(model, job, "integer", replace, with_reference=True)


def _centroids(site: Site) -> Tensor:
    if isinstance(site.layer, LUTLinear):  # they have been trained
        return site.layer.centroids.detach()
    settings = site.job.recipe.calibration
    samples, weights = site.samples(settings.kmeans_tokens)
    scheme = site.block.config.lut_scheme.of(site.geometry)
    return fit_centroids(
        samples, scheme, iterations=settings.kmeans_iterations, seed=site.seed, weights_T=weights
    )


@torch.no_grad()
def _moments(site: Site, with_targets: bool) -> Moments:
    moments = Moments(_centroids(site), site.geometry, site.block.config.lut_scheme, with_targets)
    bias: Any = site.layer.bias
    for x, weights, targets in site.batches():
        wanted = None if not with_targets else targets() if bias is None else targets() - bias
        moments.add(x, weights, wanted, site.job.dtype)
    moments.pool(site.job.total)
    return moments


def _quantize(site: Site, moments: Moments) -> CodebookLinear:
    layer: Any = site.layer
    return quantize_weight(layer.weight, layer.bias, moments, site.job.recipe.calibration, site.seed)

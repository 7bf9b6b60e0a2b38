"""The walks for a resident table: one measures each projection's input, and the other fits its indices."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from lutllm_train.calibration.activations import CONVERTED, Activations
from lutllm_train.calibration.sensitivity import row_fisher
from lutllm_train.calibration.statistics import capped_weights
from lutllm_train.calibration.walk import Site, Walk, agreed
from lutllm_train.fitting.resident import InputMoments, fit_resident, refitted
from lutllm_train.job import Job
from lutllm_train.layers.normalised import input_gain
from lutllm_train.layers.resident import ResidentLinear
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.head import Head
from lutllm_train.precision import product
from lutllm_train.scheme import WRITERS, Form, Scheme


@torch.no_grad()
def measure_inputs(model: LUTForCausalLM, job: Job) -> None:
    """To the trainable form, whose weights are still in float."""
    with Walk(model, job, Form.LUT) as walk:
        for site in walk:
            sums_3D = torch.zeros(3, site.floats.in_features, device=job.device)
            for x_TD, weights_T in map(partial(_inputs, site), site.activations.indices):
                sums_3D += torch.stack([weights_T @ x_TD**power for power in range(3)])
            sums_3D = job.all_reduce(sums_3D)
            _, mean_D, square_D = sums_3D / sums_3D[0].clamp(min=1)
            gain_D = input_gain((square_D - mean_D.square()).clamp(min=0), site.floats.weight, site.seed)
            layer = site.block.empty_projection(site.name, Form.LUT).to(job.device)
            layer.load_state_dict(site.layer.state_dict() | {"mean": mean_D, "gain": gain_D})
            site.replace(layer)


@torch.no_grad()
def fit_model(model: LUTForCausalLM, job: Job) -> None:
    """To the integer form. Without `refit`, each fit sees the float model's inputs. The head comes last."""
    settings = job.recipe.calibration
    fisher = row_fisher(model, job, correlate=False) if settings.importance_tokens else {}

    def fitted(site: Site) -> ResidentLinear:
        moments = _moments(site)
        weight_MD, bias_M = (
            _corrected(site, moments) if settings.refit else (site.floats.weight, site.floats.bias)
        )
        importance_M = fisher[site.block.index, site.name].importance_M if fisher else None
        return fit_resident(weight_MD, bias_M, moments, site.spec.scheme, site.seed, importance_M)

    with Walk(model, job, Form.INTEGER, with_reference=settings.refit) as walk:
        if settings.refit:
            for site in walk:
                site.replace(fitted(site))
        else:
            for block in walk.blocks():
                layers = [(site, fitted(site)) for site in walk.sites(block) if not walk.has(block)]
                for site, layer in layers:  # only now that the activations have passed
                    site.replace(layer)
                (walk.load if walk.has(block) else walk.save)(block)
        if scheme := model.config.plan.head:
            _fit_head(model, scheme, walk.activations)


def _fit_head(model: LUTForCausalLM, scheme: Scheme, activations: Activations) -> None:
    weight_VH, job = model.lm_head.weight, activations.job
    batches = (
        (model.head_input(activations.hidden(CONVERTED, index)), activations.real(index).float())
        for index in activations.indices
    )
    moments = InputMoments(batches, weight_VH.shape[1], job.device, job.dtype, job.all_reduce)
    lookup = agreed(fit_resident(weight_VH, None, moments, scheme, job.recipe.seed), job)
    with torch.device("meta"):  # a new one, since resizing leaves a plain `nn.Linear`
        model.lm_head = Head(weight_VH.shape[1], len(weight_VH), lookup).eval()
    model.lm_head.weight = weight_VH


def _inputs(site: Site, index: int) -> tuple[Tensor, Tensor]:
    """With weights by which no massive token outweighs the rest."""
    x_TD, weights_T = site.activations.inputs(index, site.name)
    x_TD = x_TD.float()
    power_T = x_TD.square().sum(dim=1) * weights_T.clamp(max=1)
    return x_TD, weights_T * capped_weights(power_T.where(weights_T > 0, torch.nan))


def _moments(site: Site) -> InputMoments:
    layer, activations, job, writes = site.floats, site.activations, site.job, site.name in WRITERS
    targets = activations.with_reference * (layer.out_features if writes else layer.in_features)

    def batch(index: int) -> tuple[Tensor, Tensor]:
        x_TD, weights_T = _inputs(site, index)
        return torch.cat([x_TD, activations.targets(index, site.name)], 1) if targets else x_TD, weights_T

    batches = map(batch, activations.indices)
    return InputMoments(batches, layer.in_features, job.device, job.dtype, job.all_reduce, targets)


def _corrected(site: Site, moments: InputMoments) -> tuple[Tensor, Tensor]:
    """The weight and bias that make up for earlier errors. A reader's targets are the float model's inputs."""
    layer = site.floats
    if site.name in WRITERS:
        return refitted(layer.weight, moments)
    mixing_DD, shift_D = refitted(torch.eye(layer.in_features, device=site.job.device), moments)
    return product(layer.weight, mixing_DD), functional.linear(shift_D, layer.weight, layer.bias)

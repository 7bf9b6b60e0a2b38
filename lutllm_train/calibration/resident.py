"""The walks for a resident table: one measures each projection's input, and the other fits its indices."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from lutllm_train.calibration.activations import CONVERTED, Activations
from lutllm_train.calibration.sensitivity import RowFisher, row_fisher
from lutllm_train.calibration.statistics import capped_weights
from lutllm_train.calibration.walk import Site, Walk, agreed
from lutllm_train.fitting.resident import InputMoments, fit_resident, refitted
from lutllm_train.job import Job
from lutllm_train.layers.normalised import input_gain
from lutllm_train.layers.resident import ResidentLinear
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.head import Head
from lutllm_train.precision import product
from lutllm_train.scheme import RESCORED_ROWS, WRITERS, Form, Scheme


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
    """To the integer form, each weight refitted to make up for earlier errors. The head comes last."""
    fisher = row_fisher(model, job, correlate=False) if job.recipe.calibration.importance_tokens else {}
    with Walk(model, job, Form.INTEGER, with_reference=True) as walk:
        for site in walk:
            site.replace(_fitted(site, fisher.get((site.block.index, site.name))))
        if scheme := model.config.plan.head:
            _fit_head(model, scheme, walk.activations)


def _fit_head(model: LUTForCausalLM, scheme: Scheme, activations: Activations) -> None:
    weight_VH, job = model.lm_head.weight, activations.job
    batches = (
        (model.head_input(activations.hidden(CONVERTED, index)), activations.real(index).float())
        for index in activations.indices
    )
    moments = InputMoments(batches, weight_VH.shape[1], job.device, job.dtype, job.all_reduce)
    importance_V = _tail_importance(model, activations)
    lookup = agreed(fit_resident(weight_VH, None, moments, scheme, job.recipe.seed, importance_V), job)
    with torch.device("meta"):  # a new one, since resizing leaves a plain `nn.Linear`
        model.lm_head = Head(weight_VH.shape[1], len(weight_VH), lookup).eval()
    model.lm_head.weight = weight_VH


def _tail_importance(model: LUTForCausalLM, activations: Activations) -> Tensor:
    """An error in a row of the head costs as much as its probability, unless the host scores it again."""
    job, settings = activations.job, activations.job.recipe.calibration
    weight_VH = model.lm_head.weight.to(job.dtype)
    mass_V = torch.zeros(len(weight_VH), device=job.device)
    for index in activations.indices:
        if index * settings.batch_tokens < settings.importance_tokens:
            x_NH = model.head_input(activations.hidden(CONVERTED, index))[activations.real(index)]
            for x_TH in x_NH.to(job.dtype).split(128):
                chances_TV = (x_TH @ weight_VH.T).float().softmax(dim=1)
                likeliest = chances_TV.topk(min(RESCORED_ROWS, len(mass_V)), sorted=False).indices
                mass_V += chances_TV.scatter_(1, likeliest, 0).sum(dim=0)
    mass_V = job.all_reduce(mass_V)
    return (mass_V / mass_V.mean()).nan_to_num(1.0) + 0.3  # other text has other words


def _inputs(site: Site, index: int) -> tuple[Tensor, Tensor]:
    """With weights by which no massive token outweighs the rest."""
    x_TD, weights_T = site.activations.inputs(index, site.name)
    x_TD = x_TD.float()
    power_T = x_TD.square().sum(dim=1) * weights_T.clamp(max=1)
    return x_TD, weights_T * capped_weights(power_T.where(weights_T > 0, torch.nan))


def _fitted(site: Site, fisher: RowFisher | None) -> ResidentLinear:
    layer, activations, job, writes = site.floats, site.activations, site.job, site.name in WRITERS

    def batch(index: int) -> tuple[Tensor, Tensor]:
        x_TD, weights_T = _inputs(site, index)
        return torch.cat([x_TD, activations.targets(index, site.name)], 1), weights_T

    batches, targets = map(batch, activations.indices), layer.out_features if writes else layer.in_features
    moments = InputMoments(batches, layer.in_features, job.device, job.dtype, job.all_reduce, targets)
    if writes:
        weight_MD, bias_M = refitted(layer.weight, moments)
    else:  # the targets are the float model's inputs
        mixing_DD, shift_D = refitted(torch.eye(targets, device=job.device), moments)
        weight_MD = product(layer.weight, mixing_DD)
        bias_M = functional.linear(shift_D, layer.weight, layer.bias)
    importance_M = fisher.importance_M if fisher else None
    return fit_resident(weight_MD, bias_M, moments, site.spec.scheme, site.seed, importance_M, job.dtype)

"""Prepare and convert a model, or one layer, in memory. `lutllm convert` runs whole recipes."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import overload

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from lutllm_train.data.corpus import Corpus
from lutllm_train.data.tokens import Tokens
from lutllm_train.errors import LutllmError
from lutllm_train.fitting.moments import Moments
from lutllm_train.fitting.projection import quantize_weight
from lutllm_train.fitting.table_range import round_tables
from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.importer import import_model
from lutllm_train.pipeline.stages import STAGES
from lutllm_train.scheme import Geometry, Scheme
from lutllm_train.settings import Calibration, Data, Recipe
from lutllm_train.stages.pinning import token_to_pin
from lutllm_train.training.job import Job


@overload
def prepare(module: nn.Linear, samples: Tensor, scheme: Scheme | None = None) -> LUTLinear: ...
@overload
def prepare(module: PreTrainedModel, samples: Tensor, scheme: Scheme | None = None) -> LUTForCausalLM: ...
def prepare(module: nn.Module, samples: Tensor, scheme: Scheme | None = None) -> nn.Module:
    """A trainable copy of `module` that quantizes the inputs of its projections.

        model = prepare(AutoModelForCausalLM.from_pretrained(name), token_ids)
        ...  # train it like any other model, or do not
        save_checkpoint(convert(model, token_ids), tokenizer, "runs/mine")

    `samples` are inputs of an `nn.Linear`, or unpadded token ids [sequences, length] for a model, which is
    also preconditioned. Raises `LutllmError` for a model of an unsupported kind, or samples that do not fit.
    """
    scheme = scheme or Scheme()
    if isinstance(module, nn.Linear):
        return LUTLinear.from_linear(module, samples, scheme=scheme)
    if not isinstance(module, PreTrainedModel):
        raise LutllmError(
            f"Cannot prepare a {type(module).__name__}; give an nn.Linear or a causal language model."
        )
    model = import_model(module, scheme)
    _run(model, samples, ("precondition", "kmeans"))
    return model.requires_grad_()


@overload
def convert(module: LUTLinear, samples: Tensor) -> IntegerLinear: ...
@overload
def convert(module: LUTForCausalLM, samples: Tensor) -> LUTForCausalLM: ...
def convert(module: nn.Module, samples: Tensor) -> nn.Module:
    """A copy of what `prepare` gave, with weight codebooks and integer tables, as the card runs it."""
    if isinstance(module, LUTLinear):
        return _convert_layer(module, samples)
    if not isinstance(module, LUTForCausalLM) or module.config.form != "lut":
        raise LutllmError("`convert` takes what `prepare` returns; call that first.")
    model = deepcopy(module).eval()
    _run(model, samples, ("fit",))
    return model


@torch.no_grad()
def _convert_layer(layer: LUTLinear, samples: Tensor) -> IntegerLinear:
    if not samples.numel() or samples.shape[-1] != layer.in_features:
        raise LutllmError(
            f"The samples have shape {tuple(samples.shape)}; give [tokens, {layer.in_features}]."
        )
    geometry, settings = Geometry.plain(layer.in_features, layer.out_features, layer.scheme), Calibration()
    moments = Moments(layer.centroids.detach(), geometry, layer.scheme, target_width=0)
    for x_TD in samples.reshape(-1, layer.in_features).to(layer.centroids).split(4096):
        moments.add(x_TD, x_TD.new_ones(len(x_TD)), None, torch.float32)
    moments.finish()
    quantized = quantize_weight(layer.weight, layer.bias, moments, settings, seed=0)
    round_tables(quantized, settings.table_range, moments.usage_PA)
    return quantized.to_integer()


def _run(model: LUTForCausalLM, ids: Tensor, stages: tuple[str, ...]) -> None:
    model.requires_grad_(False)
    for stage in stages:
        with _job(model, ids, stage) as job:
            STAGES[stage].run(model, job)
        model.config.stages = [*(model.config.stages or ()), stage]


@contextmanager
def _job(model: LUTForCausalLM, ids: Tensor, stage: str) -> Iterator[Job]:
    vocabulary = model.config.vocab_size
    if (
        ids.ndim != 2
        or ids.is_floating_point()
        or not ids.numel()
        or ids.min() < 0
        or ids.max() >= vocabulary
    ):
        raise LutllmError(f"A model's samples are token ids below {vocabulary}, shaped [sequences, length].")
    length = ids.shape[1]
    data = Data(validation_tokens=0, long_window=max(length, 4))
    recipe = Recipe(scheme=model.config.lut_scheme, data=data, calibration=Calibration(tokens=ids.numel()))
    corpus = Corpus([Tokens.of_rows(ids.cpu().numpy())], [1.0], data)
    with TemporaryDirectory() as folder:
        first = token_to_pin(model.config)
        yield Job(
            recipe=recipe,
            corpus=corpus,
            device=model.device,
            stage=stage,
            progress=Path(folder),
            first_token=first,
        )

"""The walk that replaces projections in order, each seeing what those before it really produce."""

from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass

import torch
from accelerate.utils import broadcast
from torch import Tensor, nn
from tqdm import tqdm

from lutllm_train.calibration.activations import CONVERTED, REFERENCE, Activations
from lutllm_train.calibration.held_out import HeldOut
from lutllm_train.data.corpus import row_tokens
from lutllm_train.errors import LutllmError
from lutllm_train.files import read_tensors, write_tensors
from lutllm_train.job import Job
from lutllm_train.kernels.input_transform import hadamard, weighted_transformed
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.model.block import Block
from lutllm_train.model.causal_lm import Layer, LUTForCausalLM
from lutllm_train.model.paging import in_turn, is_paged, page_out
from lutllm_train.scheme import PROJECTIONS, Form, ProjectionSpec


@dataclass(frozen=True)
class Site:
    """One projection that is about to be replaced."""

    block: Block
    name: str
    activations: Activations
    job: Job

    @property
    def layer(self) -> nn.Module:
        return getattr(self.block, self.name)

    @property
    def spec(self) -> ProjectionSpec:
        return self.block.spec(self.name)

    @property
    def floats(self) -> nn.Linear | LUTLinear:
        """The projection, which still has its float weight."""
        assert isinstance(self.layer, nn.Linear | LUTLinear)
        return self.layer

    def weight(self) -> Tensor:
        """The float weight, for inputs as the search will see them."""
        layer = self.floats
        is_plain = self.transforms_input and not isinstance(layer, LUTLinear)
        return hadamard(layer.weight) if is_plain else layer.weight

    @property
    def seed(self) -> int:
        layer_seed = self.job.recipe.seed * 1000 + self.block.index
        return layer_seed * len(PROJECTIONS) + PROJECTIONS.index(self.name)

    @property
    def transforms_input(self) -> bool:
        return self.spec.scheme.transforms_input(self.name)

    def batch(self, index: int) -> tuple[Tensor, Tensor, Tensor | float]:
        """Inputs as the search will see them, how much each counts, and what they were divided by."""
        x_TD, weights_T = self.activations.inputs(index, self.name)
        return weighted_transformed(x_TD, weights_T) if self.transforms_input else (x_TD, weights_T, 1.0)

    def samples(self, tokens: int) -> tuple[Tensor, Tensor]:
        """About `tokens` inputs and their weights, the same however many processes share the batches."""
        inputs, weights = [], []
        for index, rows in enumerate(self.activations.plan):
            if tokens <= 0:
                break
            tokens -= row_tokens(rows)
            x = torch.zeros(0, self.spec.geometry.in_features, dtype=self.job.dtype, device=self.job.device)
            weight = x[:, 0].float()
            if index in self.activations.indices:
                x, weight, _ = self.batch(index)
            if self.job.processes > 1:  # only one process has this batch: the others add zeros
                length = int(self.job.all_reduce(torch.tensor(len(x), device=x.device)))
                x, weight = (
                    self.job.all_reduce(part if len(part) else part.new_zeros(length, *part.shape[1:]))
                    for part in (x, weight)
                )
            inputs.append(x)
            weights.append(weight)
        return torch.cat(inputs), torch.cat(weights)

    def replace(self, layer: nn.Module) -> None:
        setattr(self.block, self.name, agreed(layer, self.job))


def agreed(layer: Layer, job: Job) -> Layer:
    """Every process does the same fit, so none waits long; this removes any difference in rounding."""
    if job.processes > 1:
        broadcast(list(layer.state_dict().values()))
    return layer.eval().requires_grad_(False)


class Walk:
    """Gives a model `form`, in a `with` block. Each finished layer is saved, and a later walk restores it."""

    def __init__(self, model: LUTForCausalLM, job: Job, form: Form, with_reference: bool = False) -> None:
        self.model, self.job, self.form = model, job, form
        self.activations = Activations(model, job, with_reference)
        self._paths = [job.progress / f"layer_{block.index}.safetensors" for block in model.blocks]
        saved = torch.tensor([path.exists() and job.is_main for path in self._paths])
        self._saved = job.all_reduce(saved.int().to(job.device)).tolist()
        self._site: Site | None = None

    def __enter__(self) -> "Walk":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.activations.close()
        if isinstance(error, LutllmError) and self._site:
            where = f"{self.job.stage} stopped at layer {self._site.block.index}, {self._site.name}"
            raise LutllmError(f"{where}, with the layers before it kept: {error}") from error
        if error is None:
            self.model.config.form = self.form

    def __iter__(self) -> Iterator[Site]:
        """Every projection that is left, for a stage that does nothing between layers."""
        for block in self.blocks():
            if not self.restore(block):
                yield from self.sites(block)
                self.save(block)

    def blocks(self) -> Iterator[Block]:
        job = self.job
        held_out = HeldOut(self.model, job) if job.is_main and job.corpus.validation else None
        for block in tqdm(self.model.blocks, job.stage, unit="layer", disable=not job.is_main):
            self.activations.enter(block)
            with held_out.around(block) if held_out else nullcontext():
                yield block
            if is_paged(block):
                page_out(block, job.progress)

    def sites(self, block: Block) -> Iterator[Site]:
        for name in PROJECTIONS:
            self._advance_reference(block, name)
            if not block.spec(name).in_float:
                self._site = Site(block, name, self.activations, self.job)
                yield self._site
                self._site = None
            self.activations.advance(CONVERTED, block, name)

    def save(self, block: Block) -> None:
        if self.job.is_main:
            write_tensors(self._paths[block.index], block.state_dict())

    def restore(self, block: Block) -> bool:
        """If an earlier walk finished the block, it is loaded and passed through."""
        if not self._saved[block.index]:
            return False
        for name in PROJECTIONS:
            self._advance_reference(block, name)
        for name in PROJECTIONS:
            setattr(block, name, block.empty_projection(name, self.form).to(self.job.device))
        block.eval().requires_grad_(False).load_state_dict(read_tensors(self._paths[block.index]))
        self.activations.run_again(block)
        return True

    def _advance_reference(self, block: Block, name: str) -> None:
        if self.activations.with_reference:
            self.activations.advance(REFERENCE, block, name)


def visit_blocks(model: LUTForCausalLM, job: Job, tokens: int) -> Iterator[tuple[Block, Activations]]:
    """Each block, with about `tokens` inputs of its qkv. Later blocks see what the caller made of it."""
    with closing(Activations(model, job.calibrating_on(tokens), with_reference=False)) as activations:
        blocks = tqdm(model.blocks, job.stage, unit="layer", leave=False, disable=not job.is_main)
        for block in in_turn(blocks):
            activations.enter(block)
            yield block, activations
            for name in PROJECTIONS:
                activations.advance(CONVERTED, block, name)

"""Test vectors for a host's float steps: a few tokens on their way through every layer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

from lutllm_train.export.format.manifest import FloatSteps
from lutllm_train.kernels.integer_linear import scale_sums
from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.model.attention import Positions
from lutllm_train.model.block import Block
from lutllm_train.model.config import LUTConfig
from lutllm_train.scheme import PROJECTIONS

TOKENS = 8


def float_steps(config: LUTConfig) -> FloatSteps:
    rotary = LlamaRotaryEmbedding(config)  # type: ignore[arg-type]
    return FloatSteps(
        rms_norm_eps=config.rms_norm_eps,
        activation=config.activation,
        qk_norm=config.qk_norm,
        attention_windows=tuple(config.attention_windows or ()),
        rope_parameters=config.rope_parameters or {},
        rope_frequencies=tuple(rotary.get_buffer("inv_freq").tolist()),
        rope_scale=float(rotary.attention_scaling),
    )


@contextmanager
def traced(block: Block, record: Callable[[dict[str, Tensor], Positions], None]) -> Iterator[None]:
    """After each call, `record` gets the block's input and output, and each projection's.

    A projection's outputs are the card's, without a bias. Those of qkv have the pinned token as a last row.
    """
    trace: dict[str, Tensor] = {}
    names = {getattr(block, name): name for name in PROJECTIONS}

    def after_projection(layer: IntegerLinear, arguments: tuple[Tensor], _: Tensor) -> None:
        indices = layer.codes(arguments[0])
        sums = layer.sums(indices)
        outputs = scale_sums(sums, layer.scale, layer.zero)
        parts = {"inputs": arguments[0].clone(), "indices": indices, "sums": sums, "outputs": outputs}
        trace.update({f"{names[layer]}.{part}": tensor for part, tensor in parts.items()})

    def before_block(_: nn.Module, arguments: tuple[Tensor, Positions]) -> tuple[Tensor, Positions]:
        return arguments[0], replace(arguments[1], pinned=None)

    def after_block(_: nn.Module, arguments: tuple[Tensor, Positions], output: Tensor) -> None:
        record(trace | {"input": arguments[0].clone(), "output": output.clone()}, arguments[1])

    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(layer.register_forward_hook(after_projection))
        hooks.enter_context(block.register_forward_pre_hook(before_block))
        hooks.enter_context(block.register_forward_hook(after_block))
        yield


class Vectors:
    """Takes the layers in order, and collects the tensors of vectors.safetensors."""

    def __init__(self, config: LUTConfig, embedding_VH: Tensor) -> None:
        ids = [token for token in range(config.vocab_size) if token != config.pinned_token_id]
        tokens = torch.tensor([ids[(2 * i + 1) * len(ids) // (2 * TOKENS)] for i in range(TOKENS)])
        self.tensors = {"tokens": tokens.int()}
        self._hidden = embedding_VH[tokens].float()
        rotary = LlamaRotaryEmbedding(config)  # type: ignore[arg-type]
        self._positions = Positions.of(
            rotary, torch.arange(TOKENS)[None], 1, config.pinned_token_id is not None
        )

    @torch.no_grad()
    def add(self, block: Block) -> None:
        def record(trace: dict[str, Tensor], _: Positions) -> None:
            kept = (
                name for name in trace if not name.endswith((".indices", ".sums"))
            )  # the probes test those
            self.tensors |= {f"layers.{block.index}.trace.{name}": trace[name] for name in kept}

        with traced(block, record):
            self._hidden = block(self._hidden, self._positions)

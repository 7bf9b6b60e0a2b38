"""Stage 0: changes of basis that leave the float model's function alone and suit it to codebooks and tables."""

from typing import Any

import torch
from torch import Tensor, nn

from lutllm_train.model.block import Block
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.stages.pinning import pin_token
from lutllm_train.training.job import Job

PAIRING_TOKENS = 2048


@torch.no_grad()
def precondition(model: LUTForCausalLM, job: Job) -> None:
    settings = job.recipe.precondition
    if settings.pin and job.first_token is not None:
        pin_token(model, job.first_token)
    fold_norms(model)
    if settings.rotate:
        rotate(model, job.recipe.seed)
    if settings.equalise:
        for block in model.blocks:
            equalise(block)
    if settings.pair:
        for block, power in zip(model.blocks, _channel_power(model, job), strict=True):
            pair_channels(block, power)


def _mix_rows(layer: Any, change: Any) -> None:
    """Apply a function of [rows, anything] to the weight and the bias alike."""
    layer.weight.copy_(change(layer.weight))
    if layer.bias is not None:
        layer.bias.copy_(change(layer.bias[:, None])[:, 0])


@torch.no_grad()
def fold_norms(model: LUTForCausalLM) -> None:
    """Move each norm's weight into what follows it. A head may be tied, so it gets a matrix of its own."""
    if model.head_transform is None:
        model.head_transform = nn.Linear(*[model.config.hidden_size] * 2, bias=False, device=model.device)
        nn.init.eye_(model.head_transform.weight)
        model.config.head_transform = True
    pairs: list[tuple[Any, Any]] = [(model.norm, model.head_transform)]
    for block in model.blocks:
        pairs += [(block.attention_norm, block.qkv), (block.mlp_norm, block.up_gate)]
    for norm, layer in pairs:
        layer.weight.mul_(norm.weight)
        norm.weight.fill_(1)


def random_rotation(size: int, generator: torch.Generator, device: torch.device) -> Tensor:
    return (
        torch.linalg.qr(torch.randn(size, size, generator=generator, dtype=torch.float64))[0]
        .float()
        .to(device)
    )


@torch.no_grad()
def rotate(model: LUTForCausalLM, seed: int) -> None:
    """Spread the few outlier channels of the residual stream, and of each value head, over all of them.

    A norm without a weight commutes with a rotation, so `fold_norms` must come first.
    """
    generator = torch.Generator().manual_seed(seed)
    rotate_stream(model, random_rotation(model.config.hidden_size, generator, model.device))
    for block in model.blocks:
        rotation = random_rotation(model.config.head_dim, generator, model.device)
        transform_values(block, rotation.expand(model.config.num_key_value_heads, -1, -1))


@torch.no_grad()
def rotate_stream(model: LUTForCausalLM, rotation: Tensor) -> None:
    """The residual stream `h` becomes `h @ rotation`."""
    assert model.head_transform is not None
    readers: list[Any] = [
        model.embed_tokens.weight,
        model.lm_head.weight,
        model.head_transform.weight,
        model.pinned_output,
    ]
    for block in model.blocks:
        readers += [block.qkv.weight, block.up_gate.weight, block.pinned]
        for writer in (block.o, block.down):
            _mix_rows(writer, lambda rows: rotation.T @ rows)
    _mix_rows(model.head_transform, lambda rows: rotation.T @ rows)
    for tensor in dict.fromkeys(readers):  # a tied head turns once
        if tensor is not None:
            for rows in tensor.view(-1, len(rotation)).split(8192):
                rows.copy_(rows @ rotation)


@torch.no_grad()
def transform_values(block: Block, transform_Kdd: Tensor) -> None:
    """Each KV head's value `v` becomes `transform @ v`, and `o` undoes that."""
    heads, size = len(transform_Kdd), block.config.head_dim

    def change(rows: Tensor) -> Tensor:
        by_head = rows.unflatten(0, (heads, -1))
        return torch.cat([transform_Kdd @ by_head[:, :size], by_head[:, size:]], dim=1).flatten(0, 1)

    _mix_rows(block.qkv, change)
    weight: Any = block.o.weight
    inverse = torch.linalg.inv(transform_Kdd.double()).float()
    weight.copy_(
        torch.einsum("mkqd,kde->mkqe", weight.view(len(weight), heads, -1, size), inverse).flatten(1)
    )


@torch.no_grad()
def equalise(block: Block) -> None:
    """Give every row of `up` the same length; `down`'s columns take the difference."""
    up_gate: Any = block.up_gate
    length = up_gate.weight.chunk(2)[0].norm(dim=1)
    factor = torch.where(length > 0, length.mean() / length, 1)
    _mix_rows(up_gate, lambda rows: rows * torch.cat([factor, torch.ones_like(factor)])[:, None])
    block.down.weight.div_(factor)  # type: ignore[operator]


@torch.no_grad()
def pair_channels(block: Block, power: Tensor) -> None:
    """Put the strongest feed-forward channel in a slice with the weakest, and so on inwards.

    A codebook then spends its centroids on the channel that needs them, and all tables span much the same range.
    """
    ranked = power.argsort(descending=True, stable=True)
    order = torch.stack([ranked, ranked.flip(0)], dim=1).flatten()[: len(ranked)]
    _mix_rows(block.up_gate, lambda rows: rows[torch.cat([order, order + len(order)])])
    weight: Any = block.down.weight
    weight.copy_(weight[:, order])


def _channel_power(model: LUTForCausalLM, job: Job) -> Tensor:
    """What each feed-forward channel adds to the residual stream: [layers, intermediate_size]."""
    power = torch.zeros(len(model.blocks), model.config.intermediate_size, device=job.device)
    for rows in job.share(job.plan(PAIRING_TOKENS, job.recipe.machine.micro_tokens)):
        batch = job.batch(rows, model)

        def recorder(total: Tensor, real: Tensor = batch.real) -> Any:
            def record(layer: Any, inputs: tuple[Tensor]) -> None:
                total.add_(
                    real.flatten().float() @ inputs[0].float().square() * layer.weight.square().sum(dim=0)
                )

            return record

        hooks = [block.down.register_forward_pre_hook(recorder(power[block.index])) for block in model.blocks]
        model.features(model.embed_tokens(batch.ids))
        for hook in hooks:
            hook.remove()
    return job.total(power)

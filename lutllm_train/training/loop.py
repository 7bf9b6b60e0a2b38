"""The gradient loop that every training stage uses."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Protocol

import torch
from torch import Tensor, nn
from tqdm import tqdm

from lutllm_train.data.corpus import Batch, Row, row_tokens
from lutllm_train.errors import LutllmError
from lutllm_train.files import read_tensors, write_tensors
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.given_up import clear_given_up
from lutllm_train.settings import Training
from lutllm_train.training.job import Job
from lutllm_train.training.losses import NO_LABEL, head_inputs, head_loss, next_labels

logger = logging.getLogger(__name__)

WARMUP_SHARE = 0.03
BAD_STEPS_ALLOWED = 3  # in a row


class Upkeep(Protocol):
    """Work between steps that is not a gradient step."""

    state: dict[str, Tensor]
    """Tensors, the same in every process, that a resumed run needs."""

    def __call__(self, progress: float, tokens: int) -> dict[str, float]:
        """Runs after a step on `tokens` tokens, at `progress` from 0 to 1. Returns figures to log."""


class Objective(nn.Module):
    """The model and its loss as one module, which is what DDP wraps."""

    def __init__(self, model: LUTForCausalLM, job: Job, penalty: Callable[[], Tensor] | None) -> None:
        super().__init__()
        self.model, self.job, self.penalty = model, job, penalty
        self.head = model.lm_head.weight.detach().to(job.dtype)

    def forward(self, batch: Batch, token_weight: float, label_weight: float) -> Tensor:
        loss, labels, teacher = self.job.recipe.loss, next_labels(batch), None
        scored = labels != NO_LABEL if loss == "task" else batch.real
        if loss != "task":
            assert self.job.teacher
            original = self.job.teacher(self.model.config.pinned_token_id)
            with torch.no_grad():
                teacher = head_inputs(original, batch.ids)[scored], original.lm_head.weight
        with self.job.autocast():
            inputs = head_inputs(self.model, batch.ids)[scored]
        weights = {
            "kl_weight": token_weight * (loss != "task"),
            "label_weight": label_weight * (loss != "distill"),
        }
        total = head_loss(inputs, self.head, labels[scored], teacher, **weights)
        return total + token_weight * batch.real.sum() * self.penalty() if self.penalty else total


def schedule(step: int, steps: int) -> float:
    """A short rise, then a straight line to zero."""
    return min((step + 1) / math.ceil(WARMUP_SHARE * steps), 1 - step / steps)


def relative_adam(rates: dict[nn.Parameter, float]) -> torch.optim.Adam:
    """Tensors here differ in size by orders of magnitude, so each one's rate is scaled to its own."""
    groups = []
    for parameter, rate in rates.items():
        size = float(parameter.detach().square().mean().sqrt()) or 1.0
        groups.append({"params": [parameter], "peak": rate * size, "size": size, "eps": 1e-10 / size})
    return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)


def train(
    model: LUTForCausalLM,
    job: Job,
    settings: Training,
    rates: dict[nn.Parameter, float],
    *,
    penalty: Callable[[], Tensor] | None = None,
    upkeep: Sequence[Upkeep] = (),
) -> None:
    """Train the parameters that have a rate, resuming from the job's saved state if there is one.

    `penalty` is called after each forward pass, and what it returns is added to the loss.
    """
    rates = {parameter: rate for parameter, rate in rates.items() if rate}
    steps = _steps(job, settings)
    if not steps or not rates:
        return
    assert job.accelerator
    for parameter in model.parameters():
        parameter.requires_grad_(parameter in rates)
    if job.recipe.machine.gradient_checkpointing:
        model.activation_checkpointing_enable({"use_reentrant": False})
    optimizer = relative_adam(rates)
    state = _State(model, optimizer, upkeep, job)
    first = state.load()
    objective = job.accelerator.prepare_model(Objective(model.train(), job, penalty))

    saved_at, bad_steps = time.monotonic(), 0
    bar = tqdm(
        range(first, len(steps)), job.stage, len(steps), initial=first, disable=not job.is_main, unit="step"
    )
    for step in bar:
        loss = _accumulate(objective, model, job, steps[step])
        gradient = torch.nn.utils.get_total_norm([p.grad for p in rates if p.grad is not None])
        figures = {"loss": float(loss)}
        if math.isfinite(figures["loss"]) and gradient.isfinite():
            for group in optimizer.param_groups:
                group["lr"] = group["peak"] * schedule(step, len(steps))
            optimizer.step()
            clear_given_up(model)
            bad_steps = 0
            for chore in upkeep:
                figures |= chore(step / len(steps), sum(map(row_tokens, steps[step])))
        else:
            bad_steps += 1
            _report_bad_step(model, job, step, bad_steps)
        optimizer.zero_grad()
        bar.set_postfix_str(f"loss {figures['loss']:.3f}", refresh=False)
        job.accelerator.log({f"{job.stage}/{name}": value for name, value in figures.items()}, step=step)
        due = job.total(loss.new_tensor(time.monotonic() - saved_at >= job.recipe.machine.save_seconds))
        if due and not bad_steps:
            state.save(step + 1)
            saved_at = time.monotonic()
    model.activation_checkpointing_disable()
    model.eval().requires_grad_(False)
    job.accelerator.free_memory()


def _steps(job: Job, settings: Training) -> list[list[list[Row]]]:
    """Each step's micro-batches: a whole number of them for every process."""
    processes = job.processes
    count = processes * math.ceil(settings.batch_tokens / job.recipe.machine.micro_tokens / processes)
    plan = job.plan(settings.tokens, settings.batch_tokens // count)
    return [[plan[(first + i) % len(plan)] for i in range(count)] for first in range(0, len(plan), count)]


def _accumulate(objective: nn.Module, model: LUTForCausalLM, job: Job, step: list[list[Row]]) -> Tensor:
    """Leave the gradient of the step's mean loss in the parameters, and return that loss."""
    batches = [job.batch(rows, model) for rows in job.share(step)]
    counts = [torch.stack([batch.real.sum(), (next_labels(batch) != NO_LABEL).sum()]) for batch in batches]
    tokens, labels = job.total(torch.stack(counts).sum(dim=0)).clamp(min=1).tolist()
    losses = []
    assert job.accelerator
    for batch in batches:
        with nullcontext() if batch is batches[-1] else job.accelerator.no_sync(objective):
            loss = objective(batch, 1 / tokens, 1 / labels)
            (loss * job.processes).backward()  # DDP averages
        losses.append(loss.detach())
    return job.total(torch.stack(losses).sum())


def _report_bad_step(model: LUTForCausalLM, job: Job, step: int, in_a_row: int) -> None:
    """A bad gradient flows backwards, so the last tensor that has one is nearest to its source."""
    named = list(model.named_parameters())
    bad = [name for name, p in named if not p.isfinite().all()]
    bad = bad or [name for name, p in reversed(named) if p.grad is not None and not p.grad.isfinite().all()]
    cause = f"{job.stage}, step {step}: the loss or its gradient is not finite, at {bad[0] if bad else 'the head'}"
    if in_a_row >= BAD_STEPS_ALLOWED:
        raise LutllmError(f"{cause}. Finished stages are kept; lower the rates, or try --precision fp32.")
    logger.warning("%s. The step is skipped.", cause)


class _State:
    """What changes in training, in one safetensors file."""

    def __init__(
        self, model: LUTForCausalLM, optimizer: torch.optim.Adam, upkeep: Sequence[Upkeep], job: Job
    ) -> None:
        self.job, self.path = job, job.progress / "training.safetensors"
        self.tensors: dict[str, Tensor] = {
            name: value for chore in upkeep for name, value in chore.state.items()
        }
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                moments = {"exp_avg": torch.zeros_like(parameter), "exp_avg_sq": torch.zeros_like(parameter)}
                optimizer.state[parameter] = moments | {"step": parameter.new_zeros((), dtype=torch.float32)}
                self.tensors[name] = parameter.detach()
                self.tensors |= {
                    f"{name}/{kind}": value for kind, value in optimizer.state[parameter].items()
                }

    def load(self) -> int:
        if not self.path.exists():
            return 0
        saved = read_tensors(self.path)
        for name, tensor in self.tensors.items():
            tensor.copy_(saved[name])
        return int(saved["step"])

    def save(self, step: int) -> None:
        if self.job.is_main:
            write_tensors(self.path, self.tensors | {"step": torch.tensor(step)})

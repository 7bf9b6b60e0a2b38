"""Each stage on one random layer, and what that says of the whole model's hours and memory."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
import torch

from lutllm_train.hardware.shapes import PUBLISHED_SHAPES
from lutllm_train.model.config import LUTConfig
from lutllm_train.pipeline.estimate import GPU_RUNTIME_BYTES, estimate
from lutllm_train.pipeline.forecast import forecast
from lutllm_train.pipeline.inputs import Inputs
from lutllm_train.pipeline.recipes import changed
from lutllm_train.pipeline.speeds import Speeds
from lutllm_train.pipeline.stages import STAGES
from lutllm_train.pipeline.stand_in import Alone, one_layer, random_job, random_model
from lutllm_train.pipeline.timing import now
from lutllm_train.scheme import Form
from lutllm_train.selftest.conversion import quietly
from lutllm_train.settings import Recipe, Training

QWEN3_1P7B: dict[str, Any] = {
    **asdict(PUBLISHED_SHAPES),
    "vocab_size": 151_936,
    "num_hidden_layers": 28,
    "max_position_embeddings": 40_960,
    "rope_parameters": {"rope_type": "default", "rope_theta": 1e6},
    "tie_word_embeddings": True,
}
_BRIEF_SECONDS = 15  # a stage that is over sooner may have spent most of that compiling


@dataclass(frozen=True)
class Rehearsed:
    """One stage on one layer."""

    tokens: int
    seconds: float
    memory_gb: float
    time_factor: float  # over the forecast for the same work
    more_memory_gb: float  # than the estimate for it


@contextmanager
def _peak_bytes(device: torch.device) -> Iterator[list[float]]:
    """The list's largest, once the block has ended."""
    seen: list[float] = []
    gc.collect()
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
        yield seen
        seen.append(GPU_RUNTIME_BYTES + torch.cuda.max_memory_reserved(device))
        return
    process, ended = psutil.Process(), threading.Event()

    def watch() -> None:
        while not seen or not ended.wait(0.02):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        ended.set()
        watcher.join()


def _shortened(recipe: Recipe, stage: str, changes: dict[str, Any]) -> Recipe:
    """The stage alone: two steps, or as many tokens as its largest tensors hold."""
    most = {"tokens": min(recipe.calibration.tokens, recipe.calibration.kmeans_tokens), "embedding_rounds": 1}
    brief = {
        "stages": [stage],
        "data": {"validation_tokens": 0, "sampled_tokens": 0},
        "precondition": {"tokens": 4096, "rotation_steps": 50},
        "calibration": most | {"importance_tokens": 4096, "memory_mb": 8192},
    }
    if isinstance(settings := getattr(recipe, stage, None), Training):
        brief[stage] = {"tokens": 2 * settings.batch_tokens}
    return changed(recipe, brief, changes)


def _run(config: LUTConfig, recipe: Recipe, form: Form, device: torch.device) -> tuple[float, float]:
    """Seconds and bytes."""
    (stage,) = recipe.stages
    with _peak_bytes(device) as seen, TemporaryDirectory() as folder, quietly():
        model = random_model(config, form, device)
        job, start = random_job(config, recipe, stage, device, Path(folder), Alone()), now(device)
        STAGES[stage].run(model, job)
        took = now(device) - start
    return took, max(seen)


def rehearse(inputs: Inputs, stage: str, speeds: Speeds, width: int, changes: dict[str, Any]) -> Rehearsed:
    """A layer that is not of the model's own `width` says nothing of the forecast, or of the estimate."""
    whole, stages, device = inputs.config, inputs.recipe.stages, speeds.device
    before, recipe = stages[: stages.index(stage)], _shortened(inputs.recipe, stage, changes)
    form = STAGES[before[-1]].gives if before else whole.form
    words = whole.vocab_size * width**2 // whole.hidden_size**2
    config = one_layer(whole, width, words, pinned="precondition" in before)
    took, peak = _run(config, recipe, form, device)
    if width == whole.hidden_size and took < _BRIEF_SECONDS:
        took, peak = _run(config, recipe, form, device)
    config.form = form
    (need,) = estimate(config, recipe, device)
    measured = Rehearsed(need.tokens, took, peak / 1e9, 1.0, 0.0)
    if width != whole.hidden_size:
        return measured
    measured = replace(measured, more_memory_gb=max(0.0, peak - need.memory_bytes) / 1e9)
    if isinstance(getattr(recipe, stage, None), Training):  # its forecast is from whole steps already
        return measured
    expected = forecast(replace(inputs, config=config, recipe=recipe), speeds).stages[stage]
    return replace(measured, time_factor=took / expected)


def projected(inputs: Inputs, speeds: Speeds, layers: dict[str, Rehearsed], processes: int) -> dict[str, Any]:
    """The forecast and the estimate, each corrected by how far it was out on one layer."""
    times = forecast(inputs, speeds, processes)
    stages = {
        need.stage: {
            "hours": times.stages[need.stage] * layers[need.stage].time_factor / 3600,
            "memory_gb": need.memory_bytes / 1e9 + layers[need.stage].more_memory_gb,
        }
        for need in estimate(inputs.config, inputs.recipe, speeds.device, processes)
    }
    hours = times.other / 3600 + sum(stage["hours"] for stage in stages.values())
    return {
        "hours": hours,
        "memory_gb": max(stage["memory_gb"] for stage in stages.values()),
        "stages": stages,
    }


def tune_over_dense(inputs: Inputs, speeds: Speeds) -> float:
    """A step of the whole model, over one that distils into float weights."""
    tune, layers = inputs.recipe.tune, inputs.config.num_hidden_layers
    dense = Training(tokens=tune.tokens, batch_tokens=tune.batch_tokens)
    ours, theirs = speeds.training("tune", tune), speeds.training("finetune", dense)
    return (layers * ours + speeds.head()) / (layers * theirs + speeds.head())

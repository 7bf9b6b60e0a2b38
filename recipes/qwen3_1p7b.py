"""Convert Qwen3-1.7B to table lookups, export it, and report its latency on a V80.

    accelerate launch recipes/qwen3_1p7b.py [--recipe best|paper|quick] [the options of `lutllm convert`]

`best` trains on 120M tokens of FineWeb-Edu, streamed from the hub, and `paper` on 200M. Each is meant to
take about 10 A100 hours: see docs/scale.md for the estimate. None of this has run on a GPU yet.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from lutllm_train.cli.convert import convert, convert_options
from lutllm_train.cli.main import run
from lutllm_train.recipes.small import PAPER_STAGES
from lutllm_train.settings import (
    Calibration,
    Data,
    Machine,
    Precondition,
    Recipe,
    StraightThroughTraining,
    TableTraining,
    Training,
)

M = 1_000_000
STEP_TOKENS = 32_768

BEST = Recipe(
    stages=("precondition", "kmeans", "centroids", "joint", "fit", "tune"),
    data=Data(
        source="HuggingFaceFW/fineweb-edu:sample-10BT",
        max_tokens=120 * M,
        sampled_tokens=4 * M,  # FineWeb has no chats, so the model writes some
        sampled_length=512,
        sampled_share=0.1,
        window=512,
        long_window=4096,
        long_share=0.25,
        validation_tokens=16_384,
    ),
    precondition=Precondition(tokens=65_536, rotation_steps=2000),
    calibration=Calibration(
        tokens=524_288,
        kmeans_tokens=131_072,  # the rare large activations decide the outer centroids
        kmeans_iterations=16,
        importance_tokens=65_536,
        damping=0.03,
        embedding_rounds=32,
        admm_iterations=200,
        gated_rounds=12,
        gated_tokens=65_536,
        memory_mb=8192,
    ),
    drop_qk_norm=Training(tokens=50 * M, batch_tokens=STEP_TOKENS),
    centroids=StraightThroughTraining(
        tokens=4 * M, batch_tokens=STEP_TOKENS, weight_rate=0.0, gain_rate=0.0, reconstruction=1.0
    ),
    joint=StraightThroughTraining(tokens=36 * M, batch_tokens=STEP_TOKENS),
    # What bias the straight-through gradient has left adds up over 2,400 steps, so these rates are low.
    tune=TableTraining(tokens=80 * M, batch_tokens=STEP_TOKENS, weight_rate=3e-4, gain_rate=5e-5),
    machine=Machine(micro_tokens=4096, gradient_checkpointing=True, save_seconds=1800.0),
)

PAPER = replace(
    BEST,
    stages=PAPER_STAGES,
    data=replace(BEST.data, max_tokens=200 * M, sampled_tokens=0),
    calibration=replace(BEST.calibration, table_range="minmax", annealing=0, passes=1, admm_iterations=0),
    centroids=replace(BEST.centroids, tokens=20 * M),
    joint=replace(BEST.joint, tokens=180 * M, reconstruction=1.0),
)

QUICK = replace(
    BEST,
    stages=("precondition", "fit"),
    data=replace(BEST.data, max_tokens=4 * M, sampled_tokens=131_072, sampled_share=0.25),
)

RECIPES = {"quick": QUICK, "paper": PAPER, "best": BEST}


@convert_options(default_recipe="best")
@click.command(help=__doc__)
@click.option("--model", default="Qwen/Qwen3-1.7B", show_default=True)
@click.option("--out", default="runs/qwen3-1.7b", show_default=True, type=click.Path(path_type=Path))
def command(model: str, out: Path, recipe: str, start: str | None, **settings: Any) -> None:
    if convert(model, out, RECIPES[recipe], start, settings):
        from lutllm_train.recipes.deploy import deploy

        deploy(out)


if __name__ == "__main__":
    run(command)

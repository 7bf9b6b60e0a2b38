"""Recipes for a 135M model on two CPU cores: `quick` for 15 minutes, the others for 2 hours."""

from dataclasses import replace

from lutllm_train.settings import (
    Calibration,
    Data,
    Precondition,
    Recipe,
    StraightThroughTraining,
    TableTraining,
    Training,
)

PAPER_STAGES = ("kmeans", "centroids", "joint", "round", "reconstruct", "gptvq", "tables")

QUICK = Recipe(
    stages=("precondition", "fit"),
    data=Data(sampled_tokens=6144, validation_tokens=1024),
    precondition=Precondition(tokens=2048, rotation_steps=200),
    calibration=Calibration(
        tokens=18_432,
        kmeans_tokens=18_432,
        kmeans_iterations=6,
        damping=0.03,
        annealing=0,
        admm_iterations=32,
        gated_rounds=4,
        gated_tokens=4096,
    ),
    drop_qk_norm=Training(tokens=8192),
)

# bf16 instructions leave time for twice the tokens.
QUICK_BF16 = replace(
    QUICK,
    data=replace(QUICK.data, sampled_tokens=12_288),
    precondition=replace(QUICK.precondition, tokens=4096),
    calibration=replace(
        QUICK.calibration, tokens=36_864, kmeans_tokens=36_864, importance_tokens=4096, gated_tokens=8192
    ),
    drop_qk_norm=Training(tokens=16_384),
)

BEST = Recipe(
    stages=("precondition", "fit", "tune"),
    data=Data(sampled_tokens=122_880, validation_tokens=4096),
    precondition=Precondition(tokens=18_432, rotation_steps=400),
    calibration=Calibration(
        tokens=98_304,
        kmeans_tokens=98_304,
        kmeans_iterations=9,
        importance_tokens=16_384,
        damping=0.03,
        embedding_rounds=8,
        admm_iterations=56,
        gated_rounds=6,
        gated_tokens=16_384,
    ),
    drop_qk_norm=Training(tokens=65_536),
    tune=TableTraining(tokens=131_072),
)

PAPER = Recipe(
    stages=PAPER_STAGES,
    data=Data(validation_tokens=4096),
    calibration=Calibration(
        tokens=65_536, kmeans_tokens=32_768, table_range="minmax", annealing=0, passes=1, admm_iterations=0
    ),
    centroids=StraightThroughTraining(tokens=131_072, weight_rate=0.0, gain_rate=0.0, reconstruction=1.0),
    joint=StraightThroughTraining(tokens=131_072, reconstruction=1.0),
)

RECIPES = {"quick": QUICK, "paper": PAPER, "best": BEST}


def for_this_machine(name: str) -> Recipe:
    """Only `quick` depends on the machine, since only its time limit binds."""
    import torch

    from lutllm_train.precision import default_device, matmul_dtype

    if name == "quick" and matmul_dtype("auto", default_device()) == torch.bfloat16:
        return QUICK_BF16
    return RECIPES[name]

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
BF16_FACTOR = 2  # the tokens for which bf16 instructions leave time, in `fit` as in training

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
    calibration=Calibration(table_range="minmax", annealing=0, passes=1, admm_iterations=0),
    centroids=StraightThroughTraining(tokens=65_536, weight_rate=0.0, gain_rate=0.0, reconstruction=1.0),
    joint=StraightThroughTraining(tokens=196_608, reconstruction=1.0),
)

RECIPES = {"quick": QUICK, "paper": PAPER, "best": BEST}


def for_this_machine(recipe: Recipe) -> Recipe:
    """The budgets above are for FP32. A GPU, or a CPU with bf16 instructions, has time for more tokens.

    `best` stays as it is, since a longer `tune` is not known to help.
    """
    import torch

    from lutllm_train.precision import default_device, matmul_dtype

    fast = matmul_dtype("auto", default_device()) == torch.bfloat16
    return with_more_tokens(recipe, BF16_FACTOR) if fast and recipe != BEST else recipe


def with_more_tokens(recipe: Recipe, factor: int) -> Recipe:
    groups = {
        name: replace(group, tokens=factor * group.tokens)
        for name, group in vars(recipe).items()
        if hasattr(group, "tokens")
    }
    groups["calibration"] = replace(
        groups["calibration"],
        importance_tokens=factor * recipe.calibration.importance_tokens,
        kmeans_tokens=factor * recipe.calibration.kmeans_tokens,
        gated_tokens=factor * recipe.calibration.gated_tokens,
    )
    return replace(
        recipe, data=replace(recipe.data, sampled_tokens=factor * recipe.data.sampled_tokens), **groups
    )

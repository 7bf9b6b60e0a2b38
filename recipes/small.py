"""Recipes for a 135M model on two CPU cores: `quick` for 15 minutes, the others for 2 hours."""

from lutllm_train.settings import Calibration, Data, Recipe, StraightThroughTraining, TableTraining, Training

PAPER_STAGES = ("kmeans", "centroids", "joint", "round", "reconstruct", "gptvq", "tables")

QUICK = Recipe(
    stages=("precondition", "fit"),
    data=Data(sampled_tokens=8192),
    calibration=Calibration(tokens=16_384, kmeans_iterations=9, codebook_steps=0),
    drop_qk_norm=Training(tokens=16_384, batch_tokens=512),
)

BEST = Recipe(
    stages=("precondition", "fit", "tune"),
    data=Data(sampled_tokens=32_768),
    calibration=Calibration(tokens=65_536),
    tune=TableTraining(tokens=196_608),
)

PAPER = Recipe(
    stages=PAPER_STAGES,
    calibration=Calibration(table_range="minmax"),
    centroids=StraightThroughTraining(tokens=32_768, weight_rate=0.0, gain_rate=0.0, reconstruction=1.0),
    joint=StraightThroughTraining(tokens=98_304, reconstruction=1.0),
)

RECIPES = {"quick": QUICK, "paper": PAPER, "best": BEST}

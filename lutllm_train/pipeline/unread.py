"""Which settings a recipe's stages will not read."""

from lutllm_train.settings import Recipe, all_settings

_TRAINING = ("finetune", "drop_qk_norm", "centroids", "joint", "tune")
_FITTING = ("gptvq", "fit")
_ONLY_FIT = (
    "importance_tokens correlate_rows embedding_rounds refit_head drift_ridge gated_rounds gated_tokens"
)
_ONLY_TRAINING = "micro_tokens gradient_checkpointing shard save_seconds"

# By key, or else by table. Every run reads what is not here.
_READERS = {
    **{stage: (stage,) for stage in ("precondition", *_TRAINING)},
    **{f"calibration.{name}": ("fit",) for name in _ONLY_FIT.split()},
    **{f"calibration.{name}": _FITTING for name in ("annealing", "passes", "admm_iterations")},
    **{f"machine.{name}": _TRAINING for name in _ONLY_TRAINING.split()},
    "loss": _TRAINING,
    "blocks": ("fit",),
    "calibration": ("kmeans", "tables", *_FITTING, "embed", "drop_qk_norm", "bound"),
    "calibration.kmeans_tokens": ("kmeans", "tables", "fit"),
    "calibration.kmeans_iterations": ("kmeans", *_FITTING),
    "calibration.tail_weight": ("kmeans", "fit"),
    "calibration.damping": (*_FITTING, "drop_qk_norm"),
    "calibration.ridge": ("fit", "drop_qk_norm"),
    "calibration.table_range": ("round", "tables", "fit"),
    "drop_qk_norm.gain_rate": (),
}


def unread(recipe: Recipe) -> list[str]:
    """Their keys."""
    plan, keys = recipe.scheme, []
    lengths = {plan.default.vector_length, *(each.vector_length or 1 for each in plan.overrides)}
    runs_gptvq = any(map(recipe.calibration.runs_gptvq, lengths))
    for setting in all_settings():
        readers = _READERS.get(setting.key, _READERS.get(setting.table, recipe.stages))
        off = setting.table == "blocks" and setting.name != "tokens" and not recipe.blocks.tokens
        off |= setting.name in ("pin_token", "drop_sinks") and not recipe.precondition.pin
        off |= setting.key == "data.repeat_share" and recipe.loss != "distill"
        off |= setting.key == "calibration.annealing" and lengths == {1}
        off |= setting.key == "calibration.passes" and not runs_gptvq
        if off or not set(readers) & set(recipe.stages):
            keys.append(setting.key)
    return keys

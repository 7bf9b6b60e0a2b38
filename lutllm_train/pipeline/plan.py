"""From what a user asked for to the stages and settings that will run."""

from dataclasses import replace

from lutllm_train.hardware.targets import TARGETS
from lutllm_train.model.checkpoint import load_config
from lutllm_train.model.config import LUTConfig
from lutllm_train.model.importer import import_config
from lutllm_train.pipeline.inputs import Inputs
from lutllm_train.pipeline.recipes import Request, changed, for_large_model
from lutllm_train.pipeline.unread import unread

LARGE_WEIGHTS = 8 * 10**8  # in the layers: a model that is sold as 1B has about so many


def plan_run(model: str, start: str | None, request: Request) -> Inputs:
    """A checkpoint to `start` from gives its scheme and target, and its finished stages are left out."""
    config, recipe = load_config(start or model), request.recipe
    if request.from_quick and _is_large(import_config(load_config(model))):
        recipe = for_large_model(recipe)
    if start is not None and isinstance(config, LUTConfig):
        recipe = replace(recipe, scheme=config.plan, target=config.target)
    target = TARGETS[changed(recipe, *request.stated).target]
    qk_norm = getattr(config, "qk_norm", config.model_type == "qwen3")
    recipe = replace(recipe, stages=target.with_stages(recipe.stages, qk_norm))
    if start is not None and isinstance(config, LUTConfig):
        done = set(config.stages or ()) - {"bound"}  # that one follows whatever else is run
        finished = [recipe.stages.index(name) for name in done if name in recipe.stages]
        recipe = replace(recipe, stages=recipe.stages[max(finished, default=-1) + 1 :])
    recipe = changed(recipe, *request.stated)
    ignored = tuple(request.chosen[key] for key in unread(recipe) if key in request.chosen)
    return replace(Inputs.checked(model, start, recipe), ignored=ignored)


def _is_large(config: LUTConfig) -> bool:
    return config.layer_weights * config.num_hidden_layers >= LARGE_WEIGHTS

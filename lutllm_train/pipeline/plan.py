"""From what a user asked for to the stages and settings that will run. A recipe is resolved here alone."""

import logging
from dataclasses import replace
from typing import Any

from lutllm_train.hardware.targets import TARGETS
from lutllm_train.model.checkpoint import load_config
from lutllm_train.model.config import LUTConfig
from lutllm_train.model.importer import import_config
from lutllm_train.pipeline.folder import RunFolder, flatten
from lutllm_train.pipeline.inputs import Inputs
from lutllm_train.pipeline.recipes import Request, bundled, changed
from lutllm_train.pipeline.stages import suited_to, unread
from lutllm_train.scheme import DEFAULT_PRESET, PRESETS, Form
from lutllm_train.settings import Recipe

logger = logging.getLogger(__name__)

LARGE_WEIGHTS = 8 * 10**8  # in the layers: a model that is sold as 1B has about so many


def plan_run(model: str, start: str | None, request: Request, out: RunFolder | None = None) -> Inputs:
    """What the user states comes first, then what a run in `out` began with, then the checkpoint to `start`
    from, and then the base."""
    config = load_config(start or model)
    checkpoint = config if start is not None and isinstance(config, LUTConfig) else None
    large = _is_large(import_config(load_config(model)))
    request = request.adapted(_asked(request, checkpoint).scheme, large)
    recipe, name = _asked(request, checkpoint), request.name
    if out and name is not None and out.has_finished_work() and out.note("base", name) == name:
        recipe = _as_begun(recipe, request, out.recipe())
    if not request.states("stages"):
        qk_norm = getattr(config, "qk_norm", config.model_type == "qwen3")
        stages = TARGETS[recipe.target].with_stages(suited_to(recipe.scheme, recipe.stages), qk_norm)
        done = set(checkpoint.stages or () if checkpoint else ()) - {"bound"}  # it follows whatever is run
        last_done = max((stages.index(each) for each in done if each in stages), default=-1)
        recipe = replace(recipe, stages=stages[last_done + 1 :])
    ignored = tuple(request.chosen[key] for key in unread(recipe) if key in request.chosen)
    return replace(Inputs.checked(model, start, recipe), ignored=ignored, base=name)


def _asked(request: Request, checkpoint: LUTConfig | None) -> Recipe:
    base = replace(request.base, target=checkpoint.target) if checkpoint else request.base
    recipe = replace(request, base=base).recipe
    if checkpoint and (checkpoint.form != Form.DENSE or checkpoint.plan != PRESETS[DEFAULT_PRESET]):
        recipe = changed(replace(recipe, scheme=checkpoint.plan), *request.stated)
    return recipe


def _is_large(config: LUTConfig) -> bool:
    return config.layer_weights * config.num_hidden_layers >= LARGE_WEIGHTS


def _as_begun(asked: Recipe, request: Request, stored: dict[str, Any]) -> Recipe:
    """Defaults differ between machines and versions. The stages, data and machine are always as asked."""
    begun = changed(bundled("paper"), stored)  # a remedy that the record does not name was off
    scheme = asked.scheme if request.states("scheme") else begun.scheme
    stated: list[dict[str, Any]] = [each | {"scheme": {}} for each in request.stated]
    stated.append({"data": {"source": asked.data.source}})
    recipe = replace(changed(begun, *stated), stages=asked.stages, scheme=scheme, machine=asked.machine)
    usual = flatten(asked.to_dict())
    if kept := [
        f"{key} {value}" for key, value in flatten(recipe.to_dict()).items() if value != usual.get(key)
    ]:
        logger.info("The run keeps what it began with: %s.", ", ".join(kept))
    return recipe

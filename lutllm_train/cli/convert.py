"""`lutllm convert`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from lutllm_train.cli.options import setting_options, with_settings
from lutllm_train.hub import require_model
from lutllm_train.recipes.small import RECIPES, for_this_machine
from lutllm_train.settings import Recipe


def convert_options(default_recipe: str) -> Callable[[click.Command], click.Command]:
    def add(command: click.Command) -> click.Command:
        command.params += [
            click.Option(
                ["--recipe"],
                type=click.Choice(list(RECIPES)),
                default=default_recipe,
                show_default=True,
                help="The stages and settings that the flags below change.",
            ),
            click.Option(
                ["--from", "start"], metavar="CHECKPOINT", help="Start from this stage's checkpoint."
            ),
            click.Option(
                ["--dry-run"], is_flag=True, help="Check all inputs, print each stage's needs, and stop."
            ),
            *setting_options(),
        ]
        return command

    return add


def convert(model: str, out: Path, recipe: Recipe, start: str | None, settings: dict[str, Any]) -> bool:
    """Run the conversion and print its closing table. Returns whether this process should go on to use it."""
    with_settings(recipe, settings)  # a wrong value or name is reported before the slow imports
    require_model(model)

    from rich.console import Console

    from lutllm_train.model.checkpoint import load_config
    from lutllm_train.model.config import LUTConfig
    from lutllm_train.pipeline.inputs import Inputs
    from lutllm_train.pipeline.run import preflight, run
    from lutllm_train.pipeline.scoring import quality_table
    from lutllm_train.stages.published.plan import with_published_stages

    config = load_config(start or model)
    if start is not None and isinstance(config, LUTConfig):
        recipe = replace(recipe, scheme=config.lut_scheme, target=config.target)
    if with_settings(recipe, settings).target == "published":
        qk_norm = getattr(config, "qk_norm", config.model_type == "qwen3")
        recipe = replace(recipe, stages=with_published_stages(recipe.stages, qk_norm))
    if start is not None and isinstance(config, LUTConfig):
        done = set(config.stages or ()) - {"bound"}  # that one follows whatever else is run
        finished = [recipe.stages.index(name) for name in done if name in recipe.stages]
        later = recipe.stages[max(finished, default=-1) + 1 :]
        recipe = replace(recipe, stages=later)
    inputs = Inputs.checked(model, start, with_settings(recipe, settings))
    if settings.get("dry_run"):
        Console().print(preflight(inputs, out, inputs.identity()))
        return False
    folder = run(inputs, out)
    if folder is not None:
        Console().print(quality_table(folder.scores))
    return folder is not None


@convert_options(default_recipe="quick")
@click.command("convert")
@click.argument("model")
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The run's folder, and then the model's."
)
def command(model: str, out: Path, recipe: str, start: str | None, **settings: Any) -> None:
    """Convert MODEL, a hub name or a folder, to table lookups. The same command again resumes."""
    convert(model, out, for_this_machine(recipe), start, settings)

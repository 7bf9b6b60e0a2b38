"""Convert Qwen3-1.7B to table lookups, export it, and report its latency on a V80.

    accelerate launch recipes/qwen3_1p7b.py [--recipe NAME|FILE.toml] [`lutllm convert`'s options]

Here best (the default), two-stage, paper and quick mean the recipes whose names begin with qwen3-. All but
quick have the paper's two training stages. `best` and `two-stage` train on 120M tokens of FineWeb-Edu,
streamed from the hub, and `paper` on 200M. They are modelled at 7.6 and 16 A100 hours, and `lutllm selftest`
projects yours. `--scheme lut4 --recipe quick` needs no training.
"""

from pathlib import Path
from typing import Any

import click

from lutllm_train.cli.convert import convert
from lutllm_train.cli.main import run
from lutllm_train.cli.options import RecipeCommand
from lutllm_train.pipeline.recipes import BUNDLED, load_recipe


@click.command(cls=RecipeCommand, recipe="qwen3-best", help=__doc__)
@click.option("--model", default="Qwen/Qwen3-1.7B", show_default=True)
@click.option("--out", default="runs/qwen3-1.7b", show_default=True, type=click.Path(path_type=Path))
def command(model: str, out: Path, recipe: str, start: str | None, **settings: Any) -> None:
    request = load_recipe(f"qwen3-{recipe}" if f"qwen3-{recipe}" in BUNDLED else recipe)
    if convert(model, out, request, start, settings):
        from lutllm_train.recipes.deploy import deploy

        deploy(out)


if __name__ == "__main__":
    run(command)

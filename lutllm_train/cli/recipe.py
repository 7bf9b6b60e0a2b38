"""`lutllm recipe`."""

import click

from lutllm_train.pipeline.recipes import BUNDLED, as_toml, load_recipe


@click.command("recipe", epilog=f"The names are {', '.join(BUNDLED)}.")
@click.argument("source", metavar="NAME|FILE.toml|DIR")
def command(source: str) -> None:
    """Print a complete recipe as TOML: a bundled one, a file with its base, or that of the run in DIR."""
    request = load_recipe(source)
    click.echo(as_toml(request.adapted(request.recipe.scheme).recipe).encode(errors="backslashreplace"))

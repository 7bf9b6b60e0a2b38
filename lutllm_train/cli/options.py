"""A command with a flag for every setting of a recipe, and the recipe that the flags give."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import click

from lutllm_train.errors import LutllmError
from lutllm_train.pipeline.folder import flatten
from lutllm_train.pipeline.recipes import Request, bundled
from lutllm_train.scheme import PRESETS, load_scheme
from lutllm_train.scheme.presets import plan_name
from lutllm_train.settings import Setting, all_settings

_SETTINGS = {setting.flag: setting for setting in all_settings()}
_COMMON = ("stages", "target", "seed", "table_bits", "data", "column")

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def together(*options: Decorator) -> Decorator:
    return lambda function: reduce(lambda wrapped, option: option(wrapped), reversed(options), function)


def group_size(text: str) -> int | str:
    return text if text == "all" else int(text)


def _option(setting: Setting) -> click.Option:
    flag = setting.flag.replace("_", "-")
    if setting.kind is bool:
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=setting.help)
    kind = (
        group_size if setting.name == "group_size" else setting.kind if setting.kind in (int, float) else str
    )
    return click.Option(
        [f"--{flag}"], type=click.Choice(setting.choices) if setting.choices else kind, help=setting.help
    )


def _help_all(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.meta["help_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()


class RecipeCommand(click.Command):
    """`recipe` is the bundled one that it runs by default, and `without` names the options that it lacks."""

    def __init__(self, *args: Any, recipe: str, without: tuple[str, ...] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.recipe = recipe
        options = [
            click.Option(
                ["--recipe"],
                metavar="NAME|FILE.toml",
                default=recipe,
                show_default=True,
                help="quick, best, two-stage, paper or a file: see `lutllm recipe`. Flags change it.",
            ),
            click.Option(
                ["--scheme"],
                metavar="NAME|FILE.toml",
                help=f"{', '.join(PRESETS)} or a file. Only paper runs on the authors' kernel."
                f"  [default: {plan_name(bundled(recipe).scheme)}]",
            ),
            click.Option(["--from", "start"], metavar="CHECKPOINT", help="Start from a stage's checkpoint."),
            click.Option(
                ["--dry-run"], is_flag=True, help="Check all inputs, print the needs (or --json), and stop."
            ),
            click.Option(["--json", "as_json"], is_flag=True, help="With --dry-run, print one JSON object."),
            click.Option(
                ["--time-budget"],
                metavar="90m",
                help="Lower the recipe's tokens until the run fits this time.",
            ),
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_help_all,
                help="Show every setting and exit.",
            ),
            *map(_option, _SETTINGS.values()),
        ]
        self.params += [option for option in options if option.name not in without]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        defaults = flatten(replace(bundled(self.recipe), scheme=PRESETS["paper"]).to_dict())
        for option in self.get_params(ctx):
            record, setting = option.get_help_record(ctx), _SETTINGS.get(option.name or "")
            if option.name == "as_json" and "help_all" not in ctx.meta:
                continue  # --dry-run's help names it
            if record and not setting and isinstance(option, click.Option):
                groups.setdefault("Options", []).append(record)
            elif record and setting and (option.name in _COMMON or "help_all" in ctx.meta):
                value = defaults[setting.key]
                default = ",".join(value) if isinstance(value, tuple) else str(value) or "none"
                rows = groups.setdefault((setting.table or "recipe").capitalize(), [])
                rows.append((record[0], f"{record[1]}{setting.limits}  [default: {default}]"))
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows)
        formatter.write_paragraph()
        formatter.write_text(
            f"The defaults are those of recipe {self.recipe}; `lutllm recipe DIR` prints what a run made of "
            "them. Without --scheme, a flag for a field of the scheme changes the paper's."
        )


def with_settings(request: Request, values: dict[str, Any]) -> Request:
    """`request` with each flag's value that is not None."""
    change: dict[str, Any]
    if values.get("scheme") is not None:
        change = {"scheme": {"base": "paper"} | load_scheme(values["scheme"]).to_dict()}
        request = replace(request, stated=(*request.stated, change))
    requests = {}
    for name, setting in _SETTINGS.items():
        if (value := values.get(name)) is None:
            continue
        if name == "stages":
            value = tuple(filter(None, map(str.strip, value.split(","))))
        change = {setting.table: {setting.name: value}} if setting.table else {setting.name: value}
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        requests[flag] = request = replace(
            request, stated=(*request.stated, change), chosen=request.chosen | {setting.key: flag}
        )
    with suppress(LutllmError):
        _ = request.recipe
        return request
    for flag, so_far in requests.items():  # to name the first at fault
        try:
            _ = so_far.recipe
        except LutllmError as error:
            raise LutllmError(f"{flag}: {error}") from None
    return request

"""A flag for every field of a recipe, and the recipe that the flags give."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import Field, dataclass, fields, is_dataclass, replace
from typing import Any

import click

from lutllm_train.errors import LutllmError
from lutllm_train.scheme import Scheme
from lutllm_train.settings import Recipe

_UNPREFIXED = ("", "scheme", "machine")
_SCHEME_HELP = dict(re.findall(r'(\w+): \w+ = .*\n\s+"""(.*)"""', inspect.getsource(Scheme)))


@dataclass(frozen=True)
class Flag:
    group: str  # a field of Recipe, or "" for its own settings
    field: Field

    @property
    def name(self) -> str:
        usual = self.field.name if self.group in _UNPREFIXED else f"{self.group}_{self.field.name}"
        return self.field.metadata.get("flag", usual)

    def option(self) -> click.Option:
        flag, kind, about = self.name.replace("_", "-"), self.field.type, self.field.metadata
        help = about.get("help") or _SCHEME_HELP[self.field.name]
        if kind is bool:
            return click.Option([f"--{flag}/--no-{flag}"], default=None, help=help)
        choices = click.Choice(about["choices"]) if "choices" in about else None
        return click.Option([f"--{flag}"], type=choices or (kind if kind in (int, float) else str), help=help)


def _flags() -> Iterator[Flag]:
    for outer in fields(Recipe):
        if is_dataclass(outer.type):
            yield from (Flag(outer.name, inner) for inner in fields(outer.type))
        else:
            yield Flag("", outer)


def setting_options() -> list[click.Option]:
    return [flag.option() for flag in _flags()]


def with_settings(recipe: Recipe, values: dict[str, Any]) -> Recipe:
    """`recipe` with each flag's value that is not None."""
    for flag in _flags():
        if (value := values.get(flag.name)) is None:
            continue
        if flag.name == "stages":
            value = tuple(filter(None, map(str.strip, value.split(","))))
        change: dict[str, Any] = {flag.field.name: value}
        try:
            if flag.group:
                change = {flag.group: replace(getattr(recipe, flag.group), **change)}
            recipe = replace(recipe, **change)
        except LutllmError as error:
            raise LutllmError(f"--{flag.name.replace('_', '-')}: {error}") from None
    return recipe

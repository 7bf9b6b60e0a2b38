"""Recipes as data: the bundled ones, users' TOML files, and what a run recorded. Needs no torch."""

import json
import logging
import os
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from lutllm_train.errors import LutllmError
from lutllm_train.pipeline.folder import FINGERPRINT, RunFolder, flatten
from lutllm_train.scheme.presets import override_lines, plan_from_table
from lutllm_train.settings import Recipe, all_settings, setting
from lutllm_train.validation import overlay, read_toml, validated

logger = logging.getLogger(__name__)

BUNDLED = {path.stem: path for path in sorted(Path(__file__).with_name("bundled").glob("*.toml"))}


@dataclass(frozen=True, kw_only=True)
class _File(Recipe):
    base: str = setting("quick", "The recipe that the file changes.", choices=tuple(BUNDLED))


def changed(recipe: Recipe, *all_changes: dict[str, Any]) -> Recipe:
    """Files and flags all come through here, as nested tables."""
    for changes in all_changes:
        plan = plan_from_table(changes.get("scheme", {}), recipe.scheme, "scheme")
        others = overlay(recipe.to_dict(), changes) | {"scheme": {}}
        # A file's name need not be valid Unicode, which JSON asks of text.
        data = others["data"] if isinstance(others["data"], dict) else {}
        source = data.pop("source") if isinstance(data.get("source"), str) else ""
        recipe = validated(type(recipe), others)
        recipe = replace(recipe, scheme=plan, data=replace(recipe.data, source=source))
    return recipe


@cache
def bundled(name: str) -> Recipe:
    content = read_toml(BUNDLED[name])
    return changed(bundled(content.pop("base")) if "base" in content else Recipe(), content)


def _for_this_machine(name: str, large: bool = False) -> Recipe:
    """Only `quick` depends on the machine and the model, since only its time limit binds."""
    if name == "quick":
        from lutllm_train.precision import default_device, matmul_dtype

        device = default_device()
        name += "-large" * (large and device.type == "cpu")
        name += "-bf16" * (matmul_dtype("auto", device).itemsize == 2)
    return bundled(name)


def for_large_model(recipe: Recipe) -> Recipe:
    """A recipe that came from `quick`. Each setting that still has its value takes a large model's."""
    own, usual, large = (
        each.to_dict() for each in (recipe, _for_this_machine("quick"), _for_this_machine("quick", True))
    )
    tables = ("data", "precondition", "calibration", "drop_qk_norm")
    changes = {t: {key: large[t][key] for key in own[t] if own[t][key] == usual[t][key]} for t in tables}
    return changed(recipe, changes)


@dataclass(frozen=True)
class Request:
    """A recipe, and what its user said of it in a file or in flags."""

    recipe: Recipe
    stated: tuple[dict[str, Any], ...] = ()
    """These hold whatever the target or a starting checkpoint would have made of the recipe."""
    chosen: dict[str, str] = field(default_factory=dict)
    """The settings that deserve a warning if nothing reads them: each one's key, and its user's spelling."""
    from_quick: bool = False
    """Then the recipe also depends on the model's size."""


def load_recipe(source: str | Path) -> Request:
    """`source` is a bundled recipe's name, a TOML file or a run's folder."""
    if isinstance(source, str) and source in BUNDLED:
        return Request(_for_this_machine(source), from_quick=source == "quick")
    path, names = Path(os.path.expanduser(source)), ", ".join(BUNDLED)
    if not source or not path.exists():
        raise LutllmError(f"There is no recipe or file {str(source)!r}; give a TOML file or one of {names}.")
    content = RunFolder(path).recipe() if path.is_dir() else read_toml(path)
    try:
        changed(_File(), content)  # before torch is imported for the base
        base = content.pop("base", None)
        recipe = changed(_for_this_machine(base) if base else Recipe(), content)
    except LutllmError as error:
        raise LutllmError(f"{path}: {error}") from None
    if recipe.data.source.startswith(FINGERPRINT):
        logger.warning("WARNING: %s has only a fingerprint of its data. Name the files with --data.", path)
    content.pop("stages", None)  # like a bundled recipe's, they follow the target and the checkpoint
    # A printed recipe has no base and lists everything, so there only a value of the user's own is a choice.
    usual = [] if base else [flatten(bundled(name).to_dict()) for name in BUNDLED]
    chosen = [key for key, value in flatten(content).items() if all(value != each.get(key) for each in usual)]
    return Request(recipe, (content,), {key: key for key in chosen}, base == "quick")


def as_toml(recipe: Recipe) -> str:
    """Every setting, each under its help."""
    lines, table = ["# Run this with: lutllm convert MODEL --out DIR --recipe FILE.toml"], ""
    values = flatten(recipe.to_dict())
    for item in all_settings():
        if item.table != table:
            lines += override_lines(recipe.scheme, "scheme.") * (table == "scheme")
            table = item.table
            lines += ["", f"[{table}]"]
        # JSON's values are TOML's too, except that TOML wants DEL escaped.
        value = json.dumps(values[item.key], ensure_ascii=False).replace("\x7f", r"\u007f")
        choices = f" One of {', '.join(item.choices)}." if item.choices else ""
        lines += [f"# {item.help}{choices}{item.limits}", f"{item.name} = {value}"]
    return "\n".join(lines).encode(errors="replace").decode()  # TOML cannot hold a path that is not UTF-8

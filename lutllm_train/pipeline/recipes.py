"""Recipes as data: the bundled ones, users' TOML files, and what a run recorded. Needs no torch."""

import json
import logging
import os
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from pathlib import Path
from typing import Any

from lutllm_train.errors import LutllmError
from lutllm_train.hardware.targets import TARGETS
from lutllm_train.names import is_local, local_name
from lutllm_train.pipeline.folder import FINGERPRINT, RunFolder, flatten
from lutllm_train.pipeline.stages import needing_codebooks
from lutllm_train.scheme import DEFAULT_PRESET, PRESETS, SchemePlan
from lutllm_train.scheme.presets import override_lines, plan_from_table
from lutllm_train.scheme.scheme import CHOICES
from lutllm_train.settings import Recipe, all_settings
from lutllm_train.shared_settings import setting
from lutllm_train.validation import overlay, read_toml, validated

logger = logging.getLogger(__name__)

BUNDLED = {path.stem: path for path in sorted(Path(__file__).with_name("bundled").glob("*.toml"))}
_SAMPLED_SHARE = 0.5  # at most, for a resident table


@dataclass(frozen=True, kw_only=True)
class _File(Recipe):
    base: str = setting("quick", "The recipe that the file changes.", choices=tuple(BUNDLED))


def changed(recipe: Recipe, *all_changes: dict[str, Any]) -> Recipe:
    """Files and flags all come through here, as nested tables."""
    plan = recipe.scheme
    for changes in all_changes:
        plan = plan_from_table(changes.get("scheme", {}), plan, "scheme")
    others: dict[str, Any] = reduce(overlay, all_changes, recipe.to_dict()) | {"scheme": {}}
    # A file's name need not be valid Unicode, which JSON asks of text.
    data = others["data"] if isinstance(others["data"], dict) else {}
    source = data.pop("source") if isinstance(data.get("source"), str) else ""
    recipe = validated(type(recipe), others)
    return replace(recipe, scheme=plan, data=replace(recipe.data, source=source))


def with_values(recipe: Recipe, values: dict[str, Any]) -> Recipe:
    """By keys such as tune.tokens."""
    return changed(
        recipe, *({key.split(".")[0]: {key.split(".")[1]: value}} for key, value in values.items())
    )


@cache
def bundled(name: str) -> Recipe:
    content = read_toml(BUNDLED[name])
    return changed(bundled(content.pop("base")) if "base" in content else Recipe(), content)


def _named(name: str, large: bool = False, resident: bool = False) -> Recipe:
    """Only `quick` depends on the machine, the model and the scheme, since only its time limit binds."""
    if name != "quick":
        return bundled(name)
    from lutllm_train.precision import default_device, matmul_dtype

    device = default_device()
    name += "-large" * (large and device.type == "cpu")
    recipe = bundled(name + "-bf16" * (matmul_dtype("auto", device).itemsize == 2))
    return _for_resident_table(recipe) if resident else recipe


def _for_resident_table(recipe: Recipe) -> Recipe:
    """From shorter texts, and so more of them, fewer tokens fit as well."""
    fewer = {key: getattr(recipe.calibration, key) * 2 // 3 for key in ("tokens", "importance_tokens")}
    shorter = {"window": 128, "sampled_length": 128, "sampled_share": _SAMPLED_SHARE, "long_share": 0.0}
    return changed(recipe, {"data": shorter, "calibration": fewer})


@dataclass(frozen=True)
class Request:
    """A recipe, and what its user said of it in a file or in flags."""

    base: Recipe
    stated: tuple[dict[str, Any], ...] = ()
    """These hold whatever the target, a checkpoint or a run that has begun would have made of the base."""
    chosen: dict[str, str] = field(default_factory=dict)
    """The settings that deserve a warning if nothing reads them: each one's key, and its user's spelling."""
    name: str | None = None
    """The bundled base's, or "" for the defaults. With None, a resumed run must agree with the base."""

    def states(self, key: str) -> bool:
        return any(each.get(key, {}) != {} for each in self.stated)

    @property
    def recipe(self) -> Recipe:
        """A scheme's single fields, stages with codebooks and a fixed kernel mean the paper's scheme."""
        base = self.base
        if base.scheme == PRESETS[DEFAULT_PRESET]:
            asked = changed(replace(base, scheme=PRESETS["paper"]), *self.stated)
            if self.states("scheme") or TARGETS[asked.target].hosted or needing_codebooks(asked.stages):
                return asked
            return replace(asked, scheme=base.scheme)
        return changed(base, *self.stated)

    def adapted(self, scheme: SchemePlan, large: bool = False) -> "Request":
        """With `quick` as it is for this scheme and size of model. A caller's changes to the base stay."""
        if self.name != "quick":
            return self
        resident = scheme.default.is_resident
        own, usual = flatten(self.base.to_dict()), flatten(_named("quick").to_dict())
        suited = flatten(_named("quick", large, resident).to_dict())
        changes = {key: suited[key] for key in usual if own.get(key) == usual[key] != suited[key]}
        base = with_values(self.base, changes)
        if resident:  # what the model writes is read once
            asked = replace(self, base=base).recipe
            share = round(asked.data.sampled_tokens / asked.calibration.tokens, 2)
            base = with_values(base, {"data.sampled_share": min(max(share, 0.01), _SAMPLED_SHARE)})
        return replace(self, base=base)


def load_recipe(source: str | Path) -> Request:
    """`source` is a bundled recipe's name, a TOML file or a run's folder."""
    if isinstance(source, str) and source in BUNDLED:
        return Request(_named(source), name=source)
    path, names = Path(os.path.expanduser(source)), ", ".join(BUNDLED)
    if not source or not path.exists():
        raise LutllmError(f"There is no recipe or file {str(source)!r}; give a TOML file or one of {names}.")
    content = RunFolder(path).recipe() if path.is_dir() else read_toml(path)
    try:
        checked = changed(_File(scheme=PRESETS["paper"]), content)  # before torch is imported for the base
    except LutllmError as error:
        raise LutllmError(f"{path}: {error}") from None
    if data := local_name(checked.data.source):
        content["data"]["source"] = data
    if data.startswith(FINGERPRINT) or (is_local(data) and not os.path.isabs(data)):
        logger.warning("WARNING: %s has only a fingerprint of its data. Name the files with --data.", path)
    name = content.pop("base", "")
    base = _named(name) if name else Recipe()
    if "stages" in content:  # like a bundled recipe's, they follow the target and the checkpoint
        base = changed(base, {"stages": content.pop("stages")})
    # A printed recipe has no base and lists everything, so there only a value of the user's own is a choice.
    quick = [_for_resident_table(bundled(each)) for each in ("quick", "quick-bf16")]
    usual = [] if name else [flatten(each.to_dict()) for each in (*map(bundled, BUNDLED), *quick)]
    chosen = [key for key, value in flatten(content).items() if all(value != each.get(key) for each in usual)]
    return Request(base, (content,), {key: key for key in chosen}, name)


def _scheme_lines(plan: SchemePlan) -> list[str]:
    """What only a file can say of a scheme."""
    lines = [f'{key} = "{value}"' for key, value in plan.default.to_dict().items() if key in CHOICES]
    return lines + override_lines(plan, "scheme.")


def as_toml(recipe: Recipe) -> str:
    """Every setting, each under its help."""
    lines, table = ["# Run this with: lutllm convert MODEL --out DIR --recipe FILE.toml"], ""
    values = flatten(recipe.to_dict())
    for item in all_settings():
        if item.table != table:
            lines += _scheme_lines(recipe.scheme) * (table == "scheme")
            table = item.table
            lines += ["", f"[{table}]"]
        # JSON's values are TOML's too, except that TOML wants DEL escaped.
        value = json.dumps(values[item.key], ensure_ascii=False).replace("\x7f", r"\u007f")
        choices = f" One of {', '.join(item.choices)}." if item.choices else ""
        lines += [f"# {item.help}{choices}{item.limits}", f"{item.name} = {value}"]
    return "\n".join(lines).encode(errors="replace").decode()  # TOML cannot hold a path that is not UTF-8

"""Every released function, argument and flag is still there. Add to released.json; never take from it."""

import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

import lutllm_train
from lutllm_train.cli.main import COMMANDS

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def flags(module):
    """Those of a group's commands too, after the command's name."""
    command = import_module(f"lutllm_train.{module}").command
    commands = {"": command} | {f"{name}:": each for name, each in getattr(command, "commands", {}).items()}
    return [
        prefix + flag
        for prefix, each in commands.items()
        for parameter in each.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
        if flag.startswith("-")
    ]


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_released_call_still_binds(name):
    """Each entry is the arguments that may be given by place, then "*" and those that go by name."""
    released, signature = RELEASED["functions"][name].split(), inspect.signature(resolve_name(name))
    by_place = released[: released.index("*")] if "*" in released else released
    assert list(signature.parameters)[: len(by_place)] == [each.rstrip("=") for each in by_place]
    signature.bind(*by_place, **{each.rstrip("="): None for each in released[len(by_place) + 1 :]})
    signature.bind(**{each: None for each in released if each[-1] not in "*="})  # "=" marks an optional one


@pytest.mark.parametrize("module", RELEASED["commands"])
def test_a_released_command_still_takes_its_flags(module):
    assert set(RELEASED["commands"][module].split()) <= set(flags(module))


def test_all_that_is_public_is_recorded():
    assert {f"cli.{name}" for name in COMMANDS} <= RELEASED["commands"].keys()
    assert set(RELEASED["names"].split()) == set(lutllm_train.__all__)

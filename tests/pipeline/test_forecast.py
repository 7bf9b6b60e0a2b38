"""A run's expected time, and `--time-budget`."""

import json
import logging
from dataclasses import replace
from itertools import count

import pytest
import torch

from lutllm_train import LutllmError
from lutllm_train.durations import format_duration, parse_duration
from lutllm_train.pipeline import speeds, timing
from lutllm_train.pipeline.budget import counts_within, scaled
from lutllm_train.pipeline.forecast import forecast, speeds_for
from lutllm_train.pipeline.plan import plan_run
from lutllm_train.pipeline.recipes import Request, bundled, changed, load_recipe

CPU = torch.device("cpu")
FINETUNE = "--stages=finetune", "--finetune-tokens=1000000", "--data-validation-tokens=0"


@pytest.fixture
def clock(monkeypatch):
    """Every timed piece of work takes a second, or as many as the returned function is given."""

    def tick(seconds):
        ticks = count(step=seconds)
        for module in (speeds, timing):
            monkeypatch.setattr(module, "now", lambda device: next(ticks))

    tick(1.0)
    return tick


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90m", 5400), ("1h30m", 5400), ("1.5H", 5400), (" 90 min ", 5400), ("2d 1s", 172_801)],
)
def test_a_duration_is_read_and_written(text, seconds):
    assert parse_duration(text) == seconds
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=0.01)


@pytest.mark.parametrize("text", ["", "90", "0m", "-5m", "1h30", "1e9s", "5ms", "1,5h", "9" * 400 + "h"])
def test_a_bad_budget_is_refused_before_the_model_is_sought(convert, tmp_path, text):
    with pytest.raises(LutllmError, match="not a length of time"):
        convert(tmp_path, f"--time-budget={text}", model="missing")


def test_json_is_only_for_a_dry_run(convert, tmp_path):
    with pytest.raises(LutllmError, match="--dry-run"):
        convert(tmp_path, "--json")


def test_a_dry_run_gives_the_whole_run_and_each_stage_as_json(convert, tmp_path, capsys):
    state = torch.get_rng_state()
    convert(tmp_path, "--dry-run", "--json", "--stages=kmeans,round")
    assert torch.equal(state, torch.get_rng_state())
    report = json.loads(capsys.readouterr().out)
    stages = report["stages"].values()
    assert list(report["stages"]) == ["kmeans", "round"]
    assert all(
        0 < stage[key] <= report[key] for stage in stages for key in ("memory_gb", "disk_gb", "seconds")
    )
    assert report["seconds"] == pytest.approx(
        report["other_seconds"] + sum(each["seconds"] for each in stages)
    )


def test_training_takes_its_steps_in_each_layer_and_the_head(tiny_folder, text_file, clock):
    small = {"source": str(text_file), "validation_tokens": 0, "window": 32}
    changes = {"stages": ["finetune"], "data": small, "finetune": {"tokens": 10_240, "batch_tokens": 64}}
    inputs = plan_run(str(tiny_folder), None, Request(changed(bundled("best"), changes)))
    measured = speeds_for(inputs, CPU)
    steps, layers, head_batches = 160, 2, 10
    assert forecast(inputs, measured).stages == {"finetune": pytest.approx(steps * layers + head_batches)}
    assert forecast(inputs, measured, processes=2).stages["finetune"] == pytest.approx(165)
    assert forecast(inputs, measured, done=1).stages == {}

    # Half the width has a quarter of the weights, and a head of 257 words is timed on one.
    narrow = speeds.Speeds(inputs.config, inputs.recipe, CPU, replace(measured.limits, width=32, words=1))
    assert forecast(inputs, narrow).stages["finetune"] == pytest.approx(
        4 * steps * layers + 257 * head_batches
    )


def test_a_budget_lowers_the_counts_alike_and_no_further_than_it_must():
    recipe = changed(bundled("best"), {"tune": {"tokens": 131_072}})

    def seconds(each):
        return 100 + each.tune.tokens / 100

    assert counts_within(recipe, 2000, seconds) == {}
    counts = counts_within(recipe, 600, seconds)
    assert 0.9 * 50_000 < counts["tune"]["tokens"] <= 50_000
    assert counts["calibration"]["tokens"] / counts["tune"]["tokens"] == pytest.approx(0.75, rel=1e-3)
    assert set(counts) == {"data", "precondition", "calibration", "tune"}
    assert scaled(bundled("qwen3-best"), 0)["tune"] == {"tokens": 32_768}
    with pytest.raises(LutllmError, match=r"about 2\.0m here\. Give it 2\.4m"):
        counts_within(recipe, 120, seconds)


@pytest.mark.slow
def test_a_budgets_recipe_is_saved_and_holds_on_a_machine_of_another_speed(
    convert, tmp_path, clock, caplog, monkeypatch
):
    monkeypatch.setattr("lutllm_train.pipeline.run.TIMED_WEIGHTS", 0)
    monkeypatch.setattr(speeds.Speeds, "disk_byte", lambda self: 0.0)
    caplog.set_level(logging.INFO, "lutllm_train")
    with pytest.raises(LutllmError, match="cannot be met"):
        convert(tmp_path / "none", *FINETUNE, "--time-budget=1s")
    assert not (tmp_path / "none").exists()

    out, budget = tmp_path / "out", "--time-budget=36s"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("lutllm_train.pipeline.folder.RunFolder.publish", lambda *_: 1 / 0)
        convert(out, *FINETUNE, budget)
    tokens = load_recipe(out).recipe.finetune.tokens
    assert 2048 < tokens < 3100
    assert (
        f"finetune.tokens from 1,000,000 to {tokens:,}" in caplog.text and "Expected time: 3" in caplog.text
    )

    clock(1.1)
    with pytest.raises(LutllmError, match=f"finetune.tokens was {tokens}"):
        convert(out, *FINETUNE, "--time-budget=35s")
    convert(out, *FINETUNE, budget)
    assert (out / "model.safetensors").exists()

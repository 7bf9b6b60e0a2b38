import json
import random
import sys
import tomllib
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

import lutllm_train
from lutllm_train import LutllmError, Recipe, Scheme
from lutllm_train.cli.options import with_settings
from lutllm_train.pipeline.plan import plan_run
from lutllm_train.pipeline.recipes import BUNDLED, as_toml, bundled, load_recipe
from lutllm_train.pipeline.stages import unread
from lutllm_train.settings import Calibration, Data, Precondition, all_settings
from lutllm_train.stages import STAGES
from lutllm_train.validation import Checked
from tests.pipeline.conftest import printed
from tests.tiny import tiny_model


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        return load_recipe(str(tmp_path / "mine.toml"))

    return read


@pytest.mark.parametrize("name", BUNDLED)
def test_a_printed_recipe_is_complete_and_reads_back_with_nothing_to_warn_of(load, name):
    text, request = printed("recipe", name), load_recipe(name)
    recipe = request.adapted(request.recipe.scheme).recipe
    assert tomllib.loads(text) == json.loads(json.dumps(recipe.to_dict()))
    assert (load(text).recipe, load(text).chosen) == (recipe, {})


def test_any_text_survives_printing():
    draw = random.Random(0)
    letters = [*map(chr, (*range(256), 0x2028, 0xFEFF, 0x1F600)), *'"\\' * 20]
    for _ in range(50):
        text = "".join(draw.choices(letters, k=60))
        assert tomllib.loads(as_toml(Recipe(data=Data(source=text))))["data"]["source"] == text


def test_flags_override_the_file_and_the_file_its_base(load):
    request = load('base = "best"\nseed = 3\n[tune]\ntokens = 7\nweight_rate = 1')
    best = bundled("best")
    wanted = replace(best, seed=4, tune=replace(best.tune, tokens=7, weight_rate=1.0))
    assert with_settings(request, {"seed": 4}).recipe == wanted


@pytest.mark.parametrize(("dtype", "name"), [(torch.float32, "quick"), (torch.bfloat16, "quick-bf16")])
def test_quick_follows_the_machine_as_a_name_and_as_a_base(load, monkeypatch, dtype, name):
    monkeypatch.setattr("lutllm_train.precision.matmul_dtype", lambda precision, device: dtype)
    assert load_recipe("quick").recipe == load('base = "quick"').recipe == bundled(name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[tune]\ntoken = 1", "tune.token is not a setting; the nearest is tune.tokens"),
        ("table_bits = 4", "the nearest is scheme.table_bits"),
        ("[scheme]\ntablebits = 4", "the nearest is scheme.table_bits"),
        ("[calibraton]\ntokens = 4", "the nearest is calibration"),
        ('bsae = "quick"', "the nearest is base"),
        ('base = "fast"', "base is 'fast'.*'quick'"),
        ('base = ["quick"]', "base is"),
        ('seed = "1"', "seed is '1'"),
        ("seed = true", "seed is True"),
        ("tune = 5", "tune is 5"),
        ('stages = "fit"', "stages is 'fit'"),
        ("[tune]\nweight_rate = inf", "weight_rate is inf"),
        ("[data]\nwindow = 3", "data: window is 3.* 4"),
        ("[scheme]\ntable_bits = 5", "scheme: table_bits is 5"),
        ("seed: 1", "not TOML"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_key(load, text, cause):
    with pytest.raises(LutllmError, match=f"mine.toml.*{cause}"):
        load(text)


def test_a_wrong_name_is_refused_with_the_known_ones(tmp_path):
    with pytest.raises(LutllmError, match=r"'quik'.*quick"):
        load_recipe("quik")
    with pytest.raises(LutllmError, match=r"run\.json is missing"):
        load_recipe(tmp_path)


@pytest.mark.parametrize(
    "wrong", [{"seed": -1}, {"seed": 1.5}, {"loss": "kl"}, {"stages": "fit"}, {"data": {"window": 8}}]
)
def test_a_recipe_built_in_python_is_checked(wrong):
    with pytest.raises(LutllmError, match=f"^{next(iter(wrong))} is"):
        Recipe(**wrong)


@pytest.mark.parametrize(
    ("text", "flags", "ignored"),
    [
        ('base = "quick"', {"tune_tokens": 131_072, "seed": 1}, ("--tune-tokens",)),
        ('base = "quick"\n[tune]\ntokens = 131_072', {}, ("tune.tokens",)),
        ('stages = ["fit"]\n[tune]\ntokens = 5', {}, ("tune.tokens",)),
        ('base = "best"', {"tune_tokens": 5, "drop_qk_norm_gain_rate": 0.1}, ("--drop-qk-norm-gain-rate",)),
        ('base = "best"', {"blocks_gain_rate": 0.1}, ("--blocks-gain-rate",)),
        ('base = "best"', {"blocks_gain_rate": 0.1, "blocks_tokens": 64, "scheme": "paper"}, ()),
        (
            'base = "best"',
            {"scheme": "lut4", "tune_gain_rate": 0.1, "tune_index_rate": 0.1},
            ("--tune-index-rate",),
        ),
        (
            'base = "quick"',
            {"scheme": "lut4", "calibration_passes": 1, "calibration_tokens": 9},
            ("--calibration-passes",),
        ),
        ('base = "paper"', {"precondition_pin": False}, ("--no-precondition-pin",)),
    ],
)
def test_what_no_stage_will_read_is_named_as_it_was_given(load, tiny_folder, text_file, text, flags, ignored):
    request = with_settings(load(text), flags | {"data": str(text_file)})
    assert plan_run(str(tiny_folder), None, request).ignored == ignored


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "runs"),
    [
        (
            "paper",
            ["finetune,precondition,kmeans,centroids,joint,round,reconstruct,gptvq,tables,tune", "fit"],
        ),
        ("lut4", ["precondition,kmeans,joint,fit,tune"]),
    ],
)
def test_no_stage_reads_what_is_said_to_be_unread(convert, tmp_path, monkeypatch, scheme, runs):
    read, ran = set(), {}

    def spy(self, name):
        if sys._getframe(1).f_globals["__name__"] != "dataclasses":
            read.add((id(self), name))
        return object.__getattribute__(self, name)

    def watched(run, model, job):
        read.clear()
        run(model, job)
        seen, recipe = set(read), job.recipe
        keys = {s.key for s in all_settings() if (id(getattr(recipe, s.table, recipe)), s.name) in seen}
        assert not keys & set(unread(replace(recipe, stages=(job.stage,)))), job.stage
        ran[job.stage] = keys

    monkeypatch.setattr(Checked, "__getattribute__", spy)
    for stage in STAGES.values():
        monkeypatch.setattr(stage, "run", partial(watched, stage.run))
    for stages in runs:
        convert(tmp_path / stages, "--scheme", scheme, "--stages", stages, "--calibration-tokens=128")
    assert ",".join(ran) == ",".join(runs) and "calibration.tokens" in ran["fit"]


def test_a_runs_printed_recipe_has_its_identity(convert, trained_folder, text_file, tmp_path, caplog):
    out, file = tmp_path / "out", tmp_path / "again.toml"
    convert(out, "--stages", "precondition", "--save-seconds", 7, "--tune-gain-rate", 0.5)
    assert "--tune-gain-rate" in caplog.text
    record = json.loads((out / "run.json").read_text())

    def identity(**flags):
        file.write_text(printed("recipe", out))
        inputs = plan_run(str(trained_folder), None, with_settings(load_recipe(file), flags))
        return inputs.identity(), inputs.recipe.machine.save_seconds

    assert identity() == (record["identity"], 7)
    del record["recipe"]  # as the first release wrote it
    (out / "run.json").write_text(json.dumps(record))
    assert identity(data=str(text_file)) == (record["identity"], 300)
    assert "only a fingerprint" in caplog.text
    with pytest.raises(LutllmError, match="SHA-256"):
        identity()


def test_the_short_help_has_a_dozen_options_and_the_long_one_all():
    short, long = (printed("convert", flag) for flag in ("--help", "--help-all"))
    assert 10 <= short.count("\n  -") <= 14
    assert "[default: precondition,fit]" in " ".join(short.split())
    assert all(f"--{setting.flag.replace('_', '-')} " in long for setting in all_settings())


def test_prepare_and_convert_follow_a_recipe_and_name_what_they_leave_out(caplog):
    ids = torch.randint(257, (8, 32), generator=torch.Generator().manual_seed(0))
    recipe = Recipe(
        stages=("kmeans", "joint", "gptvq", "tables"),
        scheme=Scheme(table_bits=4),
        data=Data(source="text.txt"),
        precondition=Precondition(tokens=5),
        calibration=Calibration(tokens=128, kmeans_iterations=1, annealing=0, admm_iterations=0),
    )
    prepared = lutllm_train.prepare(tiny_model("llama"), ids, recipe=recipe)
    model = lutllm_train.convert(prepared, ids, recipe=recipe)
    assert model.config.stages == ["kmeans", "gptvq", "tables"]
    assert model.layers[0].o.tables.shape[-1] == 8
    assert caplog.messages[-1].endswith("recipe's stage joint, data.source, precondition.tokens.")
    with pytest.raises(LutllmError, match="lutllm convert"):
        lutllm_train.prepare(tiny_model("llama"), ids, recipe=Recipe(target="published"))


def test_one_layer_follows_a_recipe_too(caplog):
    torch.manual_seed(0)
    linear, x = nn.Linear(8, 32), torch.randn(200, 8)
    recipe = Recipe(seed=1, calibration=Calibration(kmeans_iterations=2, admm_iterations=0, ridge=3.0))
    layer = lutllm_train.prepare(linear, x, "paper", recipe=recipe)
    assert torch.equal(layer.centroids, layer.from_linear(linear, x, iterations=2, seed=1).centroids)
    assert caplog.messages[-1].endswith("recipe's calibration.ridge.")
    first, second = (lutllm_train.convert(layer, x, recipe=replace(recipe, seed=seed)) for seed in (1, 2))
    assert not torch.equal(first.indices, second.indices)
    assert torch.equal(
        lutllm_train.prepare(linear, x, "paper").centroids, layer.from_linear(linear, x).centroids
    )

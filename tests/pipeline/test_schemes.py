"""A plan, from wherever it comes, holds through every stage and command."""

import json

import pytest
import torch
from torch import nn

import lutllm_train
from lutllm_train import LutllmError, Override, Scheme, SchemePlan
from lutllm_train.export.loading import load_export
from lutllm_train.export.writer import export_model
from lutllm_train.kernels.backend import use_backend
from lutllm_train.model.checkpoint import load_model, save_checkpoint
from lutllm_train.pipeline.recipes import load_recipe
from lutllm_train.scheme import PRESETS, load_scheme
from lutllm_train.scheme.presets import scheme_toml
from lutllm_train.settings import Calibration, Precondition
from tests.pipeline.conftest import printed
from tests.tiny import tiny_integer_model, tiny_model, tiny_tokenizer

MIXED = """
base = "compact"
activation_centroids = 32

[[override]]
projections = ["down", "o"]
vector_length = 1
weight_centroids = 8

[[override]]
projections = ["down"]
layers = [-1]
weight_centroids = 4
table_bits = 4
group_size = 32
"""
ABLATION = '\n[[override]]\nprojections = ["up_gate"]\nlayers = [0]\nfloat = true\n'
# Slices, groups, activation centroids and bytes of a row, worked out from MIXED and the tiny model's shapes.
TABLES = [(32, 1, 32, 16), (64, 1, 32, 8), (32, 1, 32, 16), (96, 1, 32, 8)]
TABLES += [*TABLES[:3], (96, 2, 32, 2)]


def written(folder, text):
    (folder / "scheme.toml").write_text(text)
    return folder / "scheme.toml"


@pytest.mark.slow
def test_a_mixed_plan_goes_through_every_stage_and_exports(convert, tmp_path, text_file):
    out = tmp_path / "out"
    scores = convert(out, "--recipe=best", "--scheme", written(tmp_path, MIXED))
    assert [*scores.values()][-1]["kl"] < 0.5
    model, ids = load_model(out), torch.randint(257, (2, 9))
    assert [layer.tables.shape for _, _, layer in model.projections()] == TABLES
    export_model(out, tmp_path / "export")
    assert torch.equal(load_export(tmp_path / "export")(ids).logits, model(ids).logits)
    assert load_recipe(written(tmp_path, printed("recipe", out))).recipe.scheme == model.config.plan
    latency = json.loads(printed("latency", tmp_path / "export", "--json"))
    assert SchemePlan.from_dict(latency["scheme"]) == model.config.plan
    assert latency["memory"]["stored_bytes"] == sum(f.stat().st_size for f in tmp_path.glob("export/*.bin"))


@pytest.mark.slow
def test_a_float_projection_scores_and_is_refused_by_name(convert, tmp_path, text_file, caplog):
    out = tmp_path / "out"
    convert(out, "--recipe=paper", "--scheme", written(tmp_path, MIXED + ABLATION))
    assert "not export: layer 0's up_gate stays in float" in caplog.text
    assert [type(layer) is nn.Linear for _, _, layer in load_model(out).projections()].count(True) == 1
    assert json.loads(printed("eval", out, "--text", text_file, "--limit", 1, "--json"))["perplexity"] < 257
    errors = json.loads(printed("errors", out, "--text", text_file, "--limit", 1, "--json"))
    assert [bool(layer) for layer in errors["up_gate"]] == [False, True]
    with pytest.raises(LutllmError, match="0's up_gate stays in float"):
        export_model(out, tmp_path / "export")


def test_a_run_does_not_resume_under_other_overrides(convert, tmp_path):
    flags = "--stages", "kmeans", "--scheme"
    convert(tmp_path / "out", *flags, written(tmp_path, MIXED))
    with pytest.raises(LutllmError, match="override"):
        convert(tmp_path / "out", *flags, written(tmp_path, MIXED + ABLATION))


def test_a_recipes_scheme_table_has_the_keys_of_a_scheme_file(tmp_path):
    plan = load_scheme(written(tmp_path, MIXED + ABLATION))
    recipe = "[scheme]\n" + (MIXED + ABLATION).replace("[[override]]", "[[scheme.override]]")
    assert load_recipe(written(tmp_path, recipe)).recipe.scheme == plan
    assert load_scheme(written(tmp_path, scheme_toml(plan))) == plan


def test_a_single_flag_changes_every_projection_of_the_plan(tmp_path, tiny_folder):
    words = "latency", tiny_folder, "--scheme", written(tmp_path, MIXED), "--weight-centroids", 2, "--json"
    plan = SchemePlan.from_dict(json.loads(printed(*words))["scheme"])
    assert {scheme.weight_centroids for _, _, scheme in plan.schemes(2)} == {2}
    assert plan.scheme("down", 1, 2).table_bits == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('base = "acurate"', "use one of .*paper, accurate"),
        ("vector_lenght = 1", "vector_length"),
        ('group_size = "every"', "group_size"),
        ('[[override]]\nprojections = ["gate"]\ntable_bits = 4', "list some of qkv, o, up_gate, down"),
        ("[[override]]\nlayers = [0]", "changes nothing"),
        ("[[override]]\nlayers = [2]\ntable_bits = 4", "use -2 to 1"),
        ("[[override]]\nfloat = true", "every projection in float"),
    ],
)
def test_a_wrong_scheme_file_is_refused_before_any_work(convert, tmp_path, text, message):
    with pytest.raises(LutllmError, match=message):
        convert(tmp_path / "out", "--scheme", written(tmp_path, text))
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_python_takes_a_plan_and_refuses_a_swapped_layer(tmp_path):
    plan = SchemePlan(PRESETS["balanced"].default, [Override(projections=["o"], layers=[-1], float=True)])
    ids = torch.randint(257, (8, 32))
    settings = Calibration(kmeans_iterations=1, admm_iterations=2, gated_rounds=1, importance_tokens=64)
    recipe = lutllm_train.Recipe(precondition=Precondition(tokens=64, rotation_steps=2), calibration=settings)
    prepared = lutllm_train.prepare(tiny_model(), ids, plan, recipe=recipe)
    converted = lutllm_train.convert(prepared, ids, recipe=recipe)
    assert torch.equal(converted.layers[1].o.weight, prepared.layers[1].o.weight)
    assert converted.layers[0].o.tables.shape == (64, 1, 64, 8)
    prepared.layers[0].o = converted.layers[0].o = nn.Linear(64, 64, bias=False)
    with pytest.raises(LutllmError, match="Layer 0's o is a Linear"):
        lutllm_train.convert(prepared, ids)
    with pytest.raises(LutllmError, match="Layer 0's o is a Linear"):
        save_checkpoint(converted, tiny_tokenizer(), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The Triton kernel")
@pytest.mark.parametrize("backend", ["cpu", "triton"])
@pytest.mark.parametrize(
    "scheme", [*PRESETS.values(), Scheme(weight_centroids=6, group_size="all", table_bits=4)], ids=str
)
def test_every_back_end_gives_the_references_sums(backend, scheme):
    if backend == "triton":
        pytest.importorskip("triton")
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    layer = tiny_integer_model(scheme=scheme, hidden_size=16, intermediate_size=333).layers[0].up_gate
    layer, x = layer.to(device), torch.randn(19, 16, device=device)
    with use_backend("reference"):
        codes, sums = layer.codes(x), layer.sums(layer.codes(x))
    with use_backend(backend):
        assert torch.equal(layer.codes(x), codes)
        assert torch.equal(layer.sums(codes), sums)
        assert torch.equal(layer.sums(codes[:1]), sums[:1])

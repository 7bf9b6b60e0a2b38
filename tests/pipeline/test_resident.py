"""Recipes, scores and the Python API under a scheme with a resident table."""

import pytest
import torch
from torch import nn

import lutllm_train
from lutllm_train import LUTLinear, Recipe
from lutllm_train.calibration import resident
from lutllm_train.cli.options import with_settings
from lutllm_train.model.checkpoint import load_model
from lutllm_train.pipeline.plan import plan_run
from lutllm_train.pipeline.recipes import BUNDLED, load_recipe
from lutllm_train.scheme import PRESETS
from lutllm_train.settings import Calibration, Data, Machine
from tests.tiny import tiny_text, tiny_tokenizer


def test_every_bundled_recipe_runs_the_stages_that_mean_something(tiny_folder, text_file):
    flags = {"scheme": "lut4", "data": str(text_file)}
    requests = {name: with_settings(load_recipe(name), flags) for name in BUNDLED}
    stages = {name: plan_run(str(tiny_folder), None, each).recipe.stages for name, each in requests.items()}
    assert stages["paper"] == stages["qwen3-paper"] == ("kmeans", "joint", "fit")
    assert stages["two-stage"] == stages["qwen3-best"] == ("precondition", "kmeans", "joint", "fit", "tune")
    assert all("fit" in each for each in stages.values())


@pytest.mark.slow
@torch.no_grad()
def test_a_stages_score_is_that_of_the_saved_model_with_its_lookup_head(convert, tiny_folder, tmp_path):
    (tmp_path / "text.txt").write_text(text := tiny_text(40))
    (tmp_path / "plan.toml").write_text(
        'base = "lut4"\n[[override]]\nprojections = ["head"]\nweight_centroids = 4'
    )
    flags = "--scheme", tmp_path / "plan.toml", "--stages=fit", "--data-validation-tokens=32"
    with torch.enable_grad():
        scores = convert(tmp_path / "out", *flags, model=tiny_folder, data=tmp_path / "text.txt")
    model, ids = load_model(tmp_path / "out"), torch.tensor([[*tiny_tokenizer().encode(text)[-31:], 0]])
    log_p = load_model(tiny_folder)(ids).logits.log_softmax(-1)

    def kl():
        return float((log_p.exp() * (log_p - model(ids).logits.log_softmax(-1))).sum(-1).mean())

    assert kl() == pytest.approx(scores["fit"]["kl"], rel=0.01)
    model.lm_head.lookup = None
    assert kl() < 0.8 * scores["fit"]["kl"]


@pytest.mark.slow
def test_a_model_is_prepared_trained_and_converted_in_memory(trained_folder, caplog):
    stock, ids = load_model(trained_folder), torch.tensor(tiny_tokenizer().encode(tiny_text())[:1280])
    samples, held_out = ids.view(40, 32).split([32, 8])
    recipe = Recipe(stages=("kmeans", "gptvq", "tables"), scheme="lut4", calibration=Calibration(passes=1))
    prepared = lutllm_train.prepare(stock, samples, recipe=recipe)
    prepared(samples[:2], labels=samples[:2]).loss.backward()
    assert prepared.layers[0].qkv.weight.grad.any()
    model = lutllm_train.convert(prepared, samples, recipe=recipe)
    assert model.config.stages == ["kmeans", "fit"] and model.lm_head.lookup is not None
    assert "calibration.passes" in caplog.text
    assert model(held_out, labels=held_out).loss < stock(held_out, labels=held_out).loss + 0.05


@pytest.mark.parametrize(("scheme", "decibels"), [("lut4", 20), ("lut3", 14.5)])
def test_one_layer_loses_about_what_its_bits_allow(scheme, decibels):
    """Without the trellis, 4 and 3 bits would give a normal source 20.2 and 14.6 dB."""
    linear, x = nn.Linear(70, 130), torch.randn(2000, 70) + 3
    prepared = lutllm_train.prepare(linear, x, scheme)
    layer = lutllm_train.convert(prepared, x)
    assert isinstance(prepared, LUTLinear) and layer.scheme == PRESETS[scheme].default
    assert linear(x).var(dim=0).mean() / (layer(x) - linear(x)).square().mean() > 10 ** (decibels / 10)


@pytest.mark.slow
def test_the_heads_rows_count_by_their_chances_outside_the_likeliest_64(trained_folder, monkeypatch):
    calls, fit = [], resident.fit_resident
    monkeypatch.setattr(resident, "fit_resident", lambda *given: calls.append(given) or fit(*given))
    samples = torch.tensor(tiny_tokenizer().encode(tiny_text())[:512]).view(16, 32)
    exact = {"data": Data(repeat_share=0.0), "machine": Machine(precision="fp32")}
    recipe = Recipe(stages=("kmeans", "fit"), scheme="lut4", **exact)
    prepared = lutllm_train.prepare(load_model(trained_folder), samples, recipe=recipe)
    model = lutllm_train.convert(prepared, samples, recipe=recipe)
    model.lm_head.lookup = None
    chances = model(samples).logits.detach().flatten(0, 1).softmax(dim=1)
    tail = (chances * (chances < chances.sort(dim=1).values[:, -64:-63])).sum(dim=0)
    torch.testing.assert_close(calls[-1][-1], tail / tail.mean() + 0.3, atol=0.05, rtol=0.05)

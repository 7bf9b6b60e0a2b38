"""What lets a CPU convert a large model: layers on disk, its own `quick`, and errors shown as they arise."""

import logging
import re
from dataclasses import replace

import psutil
import pytest
import torch
from safetensors.torch import load_file

from lutllm_train.calibration import codebooks
from lutllm_train.cli.options import with_settings
from lutllm_train.model import paging
from lutllm_train.model.checkpoint import load_model
from lutllm_train.model.importer import import_config, import_model
from lutllm_train.pipeline import plan
from lutllm_train.pipeline.estimate import estimate
from lutllm_train.pipeline.recipes import bundled, load_recipe
from tests.pipeline.conftest import printed
from tests.tiny import tiny_model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stages", "scheme"), [("precondition,fit", "paper"), ("precondition,finetune,fit", "lut4")]
)
def test_paging_changes_no_byte_and_resumes_from_its_shards(convert, tmp_path, monkeypatch, stages, scheme):
    whole, paged = tmp_path / "whole", tmp_path / "paged"
    flags = f"--stages={stages}", f"--scheme={scheme}"
    convert(whole, *flags)
    monkeypatch.setattr(paging, "PAGED_WEIGHTS", 0)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr("lutllm_train.calibration.walk.Walk.save", None)
        convert(paged, *flags)
    convert(paged, *flags)
    assert len(list((paged / "stages/precondition").glob("model-*.safetensors"))) == 3
    dense = (load_model(each / "stages/precondition").state_dict() for each in (whole, paged))
    torch.testing.assert_close(*dense, atol=0, rtol=0)
    integer = (load_file(each / "model.safetensors") for each in (whole, paged))
    torch.testing.assert_close(*integer, atol=0, rtol=0)


@pytest.mark.skipif(not psutil.LINUX, reason="reads Linux's memory maps")
@torch.no_grad()
def test_a_pass_holds_one_paged_layer_at_a_time(tmp_path):
    stock = tiny_model(num_hidden_layers=8, intermediate_size=1024)
    model, held = import_model(stock, paged_to=tmp_path), []

    def resident(*_):
        held.append(sum(each.rss for each in psutil.Process().memory_maps() if str(tmp_path) in each.path))

    for block in model.blocks:
        block.register_forward_hook(resident)
    ids = torch.arange(9)[None]
    torch.testing.assert_close(model(ids).logits, stock(ids).logits, atol=1e-4, rtol=1e-4)
    assert held == pytest.approx([4 * model.config.layer_weights] * 8, rel=0.1)
    assert not list(tmp_path.iterdir())


def test_the_estimate_of_a_fit_does_not_grow_with_the_layers():
    def memory(layers):
        config = import_config(tiny_model().config)
        config.update({"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": layers})
        return estimate(config, replace(bundled("quick-large"), scheme="lut4"), torch.device("cpu"))[
            -1
        ].memory_bytes

    assert memory(8) == pytest.approx(memory(2), rel=0.01)


@pytest.mark.parametrize(("dtype", "name"), [(torch.float32, ""), (torch.bfloat16, "-bf16")])
def test_quick_follows_the_model_and_the_scheme_but_for_what_its_user_says(
    tiny_folder, tmp_path, monkeypatch, dtype, name
):
    monkeypatch.setattr("lutllm_train.precision.matmul_dtype", lambda precision, device: dtype)
    monkeypatch.setattr("lutllm_train.precision.default_device", lambda: torch.device("cpu"))

    def planned(recipe, **flags):
        return plan.plan_run(str(tiny_folder), None, with_settings(load_recipe(recipe), flags)).recipe

    (tmp_path / "mine.toml").write_text('base = "quick"')
    (tmp_path / "printed.toml").write_text(printed("recipe", "quick"))
    for size in ("", "-large"):
        monkeypatch.setattr(plan, "LARGE_WEIGHTS", 0 if size else plan.LARGE_WEIGHTS)
        usual, resident = bundled(f"quick{size}{name}"), planned("quick")
        assert planned("quick", scheme="accurate") == replace(usual, scheme="accurate")
        assert resident == planned(tmp_path / "mine.toml")
        assert resident.data.window < usual.data.window and not resident.data.long_share
        assert resident.calibration.tokens == usual.calibration.tokens * 2 // 3
        assert resident.data.sampled_share * resident.calibration.tokens == pytest.approx(
            resident.data.sampled_tokens, rel=0.01
        )
        assert size or planned(tmp_path / "printed.toml") == resident
    more = {"calibration_tokens": 100_000, "data_sampled_tokens": 10_000}
    assert planned("quick", **more).data.sampled_share == 0.1
    assert planned("quick", **more, data_sampled_share=0.9).data.sampled_share == 0.9
    assert planned("best") == bundled("best")
    assert planned("quick", data_window=256).data.window == 256
    usual = bundled("quick").calibration.admm_iterations
    assert planned("quick", calibration_admm_iterations=usual).calibration.admm_iterations == usual


@pytest.mark.slow
def test_each_layer_shows_its_error_and_a_lost_model_is_flagged_at_once(
    convert, tmp_path, monkeypatch, caplog
):
    def errors(out):
        caplog.clear()
        with caplog.at_level(logging.INFO, "lutllm_train"):
            convert(tmp_path / out, "--stages=fit", "--scheme=paper")
        return list(map(float, re.findall(r"fit, layer \d: held-out error ([\d.]+)%", caplog.text)))

    good = errors("good")
    assert len(good) == 2 and 0 < min(good) <= max(good) < 50 and "lost the model" not in caplog.text
    rounding = codebooks.round_tables
    monkeypatch.setattr(
        codebooks, "round_tables", lambda layer, *rest: (rounding(layer, *rest), layer.scale.neg_())
    )
    assert errors("lost")[0] > 80
    assert re.findall(r"layer (\d) has lost the model", caplog.text) == ["0"]

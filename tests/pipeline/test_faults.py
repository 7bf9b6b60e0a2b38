import itertools
import shutil

import pytest
import torch
from filelock import FileLock
from safetensors.torch import load_file, save_file

from lutllm_train import LutllmError, files

pytestmark = pytest.mark.slow

EVERY_KIND = ("--stages", "precondition,kmeans,joint,fit,tune", "--tune-index-rate", 0.3, "--save-seconds", 0)
BRIEF = ("--calibration-tokens", 512, "--joint-tokens", 512, "--tune-tokens", 768, "--blocks-tokens", 512)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.mark.parametrize("scheme", ["paper", "lut4"])
def test_a_run_cut_at_every_write_ends_with_the_bytes_of_an_unbroken_one(
    convert, tmp_path, monkeypatch, scheme
):
    """Each attempt gets one more file or checkpoint written, and then the disk is full."""
    monkeypatch.setattr("lutllm_train.training.reseeding.IDLE_TOKENS", 400)
    flags = (*EVERY_KIND, *BRIEF, "--data-sampled-tokens", 128, "--data-validation-tokens", 64)
    flags += ("--calibration-embedding-rounds", 2, "--tune-centroid-rate", 0)  # so only reseeding moves them
    flags += ("--tune-float-share", 0.5, "--scheme", scheme)
    convert(tmp_path / "whole", *flags)
    seen, flush = set(), files._flush

    def fail_once(path):
        if path.name.endswith((".safetensors.partial", "model.safetensors", ".int32", "run.json.partial")):
            mark = (
                path,
                path.read_bytes() if "run.json" not in path.name else path.read_text().count("minutes"),
            )
            if mark not in seen:
                seen.add(mark)
                raise OSError(28, "No space left on device")
        flush(path)

    monkeypatch.setattr(files, "_flush", fail_once)
    for attempt in itertools.count():
        assert attempt < 60, "the run makes no progress"
        try:
            convert(tmp_path / "cut", *flags)
            break
        except OSError:
            continue
    assert attempt > 20
    assert (tmp_path / "cut/model.safetensors").read_bytes() == (
        tmp_path / "whole/model.safetensors"
    ).read_bytes()
    assert not (tmp_path / "cut/work").exists()


def test_another_recipe_data_or_model_is_refused_with_the_difference(
    convert, tmp_path, tiny_folder, text_file
):
    out, stage = tmp_path / "out", ("--stages=precondition", "--scheme=paper")
    convert(out, *stage)
    before = contents(out)
    (tmp_path / "other.txt").write_text(text_file.read_text() + "More.")
    for flags, given, cause in [
        (("--table-bits", 4), {}, "scheme.table_bits was 8 and is now 4"),
        ((), {"data": tmp_path / "other.txt"}, "data.source was"),
        ((), {"model": tiny_folder}, "model was"),
    ]:
        with pytest.raises(LutllmError, match=f"{cause}.*--from"):
            convert(out, *stage, *flags, **given)
    convert(out, *stage, "--save-seconds", 5, data=shutil.copy(text_file, tmp_path / "moved.txt"))
    assert contents(out) == before


def test_a_folder_that_holds_other_files_or_another_run_is_left_alone(convert, tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(LutllmError, match="Another run"):
        convert(tmp_path)
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(LutllmError, match="thesis"):
        convert(tmp_path)
    assert contents(tmp_path) == {tmp_path / "thesis.tex": b"mine"}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--table-bits", 5), "--table-bits.*8 or 4"),
        (("--tune-weight-rate", "nan"), "--tune-weight-rate"),
        (("--data-sampled-share", 2), "--data-sampled-share.*less than or equal to 1"),
        (("--stages", "fit,polish"), "no stage 'polish'"),
        (("--stages", "gptvq"), "gptvq cannot take a model in dense form"),
        (("--scheme", "lut4", "--stages", "kmeans,gptvq,tables"), "gptvq works on codebooks.*kmeans,fit,"),
        (("--data", "absent.txt"), "absent.txt does not exist"),
        (("--data", "~absent.txt"), "~absent.txt does not exist"),
        (("--from", "no/such/folder"), "no folder"),
    ],
)
def test_bad_input_is_refused_before_any_work(convert, tmp_path, flags, cause):
    with pytest.raises(LutllmError, match=cause):
        convert(tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


def edited(trained_folder, folder, edit):
    tensors = load_file(trained_folder / "model.safetensors")
    edit(tensors)
    save_file(tensors, shutil.copytree(trained_folder, folder) / "model.safetensors", {"format": "pt"})
    return folder


@pytest.mark.parametrize("scheme", ["paper", "lut4"])
def test_dead_channels_and_fewer_tokens_than_centroids_are_survived(
    convert, trained_folder, tmp_path, scheme
):
    def kill(tensors):
        tensors["model.layers.0.mlp.up_proj.weight"][:40] = 0
        tensors["model.layers.1.self_attn.v_proj.weight"][:] = 0

    model = edited(trained_folder, tmp_path / "in", kill)
    scores = convert(
        tmp_path / "out", "--recipe=best", "--scheme", scheme, "--calibration-tokens=20", model=model
    )
    assert 0 < scores["tune"]["kl"] < 5


def test_nan_in_the_original_is_named_before_any_work(convert, trained_folder, tmp_path):
    model = edited(
        trained_folder, tmp_path / "in", lambda t: t["model.layers.1.mlp.up_proj.weight"][3].fill_(torch.nan)
    )
    with pytest.raises(LutllmError, match=r"layers\.1\.mlp\.up_proj"):
        convert(tmp_path / "out", model=model)
    assert not (tmp_path / "out").exists()

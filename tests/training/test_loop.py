"""The training stages on a tiny model: what they read, how they resume, and what they hand on."""

import copy
import itertools
import logging
import re
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lutllm_train import LutllmError, Recipe, prepare
from lutllm_train.data.corpus import Corpus
from lutllm_train.data.tokens import TEXT, Span, Tokens
from lutllm_train.job import Job
from lutllm_train.layers import codebook
from lutllm_train.model.importer import import_model
from lutllm_train.scheme import PRESETS, Override, SchemePlan
from lutllm_train.stages import STAGES
from lutllm_train.training import objective
from lutllm_train.training.order import own_passes, plan_steps
from lutllm_train.training.state import TrainingState
from tests.tiny import tiny_integer_model, tiny_model, tiny_text, tiny_tokenizer


@pytest.fixture(scope="module")
def tokens():
    ids = np.array(tiny_tokenizer()(tiny_text(100)).input_ids)
    return Tokens(ids, [Span(0, len(ids), TEXT)])


@pytest.fixture
def job_for(tokens, tmp_path):
    """Six steps or so of `stage`, on the text's own labels unless `loss` says otherwise."""

    def job(stage, *, micro_tokens=128, held_out=64, loss="task", folder="work", **settings):
        recipe = Recipe(loss=loss, scheme="paper")
        data = replace(recipe.data, window=16, long_window=48, long_share=0.3, validation_tokens=held_out)
        machine = replace(recipe.machine, precision="fp32", micro_tokens=micro_tokens, save_seconds=0.0)
        training = replace(getattr(recipe, stage), **{"tokens": 512, "batch_tokens": 96} | settings)
        return Job(
            recipe=replace(recipe, data=data, machine=machine, **{stage: training}),
            corpus=Corpus([tokens], [1.0], data),
            device=torch.device("cpu"),
            stage=stage,
            progress=tmp_path / folder,
        )

    return job


def stop(run, model, job, steps):
    """Run a copy of the model until that many steps are saved."""
    saves, save = itertools.count(1), TrainingState.save

    def stopping(*arguments, **options):
        save(*arguments, **options)
        if next(saves) == steps:
            raise InterruptedError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(TrainingState, "save", stopping)
        run(copy.deepcopy(model), job)


def weights(model):
    return torch.cat([tensor.flatten().float() for tensor in model.state_dict().values()])


@pytest.mark.parametrize(("first", "then"), [(128, 16), (16, 128)])
def test_a_run_resumed_with_other_micro_tokens_ends_as_an_unbroken_one(job_for, first, then):
    start = import_model(tiny_model())
    whole, resumed = copy.deepcopy(start), copy.deepcopy(start)
    STAGES["finetune"].run(whole, job_for("finetune", folder="whole"))
    stop(STAGES["finetune"].run, start, job_for("finetune", micro_tokens=first), steps=3)
    STAGES["finetune"].run(resumed, job_for("finetune", micro_tokens=then))
    assert (weights(resumed) - weights(whole)).norm() < 0.01 * (weights(start) - weights(whole)).norm()


@pytest.mark.parametrize(("processes", "micro_tokens", "parts"), [(1, 20, 1), (3, 128, 1), (8, 32, 2)])
def test_the_processes_share_out_each_row_of_a_step_once(job_for, processes, micro_tokens, parts):
    job = job_for("finetune", micro_tokens=micro_tokens)
    ranks = [SimpleNamespace(process_index=rank, num_processes=processes) for rank in range(processes)]
    for step in plan_steps(job, job.recipe.finetune, parts):
        shares = [own_passes(replace(job, accelerator=rank), job.recipe.finetune, step) for rank in ranks]
        assert len(set(map(len, shares))) == 1
        passes = [rows for share in shares for rows in share]
        assert Counter(itertools.chain(*passes)) == Counter(itertools.chain(*step))
        padded = [len(rows) * max(span.end - span.start for _, span in rows) for rows in passes if rows[1:]]
        assert max(padded, default=0) <= micro_tokens


@pytest.mark.parametrize(("scheme", "held_out"), [(None, 0), (None, 64), ("paper", 64), ("lut4", 0)])
def test_training_that_does_harm_is_undone_even_after_a_resume(
    job_for, caplog, monkeypatch, scheme, held_out
):
    stage = "tune" if scheme else "finetune"
    monkeypatch.setattr("lutllm_train.training.reseeding.IDLE_TOKENS", 1)
    model = tiny_integer_model(scheme=scheme) if scheme else import_model(tiny_model())
    rates = {"weight_rate": 3.0, "gain_rate": 3.0} | ({"index_rate": 3.0} if stage == "tune" else {})
    teacher, start = copy.deepcopy(model), weights(model)
    job = replace(job_for(stage, loss="distill", held_out=held_out, **rates), teacher=lambda pin: teacher)
    with torch.no_grad():
        teacher.norm.weight *= 1.01
    stop(STAGES[stage].run, model, job, steps=3)
    with caplog.at_level(logging.WARNING, "lutllm_train"):
        STAGES[stage].run(model, job)
    assert torch.equal(weights(model), start)
    assert f"WARNING: {stage}" in caplog.text and model.config.undone_stages == [stage]


def test_tune_ends_on_the_integer_tables_and_keeps_what_helps(job_for, monkeypatch):
    model, trained_on, table_sums = tiny_integer_model(scheme="paper"), [], codebook.table_sums
    monkeypatch.setattr(
        codebook, "table_sums", lambda *a: trained_on.append(model.training) or table_sums(*a)
    )
    job, start = job_for("tune", float_share=0.75, tokens=64, batch_tokens=16), weights(model)
    job.corpus.settings = replace(job.corpus.settings, long_share=0.0)
    STAGES["tune"].run(model, job)
    assert sum(trained_on) == 2 * 4  # each layer's projections, in the last of four steps
    assert not torch.equal(weights(model), start) and not hasattr(model.config, "undone_stages")


def changed_tensors(model, start):
    """By their names within a layer, or within the model."""
    before = start.state_dict()
    names = (name for name, tensor in model.state_dict().items() if not torch.equal(tensor, before[name]))
    return {
        re.sub(r"layers\.\d+\.(qkv|o|up_gate|down)\.", "*.", name) for name in names if "norm" not in name
    }


def test_tune_trains_a_resident_models_scales_gains_and_biases_alone(job_for, monkeypatch):
    monkeypatch.setattr("lutllm_train.training.reseeding.IDLE_TOKENS", 1)
    start, job = (
        tiny_integer_model(scheme="lut4", pinned=False),
        job_for("tune", held_out=0, index_rate=1, float_share=0.5),  # held out, six steps are a coin toss
    )
    whole, resumed = copy.deepcopy(start), copy.deepcopy(start)
    stop(STAGES["tune"].run, start, job, steps=2)
    STAGES["tune"].run(resumed, job)
    STAGES["tune"].run(whole, replace(job, progress=job.progress / "whole"))
    assert changed_tensors(whole, start) == {"*.scale", "*.gain", "*.bias"}
    assert torch.equal(weights(resumed), weights(whole))
    assert whole.config.form == "integer"


def test_joint_trains_the_weights_of_a_model_that_is_prepared_for_the_resident_table(job_for, tokens):
    start = prepare(tiny_model(), torch.from_numpy(tokens.ids[:256]).view(8, 32), "lut4")
    STAGES["joint"].run(model := copy.deepcopy(start), job_for("joint", reconstruction=1.0))
    assert {name for name in changed_tensors(model, start) if "pinned" not in name} == {"*.weight"}


def test_the_loss_is_that_of_the_lookup_head(job_for):
    coarse = PRESETS["lut3"].default, [Override(projections=["head"], weight_centroids=4)]
    model, job = tiny_integer_model(scheme=SchemePlan(*coarse)), job_for("tune")
    batch = job.batch(job.corpus.validation[0][:1], model)
    expected = model(batch.ids, labels=batch.ids, num_items_in_batch=1).loss.item()
    assert objective.Objective(model, job)(batch, 1.0, 1.0).item() == pytest.approx(expected, rel=1e-6)
    model.lm_head.lookup = None
    assert objective.Objective(model, job)(batch, 1.0, 1.0).item() != pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("bad_steps", [1, 3])
def test_a_loss_that_is_not_finite_is_skipped_and_then_stops_the_run(job_for, monkeypatch, caplog, bad_steps):
    model, factors, head_loss = import_model(tiny_model()), iter([torch.nan] * bad_steps), objective.head_loss
    monkeypatch.setattr(
        objective,
        "head_loss",
        lambda *a, **k: head_loss(*a, **k) * (next(factors, 1) if model.training else 1),
    )
    if bad_steps == 1:
        STAGES["finetune"].run(model, job_for("finetune"))
        assert "step is skipped" in caplog.text and weights(model).isfinite().all()
    else:
        with pytest.raises(LutllmError, match=r"finetune, step 2.*not finite, at norm"):
            STAGES["finetune"].run(model, job_for("finetune"))

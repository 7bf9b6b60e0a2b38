"""What converted models and their rivals keep: broad ratio, KL and zero-shot tasks.

    python -m benchmarks.quality ORIGINAL SCORES NAME... --texts TEXTS --data CALIBRATION [--tasks ...]

A NAME is a run's folder, a GGUF file, `original`, `W4A8`, or `SpinQuant-W4A8` at any widths; `random-W4A8` is
that without learning. TEXTS has a file for each kind of text. Each score goes to the folder SCORES and is not
taken again, so several processes can share the work. The table has all that is there. Every model reads the
first run's pinned token before each text. --windows 1x2048x8 has the tokens of 1x2048, cut into 8 windows.
"""

import json
import pickle
import re
from functools import cache, partial
from hashlib import sha256
from pathlib import Path

import click
import torch
from transformers.modeling_outputs import CausalLMOutputWithPast

from benchmarks import rivals
from lutllm_train.cli.main import run
from lutllm_train.data.documents import read_documents
from lutllm_train.eval.harness import Protocol, score_model
from lutllm_train.eval.models import load_for_scoring
from lutllm_train.eval.perplexity import broad_ratio, score_windows, text_windows
from lutllm_train.eval.retention import kept
from lutllm_train.eval.spinquant import STEPS, spinquant
from lutllm_train.eval.tasks import load_benchmarks
from lutllm_train.export.accelerator.device import load_device
from lutllm_train.export.accelerator.estimate import estimate
from lutllm_train.export.accelerator.sources import load_workload
from lutllm_train.model.checkpoint import load_config, load_tokenizer
from lutllm_train.reports.scores import figure, mean_estimate


class Remembered:
    """The original as a baseline. Its logits for short windows wait on disk for the next model."""

    def __init__(self, original, folder):
        self.model, self.config, self.folder = cache(partial(load_for_scoring, original)), None, folder
        self.device = torch.device("cpu")
        folder.mkdir(parents=True, exist_ok=True)

    def __call__(self, ids, use_cache, **options):
        if use_cache:
            return self.model()(ids.to(self.model().device), use_cache=True, **options)
        if not (path := self.folder / sha256(ids.numpy().tobytes()).hexdigest()).exists():
            torch.save(self.model()(ids.to(self.model().device)).logits.cpu(), path)
        return CausalLMOutputWithPast(logits=torch.load(path))


def load(name, original, data, recipe):
    if name.endswith(".gguf"):
        from benchmarks.llama_cpp_quality import load_quantised

        return load_quantised(original, Path(name))[0]
    if name == "W4A8":
        return rivals.w4a8(original, data, recipe)
    if match := re.fullmatch(r"(SpinQuant|random)-W(\d)A(\d)", name):
        windows = text_windows(read_documents(data, fitting=True), load_tokenizer(original), 256, STEPS)
        steps = STEPS if match[1] == "SpinQuant" else 0
        return spinquant(load_for_scoring(original), windows, int(match[2]), int(match[3]), steps)
    return load_for_scoring(original if name == "original" else name)


def bits(name):
    """That a weight of the layers takes, with its scales and any tables."""
    if name.endswith(".gguf"):
        from benchmarks.llama_cpp_quality import stored_bits

        return stored_bits(name)["bits"]
    if Path(name).is_dir():
        return estimate(load_workload(name), load_device())["memory"]["bits_per_weight"]
    return rivals.BITS if name == "W4A8" else None


def report(scores, original):
    """One model's line, from its scores and the original's by name."""
    cells, tasks = [], {name: score for name, score in scores.items() if not name.startswith("texts")}
    for name in sorted(scores.keys() - tasks.keys()):
        texts = scores[name]
        kl = mean_estimate([(each.kl, each.kl_stderr) for each in texts.values()])
        cells += [f"{name}: broad ratio {figure(*broad_ratio(texts.values()), 3)}", f"KL {figure(*kl, 4)}"]
        cells += [f"{kind} {each.ratio:.3f}" for kind, each in texts.items()]
    for task, score in tasks.items():
        chance = f" (chance is {score.chance:.1f})" if score.at_chance else ""
        cells.append(f"{task} {figure(score.score, score.stderr)} of {score.rows}{chance}")
    if shares := [kept(score, original[task]) for task, score in tasks.items() if task in original]:
        cells.append(f"mean kept {figure(*mean_estimate(shares))}%")
    return "; ".join(cells)


def read_scores(folder):
    return {
        own.name: {path.name: pickle.loads(path.read_bytes()) for path in sorted(own.glob("[!.]*"))}
        for own in sorted(folder.glob("[!.]*"))
    }


@click.command(help=__doc__)
@click.argument("original")
@click.argument("folder", metavar="SCORES", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--texts", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--windows", default="8x256", show_default=True, help="Of each text, as 8x256,1x2048.")
@click.option("--tasks", default="", help="With their rows, as lambada_openai:300,piqa:100.")
@click.option("--data-dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--data", default="", help="Calibration text for W4A8.")
@click.option("--recipe", default="quick", show_default=True, help="Whose tokens W4A8 calibrates on.")
def command(original, folder, names, texts, windows, tasks, data_dir, data, recipe):
    limits = {name: int(rows) for name, rows in (task.split(":") for task in tasks.split(",") if task)}
    tokenizer, benchmarks = load_tokenizer(original), load_benchmarks(list(limits), data_dir) if tasks else []
    baseline, pin = Remembered(original, folder / ".logits"), folder / ".pinned"
    if not pin.exists() and (runs := [name for name in names if Path(name).is_dir()]):
        pin.write_text(json.dumps(load_config(runs[0]).pinned_token_id))
    first_token = json.loads(pin.read_text()) if pin.exists() else None

    def text_scores(model, count, length, pieces=1):
        documents = {file.stem: read_documents(str(file)) for file in sorted(texts.iterdir())}
        rows = {kind: text_windows(each, tokenizer, length, count) for kind, each in documents.items()}
        rows = {kind: each.view(len(each) * pieces, -1) for kind, each in rows.items()}
        return {kind: score_windows(model, rows[kind], baseline, first_token=first_token) for kind in rows}

    for name in names:
        model, own = cache(partial(load, name, original, data, recipe)), folder / Path(name).name
        own.mkdir(exist_ok=True)
        (own / ".bits").write_text(json.dumps(bits(name)))
        for shape in windows.split(",") if texts and name != "original" else ():
            if not (path := own / f"texts {shape}").exists():
                path.write_bytes(pickle.dumps(text_scores(model(), *map(int, shape.split("x")))))
        for benchmark in benchmarks:
            if not (path := own / benchmark.name).exists():
                score = score_model(model(), tokenizer, benchmark, Protocol(limit=limits[benchmark.name]))
                path.write_bytes(pickle.dumps(score))
    found = read_scores(folder)
    for name, scores in found.items():
        click.echo(f"{name}: {report(scores, found.get('original', {}))}")


if __name__ == "__main__":
    run(command)

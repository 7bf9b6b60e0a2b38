"""What a large model keeps on a CPU: broad ratio, KL and zero-shot tasks.

    python -m benchmarks.large_model ORIGINAL SCORES NAME... --texts TEXTS --data-dir TASKS --data CALIBRATION

A NAME is a run's folder, `original` or `W4A8`. Each score goes to the folder SCORES, and is not taken again,
so several processes can share the work. The table has all that is there. Tables are scored in FP32. The
original and W4A8 run in bf16, the original's own type, where the CPU has instructions for it.
"""

import pickle
from functools import cache, partial
from pathlib import Path

import click
import torch

from benchmarks import rivals
from benchmarks.schemes import WINDOW
from lutllm_train.cli.main import run
from lutllm_train.data.documents import read_documents
from lutllm_train.eval.harness import Protocol, score_model
from lutllm_train.eval.models import load_for_scoring
from lutllm_train.eval.perplexity import broad_ratio, score_windows, text_windows
from lutllm_train.eval.retention import kept
from lutllm_train.eval.tasks import load_benchmarks
from lutllm_train.model.checkpoint import load_model, load_tokenizer
from lutllm_train.precision import matmul_dtype
from lutllm_train.reports.scores import figure, mean_estimate


def load(name, original, data):
    dtype = matmul_dtype("auto", torch.device("cpu"))
    if name == "original":
        return load_model(original, dtype=dtype)
    if name != "W4A8":
        return load_for_scoring(name)
    model = rivals.w4a8(original, data, "quick-large")
    for parameter in model.parameters():  # and not RoPE's frequencies
        parameter.data = parameter.data.to(dtype)
    return model


def text_scores(model, baseline, tokenizer, texts, count):
    windows = {
        file.stem: text_windows(read_documents(str(file)), tokenizer, WINDOW, count)
        for file in sorted(texts.iterdir())
    }
    return {kind: score_windows(model, rows, baseline) for kind, rows in windows.items()}


def report(scores, original):
    """One model's line, from its scores and the original's by name."""
    cells = []
    if texts := scores.pop("texts", None):
        kl = mean_estimate([(each.kl, each.kl_stderr) for each in texts.values()])
        cells += [f"broad ratio {figure(*broad_ratio(texts.values()), 3)}", f"KL {figure(*kl, 3)}"]
        cells += [f"{kind} {each.ratio:.2f}" for kind, each in texts.items()]
    for task, score in scores.items():
        chance = f" (chance is {score.chance:.1f})" if score.at_chance else ""
        cells.append(f"{task} {figure(score.score, score.stderr)} of {score.rows}{chance}")
    shares = [kept(score, original[task]) for task, score in scores.items() if task in original]
    return "; ".join([*cells, f"mean kept {figure(*mean_estimate(shares))}%"])


@click.command(help=__doc__)
@click.argument("original")
@click.argument("folder", metavar="SCORES", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--texts", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--windows", default=8, show_default=True, help="Of each text.")
@click.option("--tasks", default="lambada_openai,arc_easy,piqa,hellaswag", show_default=True)
@click.option("--rows", default=200, show_default=True, help="Of each task that is not given as NAME:ROWS.")
@click.option("--data-dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--data", default="", help="Calibration text for W4A8.")
def command(original, folder, names, texts, windows, tasks, rows, data_dir, data):
    limits = {name: int(own or rows) for name, _, own in (task.partition(":") for task in tasks.split(","))}
    tokenizer, benchmarks = load_tokenizer(original), load_benchmarks(list(limits), data_dir)
    for name in names:
        model, own = cache(partial(load, name, original, data)), folder / Path(name).name
        own.mkdir(parents=True, exist_ok=True)
        if texts and name != "original" and not (own / "texts").exists():
            scores = text_scores(model(), load("original", original, data), tokenizer, texts, windows)
            (own / "texts").write_bytes(pickle.dumps(scores))
        for benchmark in benchmarks:
            if not (path := own / benchmark.name).exists():
                path.write_bytes(
                    pickle.dumps(
                        score_model(model(), tokenizer, benchmark, Protocol(limit=limits[benchmark.name]))
                    )
                )
    found = {
        own.name: {path.name: pickle.loads(path.read_bytes()) for path in sorted(own.iterdir())}
        for own in sorted(folder.iterdir())
    }
    for name, scores in found.items():
        click.echo(f"{name}: {report(scores, found.get('original', {}))}")


if __name__ == "__main__":
    run(command)

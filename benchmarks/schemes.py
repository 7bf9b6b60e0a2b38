"""Measured quality against modelled time a token, for converted models and their rivals.

    python -m benchmarks.schemes ORIGINAL TEXTS RUN... --data CALIBRATION --scores scores.json --plot plot.png

TEXTS is a folder with a file for each kind of text. A run is named after its folder, and those called
`accurate` and `compact` also give the weight-only rivals. Scores that the JSON file has are not taken again.
"""

import json
from functools import partial
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure

from benchmarks import rivals
from lutllm_train.data.documents import read_documents
from lutllm_train.eval.models import load_for_scoring
from lutllm_train.eval.perplexity import score_windows, text_windows
from lutllm_train.export.accelerator.cycles import decode_seconds
from lutllm_train.export.accelerator.device import load_device
from lutllm_train.export.accelerator.quoted import QWEN3_1P7B
from lutllm_train.export.accelerator.sources import load_workload
from lutllm_train.model.checkpoint import load_config, load_tokenizer

WINDOW, WINDOWS = 256, 8  # of each kind of text


def losses(model, windows, pinned):
    """By kind of text: each window's mean loss."""
    return {
        kind: [np.log(score_windows(model, row[None], first_token=pinned).perplexity) for row in rows]
        for kind, rows in windows.items()
    }


def table_seconds(plan, model, device):
    """A plan that names layers is for one model alone."""
    if model is QWEN3_1P7B and any(override.layers for override in plan.overrides):
        return None
    return decode_seconds(model.with_plan(plan), device)


def plot(rows, models, path):
    """The axis is logarithmic in the added loss, which spreads the ratios near 1."""
    figure, ticks = Figure(figsize=(9, 4.2), layout="constrained"), [1.05, 1.1, 1.2, 1.5, 2, 4, 10, 50]
    for place, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for name, (ratio, is_rival, seconds) in rows.items():
            if seconds[place]:
                point, colour = (1e3 * seconds[place], np.log(ratio)), "#d55e00" if is_rival else "#0072b2"
                axes.plot(*point, "s" if is_rival else "o", color=colour)
                offset = (0, -13) if name == "W4A8" else (0, 7)  # it nearly coincides with another rival
                axes.annotate(
                    name, point, offset, textcoords="offset points", color=colour, ha="center", size=8
                )
        axes.set(yscale="log", xlabel=f"modelled ms a token, at {Path(models[place].name).name}'s shapes")
        axes.set_xlim(0, 1.15 * axes.get_xlim()[1])
        axes.set_yticks(np.log(ticks), map(str, ticks))
        axes.set_ylim(np.log(ticks[0]), 1.4 * np.log(max(ratio for ratio, _, _ in rows.values())))
        axes.minorticks_off()
        axes.grid(color="#eeeeee")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("measured perplexity over the original's", size="medium")
    figure.suptitle(f"{Path(models[0].name).name} on a V80: table lookups (round) and rivals (square)")
    figure.savefig(path, dpi=100)


@click.command(help=__doc__)
@click.argument("original")
@click.argument("texts", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("runs", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--data", help="Calibration text for W4A8, which is left out without it.")
@click.option("--scores", "path", required=True, type=click.Path(path_type=Path))
@click.option("--plot", "image", type=click.Path(path_type=Path))
def command(original, texts, runs, data, path, image):
    tokenizer, pinned = load_tokenizer(original), load_config(runs[0]).pinned_token_id
    files = sorted(texts.iterdir())
    windows = {
        file.stem: text_windows(read_documents(str(file)), tokenizer, WINDOW, WINDOWS) for file in files
    }
    scores = json.loads(path.read_text()) if path.exists() else {}

    def scored(name, load):
        if name not in scores:
            scores[name] = losses(load(), windows, pinned)
            path.write_text(json.dumps(scores))
        return np.array(list(scores[name].values()))

    entries = {}  # how to load each, whether it is a rival, and its time
    for run in runs:
        plan = load_config(run).plan
        entries[run.name] = partial(load_for_scoring, str(run)), False, partial(table_seconds, plan)
        if run.name in ("accurate", "compact"):
            cost = partial(
                rivals.loading_seconds, projection_bytes=partial(rivals.weight_only_bytes, plan.default)
            )
            entries[f"weight-only VQ, v={plan.default.vector_length}"] = (
                partial(rivals.weight_only, run),
                True,
                cost,
            )
    if data:
        cost = partial(rivals.loading_seconds, projection_bytes=rivals.w4a8_bytes)
        entries["W4A8"] = partial(rivals.w4a8, original, data), True, cost

    baseline = scored("original", partial(load_for_scoring, original))
    models, device, rows = (load_workload(original), QWEN3_1P7B), load_device(), {}
    click.echo(" | ".join(["", "broad ratio", *windows, *(f"ms, {model.name}" for model in models)]))
    for name, (load, is_rival, cost) in entries.items():
        excess_KN = scored(name, load) - baseline
        ratio, seconds = np.exp(excess_KN.mean()), [cost(model, device) for model in models]
        stderr = ratio * np.sqrt(excess_KN.var(axis=1, ddof=1).mean() / excess_KN.size)
        cells = [f"{each:.2f}" for each in np.exp(excess_KN.mean(axis=1))]
        cells += [f"{1e3 * each:.3f}" if each else "" for each in seconds]
        click.echo(" | ".join([name, f"{ratio:.3f} ± {stderr:.3f}", *cells]))
        rows[name] = ratio, is_rival, seconds
    if image:
        plot(rows, models, image)


if __name__ == "__main__":
    command()

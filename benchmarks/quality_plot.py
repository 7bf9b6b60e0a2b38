"""Measured KL against bits a weight, with a panel for each folder of scores that `benchmarks.quality` wrote.

python -m benchmarks.quality_plot SCORES... --out plot.png
"""

import json
from pathlib import Path
from statistics import mean

import click
from matplotlib.figure import Figure

from benchmarks.quality import read_scores
from lutllm_train.scheme import PRESETS

OURS, RIVALS, QUOTED = "#0072b2", "#d55e00", "#777777"


@click.command(help=__doc__)
@click.argument("folders", metavar="SCORES...", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path))
@click.option("--quote", "quotes", multiple=True, type=(str, str, float, float), help="FOLDER NAME BITS KL")
def command(folders, out, quotes):
    figure = Figure(figsize=(4.5 * len(folders), 4.6), layout="constrained")
    panels = figure.subplots(1, len(folders), sharex=True, sharey=True, squeeze=False)[0]
    for folder, axes in zip(folders, panels, strict=True):
        points = {name: (bits, kl) for own, name, bits, kl in quotes if own == folder.name}
        colours = dict.fromkeys(points, QUOTED)
        for name, scores in read_scores(folder).items():
            short = [texts for shape, texts in scores.items() if shape.endswith("x256")]
            if short and (bits := json.loads((folder / name / ".bits").read_text())):
                points[name] = bits, mean(each.kl for each in short[0].values())
                colours[name] = OURS if name in PRESETS else RIVALS
        for name, point in points.items():
            side, colour = 1 if name.endswith(".gguf") else -1, colours[name]
            axes.plot(*point, "s" if colour == RIVALS else "o", color=colour)
            style = {"color": colour, "size": 9, "ha": "left" if side > 0 else "right", "va": "center"}
            axes.annotate(
                name.removesuffix(".gguf"), point, (6 * side, 0), textcoords="offset points", **style
            )
        axes.set(title=folder.name, xlabel="bits a weight", xscale="log", yscale="log", xlim=(2.4, 15))
        for axis, ticks in (axes.xaxis, (3, 4, 5, 7, 10, 14)), (axes.yaxis, (0.05, 0.1, 0.2, 0.5, 1, 2)):
            axis.set_ticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.grid(color="#eeeeee")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("KL from the original, nats a token", size="medium")
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    command()

"""Where a converted model's error comes from: activation codebooks, weight codebooks or tables."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rich.table import Table
from torch import Tensor
from tqdm import tqdm

from lutllm_train.errors import LutllmError
from lutllm_train.files import atomic_file
from lutllm_train.kernels.centroids import gather_centroids
from lutllm_train.kernels.input_transform import hadamard, transformed
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.scheme import PROJECTIONS, Form

SOURCES = ("activations", "weights", "tables")
Decibels = dict[str, float]  # the signal-to-noise ratio of each source that adds noise
Report = dict[str, list[Decibels]]  # by projection, then layer


def _powers(layer: CodebookLinear | IntegerLinear, name: str, floats: Any, x_TD: Tensor) -> Tensor:
    """The exact output's power, then that of what each source adds to the output before it."""
    width, weight_MD, scales = layer.in_features, floats.weight, x_TD.new_ones(())
    if layer.scheme.transforms_input(name) and not isinstance(floats, LUTLinear):  # which has all this done
        (x_TD, scales), weight_MD = transformed(x_TD), hadamard(weight_MD)
    codebook = CodebookLinear.from_integer(layer) if isinstance(layer, IntegerLinear) else layer
    quantized_TD = gather_centroids(layer.codes(x_TD), layer.centroids, torch.float32)[:, :width]
    exact_TM, quantized_TM = x_TD @ weight_MD.T, quantized_TD @ weight_MD.T
    centred_TD = quantized_TD - codebook.centres.flatten()[:width]
    weighed_TM = centred_TD @ codebook.dense_weight()[:, :width].T + codebook.constant()
    rounded_TM = layer(x_TD) - (0 if layer.bias is None else layer.bias) if codebook.rounded else weighed_TM
    parts = [exact_TM, quantized_TM - exact_TM, weighed_TM - quantized_TM, rounded_TM - weighed_TM]
    if codebook.shifts.any():  # they give each row the mean that the fit wants, so that is no error
        parts[2:] = [part - part.mean(dim=0) for part in parts[2:]]
    return (torch.stack(parts) * scales).square().sum(dim=(1, 2))


@torch.no_grad()
def error_report(model: LUTForCausalLM, reference: LUTForCausalLM, windows_NT: Tensor) -> Report:
    """Each projection by itself, on its inputs in `reference`, a float model in the same basis."""
    has_codebooks = model.config.form in (Form.CODEBOOK, Form.INTEGER)
    if not has_codebooks or reference.config.form not in (Form.DENSE, Form.LUT):
        raise LutllmError("The report compares a model that has weight codebooks with a float stage of it.")
    if not torch.equal(model.lm_head.weight, reference.lm_head.weight):
        raise LutllmError("The reference is in another basis; name the last float stage of the same run.")
    powers: dict[tuple[str, int], Tensor] = defaultdict(lambda: torch.zeros(4, device=model.device))

    def record(name: str, index: int, layer: Any, inputs: tuple[Tensor]) -> None:
        powers[name, index] += _powers(getattr(model.layers[index], name), name, layer, inputs[0])

    hooks = [
        layer.register_forward_pre_hook(partial(record, name, block.index))
        for block, name, layer in reference.projections()
        if not model.config.spec(block.index, name).in_float
    ]
    for window in tqdm(windows_NT.to(model.device), "measuring", leave=False):
        reference(window[None], logits_to_keep=1, use_cache=False)
    for hook in hooks:
        hook.remove()

    def decibels(signal: Tensor, *noises: Tensor) -> Decibels:
        by_source = zip(SOURCES, noises, strict=True)
        return {source: float(10 * (signal / noise).log10()) for source, noise in by_source if noise > 0}

    return {name: [decibels(*powers[name, block.index]) for block in model.blocks] for name in PROJECTIONS}


def report_table(report: Report) -> Table:
    title = "Signal to noise in dB, lower is worse"
    table = Table("layer", *report, title=title, caption=" / ".join(SOURCES))
    for index, layer in enumerate(zip(*report.values(), strict=True)):
        table.add_row(str(index), *(" / ".join(f"{ratio:.0f}" for ratio in cell.values()) for cell in layer))
    return table


def plot_format(path: Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    kind = path.suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise LutllmError(f"A plot cannot be saved as {path.name}; end its name in .png, .svg or .pdf.")
    return kind


def plot_report(report: Report, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, len(report), sharey=True)
    for panel, (name, layers) in zip(panels, report.items(), strict=True):
        for source in SOURCES:
            panel.plot([layer.get(source, torch.nan) for layer in layers], marker=".", label=source)
        panel.set(title=name, xlabel="layer")
        panel.grid(alpha=0.3)
    panels[0].set(ylabel="signal to noise, dB (lower is worse)", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", title="error from")
    kind = plot_format(path)
    with atomic_file(path if path.suffix else path.with_suffix(f".{kind}")) as file:
        figure.savefig(file, format=kind, dpi=100)

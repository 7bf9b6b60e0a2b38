"""Time the kernels against their dense or stock counterparts, on Qwen3-1.7B's four projections.

    python benchmarks/kernel_speed.py [PART ...] [--shape o] [--dtype bfloat16] [--json]

Rivals take turns within one run and each keeps its best time, so read the ratios. A GPU is used if present.
"""

import json
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from importlib.util import find_spec
from itertools import cycle
from typing import Any

import click
import torch
from rich.console import Console
from rich.table import Table
from torch import Tensor, nn

from lutllm_train.kernels.centroids import gather_centroids
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.kernels.lut_linear import matmul_dtype
from lutllm_train.kernels.search import search
from lutllm_train.layers.integer import IntegerLinear
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.scheme import Geometry, Scheme

SHAPES = {"qkv": (2048, 4096), "o": (2048, 2048), "up_gate": (2048, 12288), "down": (6144, 2048)}
TOKENS = 512
COLD_BYTES = 2**28  # copies of a layer take turns until this much lies between two uses of one
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SCHEME = Scheme()

Row = tuple[str, str, float, float, str]
"""What, against what, our figure, theirs, unit."""


def race(*rivals: Callable[[], object], seconds: float = 2.0) -> list[float]:
    """Each rival's best milliseconds, over at least two rounds, as the first may compile."""
    best, start, rounds = [float("inf")] * len(rivals), time.perf_counter(), 0
    while rounds < 2 or time.perf_counter() < start + seconds:
        for place, rival in enumerate(rivals):
            if rounds and best[place] > 2000 * seconds and place:  # a slow baseline needs no warming up
                continue
            before = time.perf_counter()
            rival()
            if DEVICE.type == "cuda":
                torch.cuda.synchronize()
            best[place] = min(best[place], 1000 * (time.perf_counter() - before))
        start, rounds = start if rounds else time.perf_counter(), rounds + 1
    return best


def training_step(layer: nn.Module, x: Tensor, grad: Tensor, track: bool = False) -> Callable[[], None]:
    def step() -> None:
        layer.zero_grad()
        x.grad = None
        if isinstance(layer, LUTLinear):
            layer.track_reconstruction = track
        y = layer(x)
        if track:
            torch.autograd.backward([y, layer.reconstruction_loss], [grad, None])
        else:
            y.backward(grad)

    return step


def kept_megabytes(layer: nn.Module, x: Tensor) -> float:
    """What autograd saves in a forward pass, the parameters aside."""
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        layer(x)
    for parameter in layer.parameters():
        sizes.pop(parameter.untyped_storage().data_ptr(), None)
    return sum(sizes.values()) / 1e6


class OneHotLinear(LUTLinear):
    """The unfused lookup layer: all distances, one-hot codes and whole tables, joined by a matmul."""

    def forward(self, x: Tensor) -> Tensor:
        slices, count, length = self.centroids.shape
        x_PTV = x.view(-1, slices, length).transpose(0, 1).float()
        codes_PT = torch.cdist(x_PTV.detach(), self.centroids.detach(), p=torch.inf).argmin(-1)
        one_hot_TPA = x.new_zeros(len(x), slices, count).scatter_(2, codes_PT.T[..., None], 1)
        tables_PAM = self.centroids.to(x.dtype) @ self.weight.T.reshape(slices, length, -1)
        straight_through = nn.functional.linear(x - x.detach(), self.weight.detach())
        return one_hot_TPA.flatten(1) @ tables_PAM.flatten(0, 1) + straight_through


def random_integer_layer(channels: int, rows: int) -> IntegerLinear:
    layer = IntegerLinear(Geometry.plain(channels, rows, SCHEME), SCHEME)
    layer.centroids.normal_()
    for stored in (layer.tables, layer.indices):
        stored.view(torch.int64).random_(-(2**63), None)
    return layer


def cold_calls(layer: nn.Module, x: Tensor) -> Callable[[], object]:
    size = sum(tensor.nbytes for tensor in layer.state_dict().values())
    layers = cycle([deepcopy(layer) for _ in range(2 + COLD_BYTES // size)])
    return lambda: next(layers)(x)


def time_search(channels: int, rows: int, dtype: torch.dtype) -> Iterator[Row]:
    x, centroids = torch.randn(TOKENS, channels), torch.randn(channels // 2, 64, 2)
    x_PTV = x.view(TOKENS, -1, 2).transpose(0, 1)
    times = race(lambda: search(x, centroids), lambda: torch.cdist(x_PTV, centroids, p=torch.inf).argmin(-1))
    yield "search", "cdist + argmin", times[0], times[1], "ms"


def time_training(channels: int, rows: int, dtype: torch.dtype) -> Iterator[Row]:
    x, grad = (
        torch.randn(TOKENS, channels, dtype=dtype).requires_grad_(),
        torch.randn(TOKENS, rows, dtype=dtype),
    )
    ours, dense = (kind(channels, rows, bias=False, dtype=dtype) for kind in (LUTLinear, nn.Linear))
    rival = f"nn.Linear, {str(dtype).removeprefix('torch.')}"
    yield "kept for backward", rival, kept_megabytes(ours, x), kept_megabytes(dense, x), "MB"
    steps = training_step(ours, x, grad), training_step(ours, x, grad, True), training_step(dense, x, grad)
    plain, tracked, baseline = race(*steps, seconds=4)
    yield "forward + backward", rival, plain, baseline, "ms"
    yield "with reconstruction", rival, tracked, baseline, "ms"


def time_integer(channels: int, rows: int, dtype: torch.dtype) -> Iterator[Row]:
    ours, dense = random_integer_layer(channels, rows), nn.Linear(channels, rows, False, dtype=torch.bfloat16)
    x, single = torch.randn(TOKENS, channels, dtype=torch.bfloat16), nn.Linear(channels, rows, False)
    with torch.no_grad():
        one, baseline = race(cold_calls(ours, x[:1]), cold_calls(dense, x[:1]), seconds=1)
        many, half, full = race(lambda: ours(x), lambda: dense(x), lambda: single(x.float()), seconds=1)
    yield "integer, 1 token, cold", "nn.Linear, bfloat16", one, baseline, "ms"
    yield "integer, 512 tokens", "nn.Linear, bfloat16", many, half, "ms"
    yield "integer, 512 tokens", "nn.Linear, float32", many, full, "ms"


def time_one_hot(channels: int, rows: int, dtype: torch.dtype) -> Iterator[Row]:
    x, grad = (
        torch.randn(TOKENS, channels, dtype=dtype).requires_grad_(),
        torch.randn(TOKENS, rows, dtype=dtype),
    )
    ours, unfused = (kind(channels, rows, bias=False, dtype=dtype) for kind in (LUTLinear, OneHotLinear))
    times = race(training_step(ours, x, grad), training_step(unfused, x, grad))
    yield "forward + backward", "one-hot layer", times[0], times[1], "ms"


def time_kmeans(channels: int, rows: int, dtype: torch.dtype) -> Iterator[Row]:
    """On 256 of the channels, since the time is proportional to their number. Both include their seeding."""
    if find_spec("faiss") is None:
        click.echo("k-means is skipped: pip install faiss-cpu", err=True)
        return
    import faiss

    iterations, fitted = 10, {}
    points = torch.randn(8192, 256) * torch.randn(8192, 256).mul(0.5).exp()  # heavy tails, like activations

    def ours() -> None:
        seeds = seed_centroids(points, 64, 2, torch.Generator().manual_seed(0))
        fitted["ours"] = kmeans(points, seeds, iterations)

    def theirs() -> None:
        quantizer = faiss.ProductQuantizer(256, 128, 6)
        quantizer.cp.niter = iterations
        quantizer.train(points.cpu().numpy())
        fitted["theirs"] = torch.tensor(faiss.vector_to_array(quantizer.centroids)).view(128, 64, 2)

    def error(centroids: Tensor) -> float:
        quantized = gather_centroids(search(points, centroids, "l2"), centroids, torch.float32)
        return 100 * ((quantized - points).square().sum() / points.square().sum()).item()

    times = race(ours, theirs)
    yield "k-means", "faiss", times[0], times[1], "ms"
    yield "k-means error", "faiss", error(fitted["ours"]), error(fitted["theirs"]), "%"


PARTS = {
    "search": time_search,
    "training": time_training,
    "integer": time_integer,
    "one-hot": time_one_hot,
    "kmeans": time_kmeans,
}
ONE_SHAPE = ("one-hot", "kmeans")  # up_gate's one-hot tables and their gradient alone would take 6 GB


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--shape", "shapes", multiple=True, type=click.Choice(list(SHAPES)), help="Default: all four.")
@click.option("--dtype", type=click.Choice(["bfloat16", "float32"]), help="Of training. Default: the faster.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(parts: tuple[str, ...], shapes: tuple[str, ...], dtype: str | None, as_json: bool) -> None:
    if DEVICE.type == "cuda":
        torch.set_default_device(DEVICE)
    torch.manual_seed(0)
    training_dtype = getattr(torch, dtype) if dtype else matmul_dtype(torch.empty(0, dtype=torch.bfloat16))
    results: list[dict[str, Any]] = []
    for part in parts or PARTS:
        for shape in shapes or (["o"] if part in ONE_SHAPE else SHAPES):
            click.echo(f"{part}: {shape}", err=True)
            for what, against, ours, theirs, unit in PARTS[part](*SHAPES[shape], training_dtype):
                results.append(
                    dict(what=what, against=against, shape=shape, ours=ours, theirs=theirs, unit=unit)
                )
    hardware = f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    hardware = torch.cuda.get_device_name() if DEVICE.type == "cuda" else hardware
    table = Table("What", "Against", "Shape", "Ours", "Theirs", "Ours / theirs", title=hardware)
    for row in sorted(results, key=lambda row: (row["what"], row["against"])):
        figures = (f"{row[side]:.2f} {row['unit']}" for side in ("ours", "theirs"))
        table.add_row(
            row["what"], row["against"], row["shape"], *figures, f"{row['ours'] / row['theirs']:.3f}"
        )
    Console(stderr=as_json, width=110).print(table)
    if as_json:
        click.echo(json.dumps({"hardware": hardware, "results": results}))


if __name__ == "__main__":
    main()

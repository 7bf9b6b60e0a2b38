"""Which projections, and which of their errors, cost a model its copying from context.

    python -m benchmarks.copying DIR TEXT

DIR is a run of `precondition` and `fit` that kept its stages. A few projections of the float model are
changed at a time. The figures are the loss, in nats a token, on the second of two copies of random words,
common or rare, and on TEXT.
"""

from contextlib import ExitStack
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import click
import torch
from torch.nn import functional

from lutllm_train.cli.main import run
from lutllm_train.data.documents import read_documents
from lutllm_train.eval.perplexity import text_windows
from lutllm_train.kernels.centroids import gather_centroids
from lutllm_train.model.checkpoint import load_model, load_tokenizer
from lutllm_train.scheme import PROJECTIONS

ROWS, SPAN = 8, 24
COMMON = 500  # words: a BPE vocabulary is about in order of frequency


def copies(tokenizer):
    """Of common words, and of words from the vocabulary's rarer half."""
    texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    words = torch.tensor(
        [token for token, text in enumerate(texts) if text[:1] == " " and text[1:].isalpha()]
    )
    generator, kinds = torch.Generator().manual_seed(0), (words[:COMMON], words[len(words) // 2 :])
    spans = [
        [kind[torch.randperm(len(kind), generator=generator)[:SPAN]] for _ in range(ROWS)] for kind in kinds
    ]
    return [torch.stack(rows).repeat(1, 2) for rows in spans]


def loss(model, ids, first):
    return float(functional.cross_entropy(model(ids[:, :-1]).logits[:, first:].mT, ids[:, first + 1 :]))


def clamped(integer, dense, inputs, output):
    return dense.forward(inputs[0].clamp(*(end.flatten() for end in integer.centroids.aminmax(dim=1))))


def searched(integer, dense, inputs, output):
    return dense.forward(gather_centroids(integer.codes(inputs[0]), integer.centroids, output.dtype))


def tables(integer, dense, inputs, output):
    return integer(inputs[0])


def choices(layers):
    """By name: the layers, and their projections."""
    ends = sorted({0, 1, layers // 10, layers // 3, 2 * layers // 3, layers - layers // 10, layers})
    spans = [range(start, stop) for start, stop in pairwise(ends)]
    every = {"all": (range(layers), PROJECTIONS)} | {name: (range(layers), (name,)) for name in PROJECTIONS}
    return every | {f"layers {span[0]} to {span[-1]}": (span, PROJECTIONS) for span in spans}


@click.command(help=__doc__)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("text")
@torch.no_grad()
def command(folder, text):
    model, converted = load_model(folder / "stages/precondition"), load_model(folder / "stages/fit")
    if not converted.config.plan.is_papers:
        raise click.UsageError("DIR must have the paper's scheme.")
    tokenizer = load_tokenizer(folder / "stages/fit")
    common, rare = copies(tokenizer)
    windows = text_windows(read_documents(text), tokenizer, 128, 4)

    def report(name, scored):
        figures = loss(scored, common, SPAN), loss(scored, rare, SPAN), loss(scored, windows, 0)
        click.echo("{}: common {:.2f}, rare {:.2f}, text {:.2f}".format(name, *figures))

    report("float", model)
    report("converted", converted)
    for error in (clamped, searched, tables):
        for label, (layers, names) in choices(len(model.blocks)).items():
            with ExitStack() as hooks:
                for layer, name in product(layers, names):
                    dense, integer = (getattr(each.blocks[layer], name) for each in (model, converted))
                    hooks.enter_context(dense.register_forward_hook(partial(error, integer)))
                report(f"{error.__name__}, {label}", model)


if __name__ == "__main__":
    run(command)

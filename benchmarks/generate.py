"""Tokens per second of greedy generation: a converted model against its original in bf16 and in FP32.

    python benchmarks/generate.py DIR [--baseline MODEL] [--prompt-tokens N] [--new-tokens N] [--json]

A GPU is used if present.
"""

import json
import time

import click
import torch
from rich.console import Console
from rich.table import Table
from transformers import PreTrainedModel

from lutllm_train.errors import LutllmError
from lutllm_train.model.checkpoint import load_model

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ROUNDS = 3


def seconds(model: PreTrainedModel, prompt: torch.Tensor, new_tokens: int) -> float:
    start = time.perf_counter()
    lengths = {"min_new_tokens": new_tokens, "max_new_tokens": new_tokens}
    model.generate(
        prompt, attention_mask=torch.ones_like(prompt), do_sample=False, pad_token_id=0, **lengths
    ).cpu()
    return time.perf_counter() - start


@click.command(help=__doc__)
@click.argument("folder", metavar="DIR")
@click.option("--baseline", help="Default: the model that DIR was converted from.")
@click.option("--prompt-tokens", type=click.IntRange(1), default=32, show_default=True)
@click.option("--new-tokens", type=click.IntRange(1), default=32, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(folder: str, baseline: str | None, prompt_tokens: int, new_tokens: int, as_json: bool) -> None:
    try:
        models = {"converted": load_model(folder)}
        baseline = baseline or getattr(models["converted"].config, "source", None)
        if not baseline:
            raise LutllmError(f"{folder} does not name its original; give --baseline.")
        for dtype in ("bfloat16", "float32"):
            models[f"original, {dtype}"] = load_model(baseline, dtype=getattr(torch, dtype))
    except LutllmError as error:
        raise click.ClickException(str(error)) from error
    torch.manual_seed(0)
    prompt = torch.randint(models["converted"].config.vocab_size, (1, prompt_tokens), device=DEVICE)

    # The models take turns and keep their best times. The first token's time is the prompt's.
    first, whole = (dict.fromkeys(models, float("inf")) for _ in range(2))
    for _ in range(ROUNDS):
        for name, model in models.items():
            first[name] = min(first[name], seconds(model.to(DEVICE), prompt, 1))
            whole[name] = min(whole[name], seconds(model, prompt, 1 + new_tokens))
    speeds = {
        name: {"prefill": prompt_tokens / first[name], "decode": new_tokens / (whole[name] - first[name])}
        for name in models
    }
    table = Table("Model", "Prefill, tokens/s", "Decode, tokens/s")
    for name, speed in speeds.items():
        table.add_row(name, f"{speed['prefill']:.1f}", f"{speed['decode']:.1f}")
    Console(stderr=as_json).print(table)
    if as_json:
        click.echo(json.dumps({"tokens_per_second": speeds}))


if __name__ == "__main__":
    main()

"""`lutllm generate`."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from lutllm_train.cli.sampling import check_sampling, sampling_options
from lutllm_train.errors import LutllmError
from lutllm_train.export.format.manifest import is_export, read_manifest
from lutllm_train.validation import check_unicode


@click.command("generate", context_settings={"show_default": True})
@click.argument("name", metavar="DIR|EXPORT")
@click.option("--prompt", required=True, help="The text to continue.")
@click.option("--chat", is_flag=True, help="Put the prompt in the chat template, and print the answer alone.")
@sampling_options(new_tokens=32)
@click.option(
    "--dump-calls",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write every layer call of an export, with each projection's results, to this new folder.",
)
@click.option(
    "--backend",
    type=click.Choice(["torch", "rtl"]),
    default="torch",
    help="rtl sends an export's projections through the open engine, simulated by Verilator.",
)
@click.option(
    "--device", help="For rtl: whose design gives the engine's width, if EXPORT has no rtl/.  [default: v80]"
)
@click.option("--json", "as_json", is_flag=True, help="Print the text, tokens and speed as one JSON object.")
def command(
    name: str,
    prompt: str,
    chat: bool,
    dump_calls: Path | None,
    backend: str,
    device: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Continue a prompt with a converted model, or with nothing but an export's files."""
    check_unicode(prompt, "--prompt")
    if is_export(name):
        read_manifest(name)  # a damaged one is reported before the slow imports
    elif dump_calls:
        raise LutllmError(f"--dump-calls needs an export, and {name} is not one; run `lutllm export` first.")
    if backend == "rtl" and (dump_calls or not is_export(name)):
        raise LutllmError("--backend rtl runs an export, without --dump-calls; see `lutllm export`.")
    if device and backend != "rtl":
        raise LutllmError("--device names the card of --backend rtl; add that, or leave it out.")
    check_sampling(settings)

    from lutllm_train.eval.models import load_for_scoring
    from lutllm_train.export.accelerator.device import load_device
    from lutllm_train.export.recording import recorded_export
    from lutllm_train.export.rtl.backend import simulated_export
    from lutllm_train.inference.generation import generate_text
    from lutllm_train.model.checkpoint import load_tokenizer

    model: Any
    with ExitStack() as stack:
        if backend == "rtl":
            card = load_device(device) if device else None
            model, engine = stack.enter_context(simulated_export(name, card))
        elif dump_calls:
            model, engine = stack.enter_context(recorded_export(name, dump_calls)), None
        else:
            model, engine = load_for_scoring(name), None
        result = generate_text(model, load_tokenizer(name), prompt, chat=chat, **settings)
    record = {"prompt": prompt, **asdict(result), "tokens_per_second": result.tokens_per_second}
    if engine:
        record["cycles"] = engine.cycles
        click.echo(f"The simulated engine took {engine.cycles:,} cycles.", err=True)
    click.echo(json.dumps(record) if as_json else prompt * (not chat) + result.text)
    where = "CPU" if model.device.type == "cpu" else "GPU"
    click.echo(
        f"{len(result.token_ids)} tokens in {result.seconds:.1f} s on the {where}; "
        f"the median step ran at {1 / result.step_seconds:.1f} tokens per second.",
        err=True,
    )

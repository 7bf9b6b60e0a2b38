"""Convert a random model with Qwen3-1.7B's config: each stage's time and peak, after the dry run's.

python -m benchmarks.rehearsal whole DIR     # all 28 layers to an export; needs 30 GB of disk
python -m benchmarks.rehearsal training DIR  # two layers through every training stage
python -m benchmarks.rehearsal tokens DIR    # calibration memory at ten times the tokens, in a narrow model
python -m benchmarks.rehearsal layers DIR    # memory with 2 layers and with 8, at half the width

The token counts are tiny, so the times are those of the work that does not depend on them.
"""

import json
import multiprocessing
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.peaks import measure

FEW_TOKENS = [
    "--data-sampled-tokens=0",
    "--data-window=128",
    "--data-long-share=0",
    "--data-validation-tokens=128",
    "--precondition-tokens=128",
    "--precondition-rotation-steps=2",
    "--calibration-tokens=256",
    "--calibration-importance-tokens=128",
    "--calibration-gated-rounds=1",
    "--no-keep-stages",
]
TRAINING_STAGES = ("finetune", "drop-qk-norm", "centroids", "joint", "tune")


def write_model(folder: Path, changes: dict[str, Any]) -> None:
    from lutllm_train.selftest.conversion import write_random_model
    from lutllm_train.selftest.rehearsal import QWEN3_1P7B

    write_random_model(folder, QWEN3_1P7B | changes)


def random_model(folder: Path, **changes: Any) -> Path:
    if not (folder / "text.txt").exists():
        # In its own process, as a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_model, args=(folder, changes))
        writer.start()
        writer.join()
    return folder


def convert(model: Path, out: Path, *flags: str) -> None:
    """A stage's peak includes loading, scoring and saving. The estimates follow from `--dry-run`."""
    arguments = ["convert", model, "--out", out, "--data", model / "text.txt", *FEW_TOKENS, *flags]
    measure(*arguments, "--dry-run")
    peaks: Counter[int] = Counter()

    def scores() -> dict[str, dict[str, float]]:
        record = out / "run.json"
        return json.loads(record.read_text())["scores"] if record.exists() else {}

    def watch(resident: int) -> None:
        stage = len(scores())
        peaks[stage] = max(peaks[stage], resident)

    measure(*arguments, watch=watch)
    for index, (stage, score) in enumerate(scores().items()):
        print(f"  {stage}: {score['minutes']:.1f} min, peak {peaks[index] / 1e9:.1f} GB", flush=True)


def whole(folder: Path) -> None:
    out = folder / "whole"
    convert(random_model(folder / "model"), out, "--target=published", "--drop-qk-norm-tokens=0")
    measure("export", out, "--out", out / "export")
    measure("verify", out / "export")
    measure("latency", out / "export")


def training(folder: Path) -> None:
    stages = "finetune,precondition,embed,drop_qk_norm,kmeans,centroids,joint,fit,tune,bound"
    convert(
        random_model(folder / "two_layers", num_hidden_layers=2),
        folder / "training",
        *("--target=published", f"--stages={stages}", "--tune-index-rate=3e-3", "--gradient-checkpointing"),
        "--blocks-tokens=256",
        *(f"--{stage}-tokens=256" for stage in TRAINING_STAGES),
        *(f"--{stage}-batch-tokens=128" for stage in TRAINING_STAGES),
    )


def tokens(folder: Path) -> None:
    narrow = {"hidden_size": 256, "intermediate_size": 768, "head_dim": 16, "vocab_size": 257}
    model = random_model(folder / "narrow", num_hidden_layers=1, **narrow)
    for count in (32_768, 327_680):
        flags = "--stages=fit", f"--calibration-tokens={count}", "--calibration-memory-mb=128"
        convert(model, folder / f"tokens_{count}", *flags)


def layers(folder: Path) -> None:
    for count in (2, 8):
        model = random_model(
            folder / f"model_{count}",
            num_hidden_layers=count,
            hidden_size=1024,
            intermediate_size=3072,
            vocab_size=257,
        )
        convert(model, folder / f"layers_{count}", "--recipe=quick-large")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (whole, training, tokens, layers)}
    if len(sys.argv) != 3 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](Path(sys.argv[2]))

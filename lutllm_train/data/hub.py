"""Data sets on the Hugging Face hub, written `name[:config][@split]`."""

import re
from collections.abc import Iterator

from lutllm_train.data.rows import Row
from lutllm_train.errors import LutllmError

HUB_SOURCE = re.compile(r"(?P<name>\w[\w.-]*(?:/\w[\w.-]*)?)(?::(?P<config>[^@]+))?(?:@(?P<split>[\w.-]+))?")
TIMEOUT_SECONDS = 5


def require_dataset(name: str, way_out: str) -> None:
    """Ask the hub once, since `datasets` retries for minutes before it gives up."""
    from huggingface_hub import HfApi, constants, errors

    if constants.HF_HUB_OFFLINE:
        return
    try:
        HfApi().dataset_info(name, timeout=TIMEOUT_SECONDS, expand=["sha"])
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise LutllmError(
            f"{name} is neither a local path nor a data set that the hub shows you. "
            f"Check the name, log in with `hf auth login` if it is private, or {way_out}."
        ) from error
    except Exception as error:  # the HTTP library's errors share no base with the hub's
        raise LutllmError(
            f"{name} is not a local path, and the hub cannot be reached for it ({_first_line(error)}). "
            f"Check the network, set HF_HUB_OFFLINE=1 to use a cached copy, or {way_out}."
        ) from error


def read_hub_rows(name: str, config: str | None, split: str | None) -> Iterator[Row]:
    """Stream a split: by default `train`, or the only one. Offline, read the cached copy."""
    require_dataset(name, "give a local file")
    import datasets

    try:
        splits = datasets.load_dataset(name, config, streaming=not datasets.config.HF_HUB_OFFLINE)
    except Exception as error:
        raise LutllmError(
            f"Cannot load the data set {name} ({_first_line(error)}). "
            "Write it as name:config@split, or give a local file."
        ) from error
    split = split or (next(iter(splits)) if len(splits) == 1 else "train")
    if split not in splits:
        raise LutllmError(f"{name} has no split {split!r}. Add one of: @{', @'.join(map(str, splits))}.")
    number = 0
    try:
        for number, row in enumerate(splits[split], 1):
            yield f"{name}, row {number}", row
    except Exception as error:
        raise LutllmError(
            f"The stream of {name} broke after {number} rows ({_first_line(error)}). Run the command again."
        ) from error


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]

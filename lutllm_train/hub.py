"""A quick answer to "is this model there?", before a library spends minutes on retries."""

from functools import cache
from pathlib import Path

from lutllm_train.errors import LutllmError

_TIMEOUT_S = 8


def require_model(name: str | Path) -> None:
    """Raise unless `name` is a folder, or a hub model that is cached or can be reached."""
    if Path(name).is_dir():
        return
    if Path(name).exists():
        raise LutllmError(f"{name} is a file; name the model's folder or its name on the hub.")
    _require_hub_model(str(name))


@cache
def _require_hub_model(name: str) -> None:
    from huggingface_hub import get_hf_file_metadata, hf_hub_url, try_to_load_from_cache
    from huggingface_hub.errors import HfHubHTTPError, HFValidationError

    try:
        if not isinstance(try_to_load_from_cache(name, "config.json"), str):
            get_hf_file_metadata(hf_hub_url(name, "config.json"), timeout=_TIMEOUT_S)
    except HFValidationError:
        raise LutllmError(f"There is no folder {name}, nor is that a hub name; check the path.") from None
    except HfHubHTTPError as error:
        raise LutllmError(
            f"There is no folder {name}, and the hub answers {error.response.status_code} for that name; "
            "check the spelling, and run `hf auth login` if the model is gated."
        ) from None
    except Exception as error:  # the HTTP client's own errors, or offline mode
        raise LutllmError(
            f"There is no folder {name}, and the hub cannot be reached ({type(error).__name__}); "
            "check the path or the network."
        ) from None

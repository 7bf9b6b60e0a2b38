import json

import pytest

from lutllm_train.cli.convert import command
from tests.tiny import SMALL_FLAGS


@pytest.fixture(scope="session")
def convert(trained_folder, text_file):
    """`lutllm convert` in this process, on a small budget. Returns the stages' scores."""

    def run(out, *flags, model=trained_folder, data=text_file):
        words = [model, "--out", out, *SMALL_FLAGS, *(["--data", data] if data else []), *flags]
        command.main(list(map(str, words)), standalone_mode=False)
        return json.loads((out / "run.json").read_text())["scores"] if (out / "run.json").exists() else None

    return run

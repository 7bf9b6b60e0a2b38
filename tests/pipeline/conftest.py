import json

import pytest
from click.testing import CliRunner

from lutllm_train.cli.convert import command
from lutllm_train.cli.main import lutllm
from tests.mock_hub import forget_answers
from tests.tiny import SMALL_FLAGS

BY_NAME = {"model": "owner/model", "data": "owner/corpus"}
# For a test that does not look at quality.
_BRIEF = """--data-validation-tokens=128 --precondition-tokens=128 --precondition-rotation-steps=2
--calibration-tokens=512 --calibration-importance-tokens=128 --calibration-kmeans-iterations=2
--calibration-annealing=1 --calibration-admm-iterations=2 --micro-tokens=256 --finetune-tokens=256
--centroids-tokens=256 --joint-tokens=256 --tune-tokens=512"""
BRIEF_FLAGS = _BRIEF.split()


@pytest.fixture(scope="session")
def convert(trained_folder, text_file):
    """`lutllm convert` in this process, on a small budget. Returns the stages' scores."""

    def run(out, *flags, model=trained_folder, data=text_file, brief=True):
        budget = SMALL_FLAGS + BRIEF_FLAGS * brief
        words = [model, "--out", out, *budget, *(["--data", data] if data else []), *flags]
        command.main(list(map(str, words)), standalone_mode=False)
        return json.loads((out / "run.json").read_text())["scores"] if (out / "run.json").exists() else None

    return run


@pytest.fixture
def begin(convert, hub, trained_folder, text_file, monkeypatch):
    """Begin a run on `BY_NAME`, and interrupt it once its tokens are stored.

    The rows are made up here, so that `datasets` need not be installed.
    """
    hub.repos["owner/model"] = trained_folder

    def interrupt(*_):
        raise InterruptedError

    def run(out, *flags):
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            rows = [("row 1", {"text": text_file.read_text()})]
            patch.setattr("lutllm_train.data.documents.read_hub_rows", lambda *_: iter(rows))
            patch.setattr("lutllm_train.data.mixture.Mixture.read", interrupt)
            convert(out, *flags, **BY_NAME)
        hub.requests.clear()
        forget_answers()

    return run


def printed(*words):
    result = CliRunner().invoke(lutllm, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout

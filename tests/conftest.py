import gc
import os
from pathlib import Path

import pytest
import torch

# Triton reads this when it is imported, which importing a transformers model does.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL's trainers would report to the hub
os.fsync = lambda descriptor: None  # no test outlives a power cut, and a disk can take 60 ms for each file


gc.set_threshold(100_000)  # imports and compilers make millions of objects that live on


def pytest_runtest_setup():
    """Every stage collects garbage, and would go through all the libraries' objects each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def own_state_folder(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def sample_data():
    """The folder of benchmark samples, which is not part of the project."""
    folder = Path(os.environ.get("LUTLLM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the benchmark samples are absent: point LUTLLM_TEST_DATA at them")
    return folder


def save_stock(folder, model):
    from tests.tiny import tiny_tokenizer

    model.save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_folder(tmp_path_factory):
    """A small stock Qwen3 with its tokenizer."""
    from tests.tiny import tiny_model

    return save_stock(tmp_path_factory.mktemp("tiny"), tiny_model())


@pytest.fixture(scope="session")
def text_file(tmp_path_factory):
    from tests.tiny import tiny_text

    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(tiny_text())
    return path


@pytest.fixture(scope="session")
def converted_folder(tmp_path_factory):
    """An integer checkpoint with the shapes of `tiny_folder`."""
    from lutllm_train.model.checkpoint import save_checkpoint
    from tests.tiny import tiny_integer_model, tiny_tokenizer

    folder = tmp_path_factory.mktemp("converted") / "model"
    save_checkpoint(tiny_integer_model(), tiny_tokenizer(), folder)
    return folder


@pytest.fixture(scope="session")
def trained_folder(tmp_path_factory):
    """Like `tiny_folder`, but it has learned text such as `text_file`'s."""
    from tests.tiny import trained_model

    return save_stock(tmp_path_factory.mktemp("trained"), trained_model())


@pytest.fixture
def hub(monkeypatch, tmp_path_factory):
    from tests.mock_hub import MockHub, point_at

    with MockHub() as server:
        point_at(server.url, tmp_path_factory.mktemp("hub cache"), monkeypatch)
        yield server
        server.shutdown()

import json

import pytest

from lutllm_train.export.accelerator.device import load_device

QWEN3_CONFIG = {
    "model_type": "qwen3",
    "hidden_size": 2048,
    "intermediate_size": 6144,
    "num_hidden_layers": 28,
    "num_attention_heads": 16,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "vocab_size": 151936,
    "tie_word_embeddings": True,
}


@pytest.fixture
def v80():
    return load_device()


@pytest.fixture
def config_file(tmp_path):
    """Writes Qwen3-1.7B's config.json with some fields changed; None leaves a field out."""

    def write(**changes):
        path = tmp_path / "config.json"
        path.write_text(json.dumps({key: v for key, v in (QWEN3_CONFIG | changes).items() if v is not None}))
        return path

    return write


@pytest.fixture
def device_file(tmp_path):
    """Writes a device file that differs from the V80 in the given lines."""

    def write(*lines):
        path = tmp_path / "mine.toml"
        path.write_text("\n".join(['base = "v80"', *lines]))
        return path

    return write

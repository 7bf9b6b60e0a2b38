import os
from pathlib import Path

import pytest
import torch

# Triton reads this when it is imported, which importing a transformers model does.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")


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

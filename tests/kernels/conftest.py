from importlib.util import find_spec

import pytest
import torch

from lutllm_train.kernels.backend import use_backend


@pytest.fixture(params=["reference", "cpu", "triton"])
def backend(request):
    """Forces each back end in turn. Triton runs on a GPU if there is one, else in its interpreter."""
    if request.param == "triton" and find_spec("triton") is None:
        pytest.skip("Triton is not installed")
    with use_backend(request.param):
        yield request.param


@pytest.fixture
def call(backend):
    """Calls a kernel with CPU tensors moved to the back end's device, and brings the result back."""
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"

    def move(value, to):
        if isinstance(value, tuple):
            return tuple(move(part, to) for part in value)
        return value.to(to) if isinstance(value, torch.Tensor) else value

    def run(kernel, *arguments, **options):
        options = {name: move(value, device) for name, value in options.items()}
        return move(kernel(*move(arguments, device), **options), "cpu")

    return run

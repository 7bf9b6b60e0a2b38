import pytest
import torch

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.backend import use_backend
from lutllm_train.kernels.integer_linear import integer_linear


def projection(slices, count, length, width, group_rows, scales, bits):
    index_bits, groups = 4 if width <= 16 else 8, len(group_rows)
    tables = torch.randint(256, (slices, groups, count, width * bits // 8), dtype=torch.uint8)
    indices = torch.randint(width, (slices, groups, 128 * index_bits // 4), dtype=torch.uint8)
    indices |= indices.flip(0) << 4 if index_bits == 4 else 0
    floats = torch.randn(slices, count, length), torch.randn(scales), 100 * torch.randn(scales)
    return [floats[0], tables, indices, *floats[1:], group_rows, "chebyshev", bits, index_bits]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes",
    [(300, 64, 1, 16, (256,), 256, 8), (37, 64, 2, 16, (256, 130), 2, 4), (21, 12, 2, 40, (200, 7), 1, 8)],
)
@torch.no_grad()
def test_the_cpu_gives_every_bit_of_the_reference(sizes, monkeypatch):
    monkeypatch.setattr("lutllm_train.kernels.cpu.launch.SERIAL_NANOSECONDS", 1)
    arguments, before = projection(*sizes), torch.get_num_threads()
    for tokens in (0, 1, 2, 3, 9):
        x = torch.randn(tokens, sizes[0] * sizes[2])
        with use_backend("reference"):
            wanted = integer_linear(x, *arguments)
        for threads in (1, 3):
            torch.set_num_threads(threads)
            try:
                assert torch.equal(integer_linear(x, *arguments), wanted)
            finally:
                torch.set_num_threads(before)


@pytest.mark.parametrize("wrong", range(5))
@torch.no_grad()
def test_a_tensor_of_another_size_never_reaches_the_compiled_code(wrong):
    arguments = projection(8, 8, 1, 16, (12,), 12, 8)
    arguments[wrong] = arguments[wrong][:5]
    with pytest.raises((LutllmError, RuntimeError)):
        integer_linear(torch.randn(1, 8), *arguments)

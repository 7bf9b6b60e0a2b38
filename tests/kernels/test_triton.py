"""What only the Triton back end has: compilation for GPUs, tuning configurations and the first-use check."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from lutllm_train.kernels import lut_linear, tables
from lutllm_train.kernels.backend import use_backend
from lutllm_train.kernels.gpu.first_use import tuned
from lutllm_train.kernels.levels import resident_table, weight_levels
from lutllm_train.kernels.rounding import pack_nibbles
from lutllm_train.kernels.trellis import choose_reference, expand
from lutllm_train.layers.lut_linear import LUTLinear
from lutllm_train.scheme import Scheme

pytestmark = pytest.mark.slow

pytest.importorskip("triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SHARED_BYTES = {"sm_75": 64 * 1024, "sm_80": 163 * 1024, "sm_90": 227 * 1024, "gfx90a": 64 * 1024}
FLOAT_MATMULS = {"_float_sums", "_input_gradients", "_weight_gradient"}
INTEGER_MATMULS = {"_level_sums", "_dot_sums"}


@pytest.mark.parametrize("target", SHARED_BYTES)
def test_every_kernel_compiles(target):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_triton.py")
    lines = subprocess.check_output([sys.executable, script, target], env=environment, text=True).splitlines()
    kernels = [json.loads(line) for line in lines]
    sources = "".join(path.read_text() for path in (script.parents[2] / "kernels" / "gpu").glob("*.py"))
    launched = set(re.findall(r"^ +(_\w+)\[", sources, re.MULTILINE))
    if target == "sm_75":  # a T4 sums by plain loads, and trains in FP32
        launched -= {*INTEGER_MATMULS, "_one_hot", "_signed_one_hot"}
    assert {kernel["kernel"] for kernel in kernels} == launched
    for kernel in kernels:
        name = kernel["kernel"]
        assert kernel["spilled"] == 0, kernel
        assert kernel["shared_bytes"] <= SHARED_BYTES[target], kernel
        if name in INTEGER_MATMULS or (name in FLOAT_MATMULS and kernel["bf16"]):
            assert kernel["tensor_cores"], kernel
        if name not in FLOAT_MATMULS:
            assert not kernel["inexact_floats"], kernel
        if name == "_dot_sums" and target == "sm_80":  # an mma lasts as long as 4 to 8 other instructions
            assert 0 < kernel["loop_instructions"] < 8 * kernel["loop_mma"], kernel


def test_every_configuration_passes_the_first_use_check():
    from lutllm_train.kernels.gpu import lut_linear as gpu_linear
    from lutllm_train.kernels.gpu import tables as gpu_tables

    with torch.device(DEVICE):
        codes, centroids = torch.randint(8, (131, 19), dtype=torch.uint8), torch.randn(19, 8, 2)
        weight, grad = torch.randn(130, 38).half(), torch.randn(131, 130).half()
        stored, indices = (
            torch.randint(256, shape, dtype=torch.uint8) for shape in [(19, 1, 8, 16), (19, 1, 70)]
        )
    for kernel, reference, arguments in [
        (gpu_linear.float_sums, lut_linear.float_sums_reference, (codes, centroids, weight)),
        (gpu_linear.input_gradients, lut_linear.input_gradients_reference, (grad, codes, weight, 8)),
        (gpu_linear.weight_gradient, lut_linear.weight_gradient_reference, (grad, codes, centroids)),
        (gpu_tables.table_sums, tables.table_sums_reference, (codes, stored, indices, [131], 8, 4)),
    ]:
        for config in kernel.configs:
            alone = tuned(config)(kernel.launch)
            with use_backend("reference"):
                alone.checked(reference, arguments)
            assert [way.args for way in alone.chosen.values()] == [(config,)]


def sparse(dtype, *shape):
    """Zeros that take no room until they are written."""
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, dtype, "w+", shape=shape))


@pytest.mark.skipif(DEVICE == "cuda", reason="it steers the interpreter")
@pytest.mark.parametrize("fetched", [False, True])
def test_table_sums_reach_past_2_to_the_31(monkeypatch, fetched):
    """Only the last program runs: the last 5 tokens, and the last group's last 32 rows."""
    from triton.runtime.interpreter import interpreter_builder

    from lutllm_train.kernels.gpu.tables import _dot_sums, _one_hot

    def last_program(kernel, *place):
        monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda *_: None)
        monkeypatch.setattr(interpreter_builder, "grid_idx", place)
        return kernel[(1,)]

    T, P, G, A, R = 2**23 + 5, 32, 2**15, 256, 1024
    codes, indices, p = sparse("u1", T, P), sparse("u1", P, G, R // 2), torch.arange(P)
    words, sums, starts = sparse("i4", G, R, P * 4), sparse("i4", T, R), sparse("i4", G + 1)
    entries, chosen = torch.randint(-128, 128, (P, A, 16), dtype=torch.int8), torch.randint(16, (P, 32))
    codes[-5:], indices[:, -1, -16:], starts[-1] = torch.randint(A, (5, P)), pack_nibbles(chosen), R
    token_rows = entries[p, codes[-5:].long()]
    if fetched:
        rows = sparse("i1", T, P, 16)
        rows[-5:] = token_rows
    else:
        rows = sparse("i1", P, G, A, 16)
        rows[:, -1] = entries
    last_program(_one_hot, R // 32 - 1, 0, G - 1)(indices, words, P, P, G, R, 16, 4, R, 32, P * 4)
    arguments = codes, rows, words.view(torch.int8), starts, sums, T, P, G, R, R, 0, A, 16, fetched
    last_program(_dot_sums, T // 16, R // 32 - 1, G - 1)(*arguments, 16, 32, 64)
    assert torch.equal(sums[-5:, -32:], token_rows[:, p[:, None], chosen].sum(1, dtype=torch.int32))


def doubling(log):
    """A stand-in for a launcher and its reference, which note their calls."""

    def launch(config, x):
        log.append(config["name"])
        time.sleep(config.get("seconds", 0))
        if config.get("raises"):
            raise RuntimeError("out of resources")
        return x * config.get("factor", 2)

    def reference(x):
        log.append("reference")
        time.sleep(0.005)
        return x * 2

    return launch, reference


SLOW, FAST = {"name": "slow", "seconds": 0.03}, {"name": "fast"}
WRONG, BROKEN = {"name": "wrong", "factor": 2.1}, {"name": "broken", "raises": True}


@pytest.mark.parametrize(
    ("configs", "races", "deterministic", "winner"),
    [
        ((WRONG, BROKEN, SLOW, FAST), True, False, "fast"),
        ((SLOW,), True, False, "reference"),
        ((SLOW,), False, False, "slow"),
        ((WRONG, SLOW, FAST), True, True, "slow"),
    ],
)
def test_the_fastest_correct_way_is_kept(monkeypatch, configs, races, deterministic, winner):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: deterministic)
    log, x = [], torch.randn(9, 3)
    launch, reference = doubling(log)
    kernel = tuned(*configs, races_reference=races)(launch)
    assert torch.equal(kernel.checked(reference, (x,)), 2 * x)
    log.clear()
    kernel.checked(reference, (torch.randn(11, 3),))
    assert log == [winner]


def test_each_way_of_summing_is_checked_on_its_own_first_use():
    from lutllm_train.kernels.gpu.tables import gathers

    launch, reference = doubling(log := [])
    kernel, checked = tuned(FAST)(launch), {}
    for tokens in range(1, 40):
        kernel.checked(reference, (x := torch.randn(tokens, 3),))
        assert checked.setdefault(log.count("reference"), gathers(x)) == gathers(x)


@pytest.mark.parametrize(("bits", "int8"), [(2, True), (4, True), (5, True), (3, False)])
def test_resident_sums_for_many_tokens_cross_the_parts_of_a_head(monkeypatch, bits, int8):
    from lutllm_train.kernels.gpu import resident as gpu_resident

    monkeypatch.setattr(gpu_resident, "ONE_HOT_ROWS", 64)
    monkeypatch.setattr(gpu_resident.tables, "multiplies_bytes", lambda device: int8)
    codes, indices = (torch.randint(n, shape).byte() for n, shape in [(128, (9, 5)), (256, (2, 5, bits, 8))])
    table = resident_table(128, bits)
    expected = table[codes.long()[..., None], expand(indices, 70).long()].sum(dim=1, dtype=torch.int32)
    sums = gpu_resident.resident_sums(*(each.to(DEVICE) for each in (codes, table, indices)), 70)
    assert torch.equal(sums.cpu(), expected)


def test_the_trellis_search_carries_its_paths_from_one_set_of_tiles_to_the_next():
    from lutllm_train.kernels.gpu.trellis import choose

    column = torch.randn(200), torch.randn(200).exp(), weight_levels(2)
    chosen = choose.launch({"LANES": 2}, *(each.to(DEVICE) for each in column))
    assert torch.equal(chosen.cpu(), choose_reference(*column))


@pytest.mark.parametrize(("config", "cause"), [(WRONG, "differs"), (BROKEN, "out of resources")])
def test_a_failing_kernel_falls_back_with_a_warning(config, cause):
    launch, reference = doubling([])
    kernel, x = tuned(config)(launch), torch.randn(9, 3)
    for useless in (x * 0, x * torch.inf):
        kernel.checked(reference, (useless,))
    assert not kernel.chosen
    with pytest.warns(UserWarning, match=cause):
        assert torch.equal(kernel.checked(reference, (x,)), 2 * x)


def test_a_model_trains_alike_through_triton():
    def train(backend):
        torch.manual_seed(0)
        scheme = Scheme(activation_centroids=8)
        first, second = LUTLinear(9, 12, scheme=scheme), LUTLinear(12, 5, scheme=scheme, centroid_grad=0.5)
        model = torch.nn.Sequential(first, torch.nn.SiLU(), second).to(DEVICE)
        first.track_reconstruction = True
        second.round_tables()
        x, labels = torch.randn(40, 9, device=DEVICE), torch.randint(5, (40,), device=DEVICE)
        optimizer, history = torch.optim.SGD(model.parameters(), lr=0.3), []
        with use_backend(backend):
            for _ in range(4):
                loss = torch.nn.functional.cross_entropy(model(x), labels) + first.reconstruction_loss
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                history.append([loss.detach(), *(parameter.grad for parameter in model.parameters())])
        return history

    expected = train("reference")
    assert expected[-1][0] < expected[0][0]
    torch.testing.assert_close(train("triton"), expected)
    torch.testing.assert_close(train("auto"), expected)

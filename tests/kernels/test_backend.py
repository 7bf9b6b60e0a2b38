import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.backend import backend_for, use_backend
from lutllm_train.kernels.centroids import centroid_sums, gather_centroids
from lutllm_train.kernels.cpu.simd import REGISTER_BYTES
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.kernels.lut_linear import lut_linear
from lutllm_train.kernels.search import search
from lutllm_train.kernels.tables import build_tables, table_sums

ROOT = Path(__file__).parents[2]


def every_kernel(device="cpu"):
    """Results on fixed inputs, large enough to be shared among threads and to pass every block size."""
    generator = torch.Generator().manual_seed(0)

    def whole(limit, *shape):
        return torch.randint(limit, shape, generator=generator).to(device)

    x, weight = whole(2**20, 600, 576) / 2**19 - 1, whole(2**20, 70, 576) / 2**19 - 1
    codebooks, indices = whole(2**20, 2, 288, 16, 2) / 2**19 - 1, whole(256, 288, 2, 256).byte()
    centroids = seed_centroids(x, 64, 2, generator)
    codes = search(x, centroids)
    tables = build_tables(centroids, codebooks, x.new_tensor(0.01), x.new_full((288,), 128), 8)
    return {
        "seeds": centroids,
        "kmeans": kmeans(x, centroids, 2, "chebyshev"),
        "codes": codes,
        "gathered": gather_centroids(codes, centroids, torch.float32),
        "centroid sums": centroid_sums(x, codes, 64),
        "tables": tables,
        "table sums": table_sums(codes, tables, indices, (512, 70), 8, 4),
        "one token's sums": table_sums(codes[:1], tables, indices, (512, 70), 8, 4),
        "rounded": lut_linear(x, centroids, weight, table_range=x.new_tensor([-2, 2]))[0],
    }


def test_kernels_folder_is_not_a_package():
    """It would shadow Hugging Face's `kernels`, which transformers imports."""
    assert (ROOT / "kernels" / "search.py").exists()
    assert not (ROOT / "kernels" / "__init__.py").exists()
    assert not list(ROOT.glob("*/kernels.py")), "it would do the same for every script beside it"


def test_one_setting_forces_a_back_end(monkeypatch):
    x = torch.zeros(1)
    monkeypatch.delenv("LUTLLM_BACKEND", raising=False)
    assert backend_for(x) == "cpu"
    monkeypatch.setenv("LUTLLM_BACKEND", "reference")
    with use_backend("cpu"):
        assert backend_for(x) == "cpu"
    assert backend_for(x) == "reference"
    monkeypatch.setenv("LUTLLM_BACKEND", "cuda")
    with pytest.raises(LutllmError, match="use one of auto, reference, cpu, triton"):
        backend_for(x)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with use_backend("triton"), pytest.raises(LutllmError, match="needs Triton, and a GPU"):
        backend_for(x)


def test_meta_tensors_get_the_same_shapes():
    torch.testing.assert_close(
        every_kernel("meta"), {name: result.to("meta") for name, result in every_kernel().items()}
    )


@pytest.mark.parametrize("openmp", [True, False])
def test_results_do_not_depend_on_the_threads(monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr("lutllm_train.kernels.cpu.launch._start_team", None)
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(every_kernel())
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_an_error_on_a_worker_thread_reaches_the_caller(monkeypatch):
    from lutllm_train.kernels.cpu.launch import launch

    def fail(first, end):
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        launch(fail, 8, 1e9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [16, 64], ids=["as it is", "with the tiles of AVX-512"])
def test_a_cpu_without_vector_extensions_gets_the_same_results(tmp_path, width):
    if width == REGISTER_BYTES > 16:
        pytest.skip("the other case compares these tiles, which this processor has")
    program = (
        "import runpy, sys, torch; from lutllm_train.kernels.cpu import simd; assert simd.SHUFFLE is None; "
        f"assert simd.REGISTER_BYTES == 16; simd.REGISTER_BYTES = {width}; "
        "torch.save(runpy.run_path(sys.argv[1])['every_kernel'](), sys.argv[2])"
    )
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),  # the cache does not know the width
        "LUTLLM_BACKEND": "cpu",
    }
    subprocess.run([sys.executable, "-c", program, __file__, tmp_path / "out"], env=environment, check=True)
    with use_backend("cpu"):
        torch.testing.assert_close(torch.load(tmp_path / "out"), every_kernel(), atol=0, rtol=0)


@torch.no_grad()
def test_a_tracer_sees_the_operator_where_eager_calls_skip_it():
    centroids, x = torch.randn(3, 4, 2), torch.randn(9, 6)
    traced = make_fx(lambda x: search(x, centroids))(torch.zeros(9, 6))
    assert torch.equal(traced(x), search(x, centroids))


@pytest.mark.slow
def test_operators_pass_opcheck():
    x, centroids, weight = (torch.randn(shape).requires_grad_() for shape in [(9, 6), (3, 4, 2), (5, 6)])
    codes, indices = search(x, centroids), torch.randint(256, (3, 1, 4), dtype=torch.uint8)
    building = centroids.detach(), torch.randn(1, 3, 16, 2), torch.tensor(0.1), torch.full((3,), 8.0), 4
    forward = codes, x, centroids, weight
    operators = torch.ops.lutllm
    for operator, arguments in [
        (operators.search, (x, centroids, "l2")),
        (operators.gather_centroids, (codes, centroids, torch.bfloat16)),
        (operators.centroid_sums, (x, codes, 4)),
        (operators.build_tables, building),
        (operators.table_sums, (codes, build_tables(*building), indices, [7], 4, 4)),
        (operators.gather_reduce, (*forward, None, torch.float32, 1.0, 0.5)),
        (operators.gather_reduce, (*forward, torch.tensor([-3.0, 3]), torch.bfloat16, 1.0, 1.0)),
        (
            operators.fused_backward,
            (torch.randn(9, 5), codes, centroids.detach(), weight.detach(), [False, True, True]),
        ),
    ]:
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}

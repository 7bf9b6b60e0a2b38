import pytest
import torch

from lutllm_train import Scheme
from lutllm_train.fitting.admm import admm
from lutllm_train.fitting.gptvq import damped, gptvq
from lutllm_train.layers.codebook import decode_weight
from lutllm_train.scheme import Geometry


def covariance(size, decay):
    basis = torch.linalg.qr(torch.randn(size, size))[0]
    return (basis * torch.arange(1, size + 1) ** -decay) @ basis.T


def errors(weight, hessian, geometry, passes=0, iterations=0, **options):
    found = gptvq(weight, hessian, geometry, 16, passes=passes)
    found = admm(weight, damped(hessian, 0.01)[0], *found, geometry, iterations, **options)
    return weight - decode_weight(found[1], found[0], geometry, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize(("decay", "bar"), [(0.0, 1.0), (0.5, 0.97), (1.0, 0.93), (2.0, 1.0)])
def test_admm_beats_further_passes_of_gptvq_however_uneven_the_hessian(decay, bar):
    torch.manual_seed(0)
    weight, hessian, geometry = torch.randn(600, 96), covariance(96, decay), Geometry.plain(96, 600, Scheme())
    ours, passes = (errors(weight, hessian, geometry, **how) for how in ({"iterations": 64}, {"passes": 3}))
    hessian = damped(hessian, 0.01)[0]
    assert (ours @ hessian * ours).sum() < bar * (passes @ hessian * passes).sum()


def test_the_errors_of_rows_that_matter_together_cancel():
    torch.manual_seed(0)
    weight, hessian, geometry = torch.randn(200, 32), covariance(32, 0.5), Geometry.plain(32, 200, Scheme())
    sizes = 1 + 3 * torch.rand(200)
    fisher = covariance(200, 1.0) * sizes.outer(sizes)
    importance = fisher.diagonal()

    def cost(**options):
        left = errors(weight, hessian, geometry, iterations=64, importance_M=importance, **options)
        return (fisher @ left @ hessian * left).sum()

    assert cost(correlation_MM=fisher / importance.outer(importance).sqrt()) < 0.75 * cost()


def test_zero_rows_stay_exactly_zero_in_ragged_groups():
    geometry = Geometry(
        in_features=8,
        out_features=90,
        vector_length=2,
        group_rows=(60, 30),
        zero_code_groups=(1,),
        zero_rows=(61, 89),
    )
    weight = torch.randn(90, 8) + 3
    quantized = weight - errors(weight, covariance(8, 1.0), geometry, iterations=8)
    assert quantized.abs().sum(dim=1).eq(0).nonzero().flatten().tolist() == [61, 89]


@pytest.mark.parametrize("iterations", [1, 2, 9])
def test_every_retarget_runs_once_and_in_order(iterations):
    calls = []
    retargets = [lambda _, target, number=number: calls.append(number) or target for number in range(4)]
    geometry = Geometry.plain(4, 40, Scheme())
    errors(torch.randn(40, 4), torch.eye(4), geometry, iterations=iterations, retargets=retargets)
    assert calls == [0, 1, 2, 3]


@pytest.mark.parametrize("correlated", [False, True])
def test_matmuls_in_bf16_leave_as_little_error(correlated):
    weight, hessian, geometry = torch.randn(200, 96), covariance(96, 1.0), Geometry.plain(96, 200, Scheme())
    fisher = torch.corrcoef(torch.randn(200, 300)) if correlated else None

    def cost(dtype):
        found = gptvq(weight, hessian, geometry, 16, passes=1, dtype=dtype)
        found = admm(weight, damped(hessian, 0.01)[0], *found, geometry, 24, None, fisher, dtype=dtype)
        left = weight - decode_weight(found[1], found[0], geometry, torch.float32)
        return (left @ hessian * (fisher @ left if correlated else left)).sum().item()

    assert cost(torch.bfloat16) == pytest.approx(cost(torch.float32), rel=0.03)

import pytest
import torch

from lutllm_train import LutllmError, Scheme
from lutllm_train.fitting.gptvq import damped, gptvq
from lutllm_train.fitting.least_squares import refit, weights_from_tables
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.kernels.search import search
from lutllm_train.layers.codebook import decode_weight
from lutllm_train.scheme import Geometry


def correlated(tokens, channels):
    mixing = torch.randn(channels, channels) * torch.arange(1, channels + 1)[:, None] ** -0.7
    return torch.randn(tokens, channels) @ mixing


def quantized(weight, hessian, geometry, **options):
    codebooks, indices = gptvq(weight, hessian, geometry, 16, **options)
    return decode_weight(indices, codebooks, geometry, torch.float32)


@pytest.mark.parametrize("seed", range(3))
def test_gptvq_beats_plain_kmeans_on_held_out_layer_error(seed):
    torch.manual_seed(seed)
    train, held_out = correlated(3000, 48).split([2000, 1000])
    weight, geometry = torch.randn(300, 48), Geometry.plain(48, 300, Scheme())
    codebook = kmeans(weight, seed_centroids(weight, 16, 2, torch.Generator().manual_seed(0)), 30)
    plain = decode_weight(search(weight, codebook, "l2"), codebook[None], geometry, torch.float32)

    def error(approximation):
        return (held_out @ (weight - approximation).T).square().mean()

    assert error(quantized(weight, train.T @ train, geometry)) < 0.5 * error(plain)


def test_further_passes_reach_the_least_squares_optimum():
    x, weight = correlated(200, 6), torch.randn(70, 6)
    geometry = Geometry.plain(6, 70, Scheme())
    codebooks, indices = gptvq(weight, x.T @ x, geometry, 16, damping=0.0, passes=200)
    one_hot = torch.nn.functional.one_hot(indices.long(), 16).double()
    design = torch.einsum("tpv,mpw->tmpwv", x.double().view(200, 3, 2), one_hot).reshape(200 * 70, -1)
    wanted = (x @ weight.T).double().reshape(-1, 1)
    best = torch.linalg.lstsq(design, wanted, driver="gelsd").solution
    ours = design @ codebooks.double().reshape(-1, 1)
    assert (ours - wanted).square().sum() == pytest.approx(
        float((design @ best - wanted).square().sum()), rel=1e-4
    )


def test_annealing_and_further_passes_each_lower_the_held_out_error():
    train, held_out = correlated(6000, 80).split([4000, 2000])
    weight, geometry = torch.randn(700, 80), Geometry.plain(80, 700, Scheme())
    plain, annealed, revisited = (
        (held_out @ (weight - quantized(weight, train.T @ train, geometry, **options)).T).square().mean()
        for options in ({}, {"annealing": 48}, {"annealing": 48, "passes": 2})
    )
    assert annealed < 0.97 * plain
    assert revisited < 0.97 * annealed


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_shares_the_work_with_the_cpu_and_gets_as_small_an_error():
    x, weight, geometry = correlated(2000, 80), torch.randn(700, 80), Geometry.plain(80, 700, Scheme())
    on_cpu, on_gpu = (
        quantized(weight.to(device), (x.T @ x).to(device), geometry, annealing=8, passes=1)
        for device in ("cpu", "cuda")
    )
    assert on_gpu.is_cuda
    assert (x @ (weight - on_gpu.cpu()).T).norm() < 1.05 * (x @ (weight - on_cpu).T).norm()


def test_important_rows_get_less_error():
    weight, importance = torch.randn(256, 16), torch.ones(256)
    importance[:16] = 100
    geometry = Geometry.plain(16, 256, Scheme())
    errors = [
        (weight - quantized(weight, torch.eye(16), geometry, importance_M=given))[:16].square().sum()
        for given in (importance, None)
    ]
    assert errors[0] < 0.5 * errors[1]


def test_zero_rows_come_out_exactly_zero_in_ragged_groups():
    geometry = Geometry(
        in_features=8,
        out_features=90,
        vector_length=2,
        group_rows=(60, 30),
        zero_code_groups=(1,),
        zero_rows=(61, 89),
    )
    x = correlated(100, 8)
    result = quantized(torch.randn(90, 8) + 3, x.T @ x, geometry, annealing=4, passes=1)
    assert result.abs().sum(dim=1).eq(0).nonzero().flatten().tolist() == [61, 89]


@pytest.mark.parametrize(
    "x", [torch.zeros(5, 8), torch.ones(1, 8), torch.eye(8)[:3]], ids=["zero", "one", "few"]
)
def test_damping_rises_by_itself_for_a_singular_hessian(x):
    weight = torch.randn(40, 8)
    result = quantized(weight, x.T @ x, Geometry.plain(8, 40, Scheme()), damping=0.0, annealing=4, passes=1)
    assert (result - weight).square().mean() < weight.square().mean()


def test_a_hessian_with_nan_is_an_error_and_not_an_endless_loop():
    with pytest.raises(LutllmError, match="NaN"):
        damped(torch.full((4, 4), torch.nan), 0.01)


def test_refit_is_ridge_regression_towards_the_prior():
    x, y, prior = correlated(50, 10), torch.randn(50, 7), torch.randn(7, 10)
    root = (0.3 * x.square().sum(dim=0).mean()).sqrt()
    expected = torch.linalg.lstsq(
        torch.cat([x, root * torch.eye(10)]), torch.cat([y, root * prior.T])
    ).solution
    torch.testing.assert_close(refit(prior, x.T @ x, y.T @ x, 0.3), expected.T, atol=1e-4, rtol=1e-4)


def test_weights_come_back_from_tables_and_a_flat_codebook_keeps_the_prior():
    centroids, weight, prior = torch.randn(3, 64, 2), torch.randn(3, 2, 9), torch.randn(3, 2, 9)
    centroids[1, :, 1] = 0  # spans one channel
    centroids[2] = 0  # spans none
    expected = torch.stack([weight[0], torch.stack([weight[1, 0], prior[1, 1]]), prior[2]])
    torch.testing.assert_close(weights_from_tables(centroids @ weight, centroids, prior), expected)

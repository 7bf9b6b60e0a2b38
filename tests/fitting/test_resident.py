import pytest
import torch

from lutllm_train.errors import LutllmError
from lutllm_train.fitting.resident import InputMoments, fit_resident, refitted, sweep
from lutllm_train.scheme import PRESETS

LUT4 = PRESETS["lut4"].default


def moments_of(x_TD):
    return InputMoments([(x_TD, torch.ones(len(x_TD)))], x_TD.shape[1], x_TD.device)


def error(have_TM, want_TM):
    return float((have_TM - want_TM).square().mean() / want_TM.var(dim=0).mean())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 1e-2)])
def test_moments_in_batches_are_the_weighted_covariance_beside_a_large_mean(dtype, tolerance):
    x, weights = torch.randn(90, 300) + 100, torch.rand(90)
    batches = zip(x.split(40), weights.split(40), strict=True)
    moments = InputMoments(batches, 290, x.device, dtype, targets=10)
    covariance = x.double().T.cov(correction=0, aweights=weights.double()).float()
    both = torch.cat([moments.covariance_DD, moments.cross_DM], dim=1)
    torch.testing.assert_close(both, covariance[:290], atol=tolerance, rtol=0)
    torch.testing.assert_close(
        torch.cat([moments.mean_D, moments.target_mean_M]), weights @ x / weights.sum()
    )


def test_the_sweep_is_optimal_brain_quantisation_in_a_fixed_order():
    x, weight = torch.randn(400, 150) @ torch.randn(150, 150) / 12, 3 * torch.randn(150, 6)
    hessian = x.T @ x / 400 + 0.1 * torch.eye(150)
    errors = sweep(weight, torch.linalg.cholesky(hessian), lambda _, targets: targets.round())
    values = weight.double().clone()
    for p in reversed(range(150)):
        inverse = hessian[: p + 1, : p + 1].double().inverse()
        values[: p + 1] -= (inverse[p] / inverse[p, p]).outer(values[p] - values[p].round())
    torch.testing.assert_close(weight - errors, values.float())


def test_the_sweep_loses_nothing_by_passing_errors_in_16_bits():
    x, weight = torch.randn(600, 40) @ torch.randn(40, 200) / 6, 3 * torch.randn(200, 500)
    lower = torch.linalg.cholesky(x.T @ x / 600 + 0.1 * torch.eye(200))
    exact, rough = (
        (lower.T @ sweep(weight, lower, lambda _, targets: targets.round(), dtype)).norm()
        for dtype in (torch.float32, torch.bfloat16)
    )
    assert rough < 1.01 * exact < 0.7 * (lower.T @ (weight - weight.round())).norm()


def test_correlated_inputs_cost_less_than_the_trellis_alone_would():
    mixing, weight = torch.randn(128, 128) * 0.95 ** torch.arange(128)[:, None], torch.randn(200, 128)
    x, held_out = (torch.randn(4000, 128) @ mixing + 5).split([3000, 1000])
    layer = fit_resident(weight, None, moments_of(x), LUT4, seed=0)
    assert error(layer(held_out), held_out @ weight.T) < 0.5 * 10**-2.2


def refitted_on(x, want, weight):
    batches = [(torch.cat([x, want], 1), torch.ones(len(x)))]
    return refitted(weight, InputMoments(batches, x.shape[1], x.device, targets=len(weight)))


def test_the_refit_is_least_squares_with_a_penalty_on_each_channels_change():
    x, weight = torch.randn(120, 20) * torch.logspace(-1, 1, 20) + 2, torch.randn(7, 20)
    want, variance = x @ torch.randn(20, 7) + 3, x.var(dim=0, correction=0)
    penalty = (0.3 * 120 + 6 * 20) * (variance + 0.3 * variance.median())
    rows = torch.cat([torch.cat([x, torch.ones(120, 1)], 1), torch.eye(20, 21) * penalty.sqrt()[:, None]])
    solution = torch.linalg.lstsq(rows, torch.cat([want, weight.T * penalty.sqrt()[:, None]])).solution
    torch.testing.assert_close(
        refitted_on(x, want, weight), (solution[:20].T, solution[20]), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(("gain", "noise", "share"), [(0.7, 0.0, 0.15), (1.0, 1.0, 1.03)])
def test_the_refit_undoes_an_error_that_is_linear_and_learns_little_of_noise(gain, noise, share):
    """With 4 tokens to a channel, plain least squares would add a third to the noise."""
    tokens = 256 if noise else 4000
    x, weight = torch.randn(tokens + 2000, 64), torch.randn(300, 64)
    seen, want = gain * x + (1 - gain), x @ weight.T + noise * torch.randn(len(x), 300)
    fitted, bias = refitted_on(seen[:tokens], want[:tokens], weight)
    before, after = (error(y[tokens:], want[tokens:]) for y in (seen @ weight.T, seen @ fitted.T + bias))
    assert after < share * before


def test_important_rows_gain_at_the_expense_of_their_neighbours():
    x, weight, importance = torch.randn(2000, 64), torch.randn(400, 64), torch.tensor([20.0, 1, 1, 1] * 100)
    even, favoured = (
        (fit_resident(weight, None, moments_of(x), LUT4, 0, each)(x) - x @ weight.T).square().mean(dim=0)
        for each in (None, importance)
    )
    assert favoured @ importance < 0.8 * even @ importance and favoured.sum() > even.sum()


@pytest.mark.parametrize("tokens", [1, 5, 50])
def test_few_tokens_and_silent_channels_spoil_no_other_text(tokens):
    x, weight = torch.randn(tokens, 96), torch.randn(130, 96)
    x[:, :9], weight[3], weight[:, 20] = 0, 0, 0
    layer, other = fit_resident(weight, None, moments_of(x), LUT4, seed=0), torch.randn(200, 96)
    assert error(layer(other), other @ weight.T) < 0.03


def test_a_weight_that_is_not_finite_is_refused():
    with pytest.raises(LutllmError, match="check the model"):
        fit_resident(torch.full((4, 32), torch.inf), None, moments_of(torch.randn(99, 32)), LUT4, seed=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_loses_no_more_where_a_norms_weight_holds_the_channels_sizes(seed):
    torch.manual_seed(seed)
    x, weight, sizes = torch.randn(3000, 128), torch.randn(200, 128), (0.8 * torch.randn(128)).exp()
    plain, moved = (
        error(fit_resident(weight / each, None, moments_of(x * each), LUT4, seed)(x * each), x @ weight.T)
        for each in (1, sizes)
    )
    assert moved == pytest.approx(plain, rel=0.05)

import pytest
import torch
import torch.nn.functional as F

from lutllm_train import Scheme
from lutllm_train.fitting.admm import admm
from lutllm_train.fitting.gating import Gating
from lutllm_train.fitting.gptvq import damped, gptvq
from lutllm_train.layers.codebook import decode_weight
from lutllm_train.scheme import Geometry


@pytest.mark.parametrize("seed", range(2))
def test_gated_rounds_lower_the_products_held_out_error_more_than_admm_alone(seed):
    torch.manual_seed(seed)
    topics = torch.randn(24, 32)  # a channel opens for a few of them
    train, held_out = (topics[torch.randint(24, (6000,))] + 0.3 * torch.randn(6000, 32)).split([4000, 2000])
    weight, bias = torch.randn(400, 32) / 3, torch.cat([torch.zeros(200), torch.full((200,), -2.0)])
    geometry, hessian = Geometry.plain(32, 400, Scheme()), damped(train.T.cov(), 0.01)[0]
    mean = train.mean(dim=0)

    def product(x, weight, constant):
        up, gate = F.linear(x - mean, weight, constant + bias).chunk(2, dim=1)
        return up * F.silu(gate)

    def error(rounds):
        constant = weight @ mean
        wanted, expected = (product(x, weight, constant) for x in (train, held_out))
        gating = Gating(F.silu, rounds, lambda _: [(train, wanted, torch.ones(len(train)))])
        retargets = list(gating.retargets(weight, mean, constant, bias, hessian))
        start = gptvq(weight, hessian, geometry, 16)
        codebooks, indices = admm(weight, hessian, *start, geometry, 32, retargets=retargets)
        quantized = decode_weight(indices, codebooks, geometry, torch.float32)
        return (product(held_out, quantized, constant) - expected).square().mean()

    assert error(6) < 0.9 * error(0)

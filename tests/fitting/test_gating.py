import pytest
import torch
import torch.nn.functional as F

from lutllm_train import Scheme
from lutllm_train.fitting.gating import Gating
from lutllm_train.fitting.gptvq import gptvq
from lutllm_train.layers.codebook import decode_weight
from lutllm_train.scheme import Geometry


@pytest.mark.parametrize("seed", range(2))
def test_gated_rounds_lower_the_products_held_out_error_more_than_as_many_plain_passes(seed):
    torch.manual_seed(seed)
    topics = torch.randn(24, 32)  # a channel opens for a few of them
    train, held_out = (topics[torch.randint(24, (6000,))] + 0.3 * torch.randn(6000, 32)).split([4000, 2000])
    weight, bias = torch.randn(400, 32) / 3, torch.cat([torch.zeros(200), torch.full((200,), -2.0)])
    geometry, hessian = Geometry.plain(32, 400, Scheme()), train.T @ train

    def product(x, weight):
        up, gate = F.linear(x, weight, bias).chunk(2, dim=1)
        return up * F.silu(gate)

    def error(**options):
        codebooks, indices = gptvq(weight, hessian, geometry, 16, **options)
        quantized = decode_weight(indices, codebooks, geometry, torch.float32)
        return (product(held_out, quantized) - product(held_out, weight)).square().mean()

    gating = Gating(F.silu, 6, lambda _: [(train, product(train, weight), torch.ones(len(train)))])
    retargets = gating.retargets(weight, bias, hessian / len(train), 0.01)
    assert error(passes=1, retargets=retargets) < 0.9 * error(passes=7)

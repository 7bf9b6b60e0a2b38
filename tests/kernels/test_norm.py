import pytest
import torch
from transformers.models.llama.modeling_llama import LlamaRMSNorm

from lutllm_train.kernels.norm import rms_norm


@pytest.mark.parametrize("channels", [1, 7, 576, 2050])
@pytest.mark.parametrize("tokens", [1, 2, 6])
@torch.no_grad()
def test_the_norm_of_any_number_of_tokens_is_llamas(channels, tokens):
    x = torch.randn(6, 2 * channels)[:, ::2] * torch.tensor([1, 1e-3, 1e10, 0, 1, torch.nan])[:, None]
    stock = LlamaRMSNorm(channels, 1e-5)
    stock.weight.normal_()
    normed = torch.cat([rms_norm(part, stock.weight, 1e-5) for part in x.split(tokens)])
    torch.testing.assert_close(normed, stock(x), equal_nan=True)


@torch.no_grad()
def test_a_token_of_another_width_is_refused():
    with pytest.raises(RuntimeError, match="must match"):
        rms_norm(torch.ones(1, 8), torch.ones(9), 1e-5)

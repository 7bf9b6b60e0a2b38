import torch

from lutllm_train.model.activations import SILU_BREAKS, SILU_INTERCEPTS, SILU_SLOPES, piecewise_silu


def test_piecewise_silu_takes_the_right_piece_at_and_beside_every_break():
    breaks = torch.tensor(SILU_BREAKS)
    x = torch.cat([breaks, *(breaks.nextafter(breaks + side) for side in (-1, 1)), 30 * torch.randn(200)])
    piece = (x[:, None] >= breaks).sum(dim=1)
    slopes, intercepts = torch.tensor(SILU_SLOPES)[piece], torch.tensor(SILU_INTERCEPTS)[piece]
    y = piecewise_silu(x.requires_grad_())
    assert torch.equal(y, slopes * x + intercepts)
    assert torch.equal(torch.autograd.grad(y.sum(), x)[0], slopes)
    assert piecewise_silu(torch.tensor([torch.nan])).isnan()

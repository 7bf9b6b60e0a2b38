import pytest
import torch

from lutllm_train.fitting.splitting import copies_for
from lutllm_train.model.importer import import_model
from lutllm_train.model.transforms import split_channels
from tests.tiny import tiny_model


def test_even_channels_are_left_alone():
    power = 1 + torch.rand(50)
    assert copies_for(power, power).tolist() == [1] * 50


def test_copies_are_made_while_each_gains_ten_times_what_the_dropped_channel_is_worth():
    power = torch.tensor([1.0, 90.0, 2.0, 1.2, 4.0])  # copies of the second gain 45, 15, 7.5 and so on
    assert copies_for(power, power).tolist() == [0, 3, 1, 0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_the_places_add_up(seed):
    torch.manual_seed(seed)
    power, worth = (4 * torch.randn(2, 70)).exp() * (torch.rand(2, 70) > 0.2)
    copies = copies_for(power, worth)
    assert (copies.sum(), copies.min()) == (70, 0)


def test_channels_that_were_all_dead_in_the_sample_are_left_alone():
    assert copies_for(torch.zeros(9), torch.zeros(9)).tolist() == [1] * 9


@torch.no_grad()
def test_a_split_model_lacks_the_dropped_channels_and_nothing_else():
    model, ids = import_model(tiny_model("llama", mlp_bias=True)), torch.randint(257, (2, 9))
    block, copies = model.blocks[0], torch.ones(96, dtype=torch.long)
    copies[[3, 40, 95]], copies[[7, 50]] = 0, torch.tensor([3, 2])
    kept = block.down.weight.clone()
    block.down.weight[:, copies == 0] = 0
    expected = model(ids).logits
    block.down.weight.copy_(kept)
    power = split_channels(block, copies, torch.full((96,), 36.0))
    torch.testing.assert_close(model(ids).logits, expected)
    assert sorted(power.tolist()) == [4] * 3 + [9] * 2 + [36] * 91

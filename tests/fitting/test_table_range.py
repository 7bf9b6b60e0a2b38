import pytest
import torch

from lutllm_train import Scheme
from lutllm_train.fitting.table_range import round_tables
from lutllm_train.kernels.centroids import code_counts
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.scheme import Geometry


@torch.no_grad()
def layer_with_an_outlier(bits):
    torch.manual_seed(0)
    scheme = Scheme(table_bits=bits)
    layer = CodebookLinear(Geometry.plain(40, 100, scheme), scheme)
    layer.centroids.normal_()[3, 0] = 40  # no input comes near it
    layer.codebooks.normal_()
    layer.indices.random_(16)
    return layer


@pytest.mark.parametrize("bits", [8, 4])
@torch.no_grad()
def test_the_searched_range_is_as_good_as_the_best_of_a_scan_and_beats_minmax(bits):
    x = torch.randn(2000, 40)
    exact = layer_with_an_outlier(bits)(x)

    def error(rule, stretch=1.0):
        layer = layer_with_an_outlier(bits)
        round_tables(layer, rule, code_counts(layer.codes(x), 64))
        layer.codebooks /= stretch
        layer.scale *= stretch
        return (layer.to_integer()(x) - exact).square().mean()

    assert error("search") < 1.1 * min(error("search", 2 ** (k / 4)) for k in range(-8, 9))
    assert error("search") < 0.2 * error("minmax")


@torch.no_grad()
def test_minmax_uses_every_level_and_is_off_by_half_a_step_at_most():
    layer = layer_with_an_outlier(8)
    entries = torch.einsum("pav,gpwv->pgaw", layer.centroids, layer.codebooks)
    round_tables(layer, "minmax", torch.ones(20, 64))
    integer = layer.to_integer()
    assert (integer.tables.min(), integer.tables.max()) == (0, 255)
    assert (
        integer.scale * (integer.tables - integer.offsets[0]) - entries
    ).abs().max() <= 0.501 * integer.scale

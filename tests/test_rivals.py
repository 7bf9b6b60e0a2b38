"""The baselines of the quality tables. A fault in one would flatter the lookups."""

import pytest
import torch

from benchmarks.rivals import weight_only
from lutllm_train.kernels.centroids import gather_centroids
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.model.checkpoint import save_checkpoint
from lutllm_train.scheme import PRESETS
from tests.tiny import tiny_integer_model, tiny_tokenizer


@pytest.mark.parametrize("family", ["qwen3", "qwen2"])  # without biases, and with
@torch.no_grad()
def test_weight_only_on_quantised_inputs_is_the_model_with_exact_tables(family, tmp_path):
    model = tiny_integer_model(family, PRESETS["accurate"])
    for _, _, layer in model.projections():
        layer.centres.normal_()
        layer.shifts.normal_()
    save_checkpoint(model, tiny_tokenizer(), tmp_path / "model")
    rival = weight_only(tmp_path / "model")

    for (block, name, integer), (other, _, dense) in zip(
        model.projections(), rival.projections(), strict=True
    ):
        exact = CodebookLinear.from_integer(integer).eval()
        exact.rounded = False
        setattr(block, name, exact)
        dense.register_forward_pre_hook(
            lambda _, x, exact=exact: gather_centroids(exact.codes(x[0]), exact.centroids, torch.float32)
        )
        x = 5 * torch.randn(3, exact.in_features)
        torch.testing.assert_close(other.project(name, x), block.project(name, x), atol=1e-4, rtol=1e-4)

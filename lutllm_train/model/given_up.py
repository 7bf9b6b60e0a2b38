"""A model that fills the published kernel gives up some rows to its host. They must stay exactly zero."""

import torch

from lutllm_train.model.causal_lm import LUTForCausalLM


@torch.no_grad()
def clear_given_up(model: LUTForCausalLM) -> None:
    """Zero those rows of float weights, and that channel of the pinned token. Codebooks see to their own."""
    config = model.config
    for block, name, layer in model.projections():
        rows = list(config.geometry(name).zero_rows)
        normalised = name == "qkv" and config.qk_norm  # then the norm's gains are zero instead
        if rows and hasattr(layer, "weight") and not normalised:
            layer.weight[rows] = 0
        if rows and name == "o" and block.pinned is not None:
            block.pinned[rows] = 0

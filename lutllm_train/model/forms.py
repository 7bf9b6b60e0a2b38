"""Changes of a model's form that need no data."""

from dataclasses import asdict

from lutllm_train.errors import LutllmError
from lutllm_train.layers.codebook import CodebookLinear
from lutllm_train.model.block import Block
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.config import LUTConfig
from lutllm_train.scheme import PROJECTIONS, Scheme

_ACTIVATION_SETTINGS = ("vector_length", "activation_centroids", "metric")
_WEIGHT_SETTINGS = ("weight_centroids", "group_size")


def thaw_block(block: Block) -> None:
    """Make the integer layers trainable. They still compute the same."""
    for name in PROJECTIONS:
        setattr(block, name, CodebookLinear.from_integer(getattr(block, name)))


def freeze_block(block: Block) -> None:
    for name in PROJECTIONS:
        setattr(block, name, getattr(block, name).to_integer())


def thaw_tables(model: LUTForCausalLM) -> None:
    for block in model.blocks:
        thaw_block(block)
    model.config.form = "codebook"


def freeze_tables(model: LUTForCausalLM) -> None:
    for block in model.blocks:
        freeze_block(block)
    model.config.form = "integer"


def check_scheme(config: LUTConfig, scheme: Scheme) -> None:
    """Raise if `scheme` changes something that the model's codebooks were already fitted to."""
    fixed = {"dense": (), "lut": _ACTIVATION_SETTINGS, "rounded_lut": _ACTIVATION_SETTINGS}
    for name in fixed.get(config.form, _ACTIVATION_SETTINGS + _WEIGHT_SETTINGS):
        if (old := getattr(config.lut_scheme, name)) != getattr(scheme, name):
            raise LutllmError(
                f"The checkpoint was fitted with {name} {old}; start --from an earlier stage to change it."
            )


def adopt_scheme(model: LUTForCausalLM, scheme: Scheme) -> None:
    """Carry on under `scheme`. Other table bits take an integer model back to float tables."""
    check_scheme(model.config, scheme)
    if model.config.form == "integer" and scheme != model.config.lut_scheme:
        thaw_tables(model)
    model.config.scheme = asdict(scheme)
    for _, _, layer in model.projections():
        if isinstance(layer, CodebookLinear):
            layer.scheme, layer.rounded = scheme, False

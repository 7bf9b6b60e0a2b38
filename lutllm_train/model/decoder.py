"""The model without its head, which reads the arguments of a transformers call."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache, DynamicCache, QuantizedCache
from transformers.modeling_outputs import BaseModelOutputWithPast
from transformers.utils import TransformersKwargs, can_return_tuple, logging

from lutllm_train.errors import LutllmError
from lutllm_train.model.config import LUTConfig
from lutllm_train.model.sequences import Sequences, is_pinned_token
from lutllm_train.model.versions import CACHE, kept_states
from lutllm_train.scheme import Form

logger = logging.get_logger(__name__)

_BOUNDARIES = ("cu_seq_lens_q", "cu_seq_lens_k", "seq_idx")
_UNSUPPORTED = ("softcap", "position_bias", "debug_io")
_KNOWN = {*TransformersKwargs.__annotations__, "tie_last_hidden_states", "shift_labels", "ignore_index"}
_SHARED = (
    "config",
    "device",
    "dtype",
    "get_input_embeddings",
    "set_input_embeddings",
    "_tp_plan",
    "_pp_plan",
)


class Decoder(nn.Module):
    """What a stock model has as `model.model`. `lm_head` of its `last_hidden_state` gives the logits.

    It is a view, made anew at each use, since a checkpoint's tensors have no such level in their names.
    Hooks and whatever else is set on it are kept in the owner's `decoder_state`.
    """

    owner: Any
    config: LUTConfig

    def __init__(self, owner: Any) -> None:
        modules = {name: module for name, module in owner._modules.items() if name != "lm_head"}
        shared = {"_modules": modules, "_parameters": owner._parameters, "training": owner.training}
        vars(self).update(owner.decoder_state, owner=owner, **shared)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.owner, name) if name in _SHARED else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module | nn.Parameter) or name == "training":
            setattr(self.owner, name, value)
        else:
            self.owner.decoder_state[name] = value
        Decoder.__init__(self, self.owner)

    def get_decoder(self) -> "Decoder":
        return self

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        model, token = self.owner, self.config.pinned_token_id
        if (input_ids is None) == (inputs_embeds is None):
            raise LutllmError("Give exactly one of input_ids and inputs_embeds.")
        given = {name: value for name, value in kwargs.items() if value is not None}
        cache = given.pop("past_key_values", cache)  # transformers' older name

        def option(name: str) -> Any:
            return given.get(name, getattr(self.config, name, None))

        _check_options(given, option("is_causal"))
        cache = self._cache(cache, use_cache, position_ids if attention_mask is None else None)
        embeddings = model.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        is_pinned = embeddings.new_zeros(embeddings.shape[:2], dtype=torch.bool)
        if token is not None:
            is_pinned = is_pinned_token(token, model.embed_tokens, input_ids, embeddings).to(is_pinned)
        sequences = Sequences.of(is_pinned, attention_mask, position_ids, cache, marked=token is not None)
        for name in given.keys() & _BOUNDARIES:
            sequences.check_boundaries(name, given[name])

        weights: list[Tensor] | None = [] if option("output_attentions") else None
        positions = model.positions(sequences.position_ids, len(embeddings))
        positions = replace(positions, cache=cache, weights=weights, pinned=_pinned_store(cache))
        if not sequences.is_plain:
            positions = replace(positions, key_mask=sequences.real, origins=sequences.origins)
        states: list[Tensor] = []

        def keep(hidden: Tensor) -> Tensor:
            if sequences.new_pins.any():
                hidden = sequences.with_pinned_state(hidden, model.pinned_state(len(states)))
            states.append(hidden)
            return hidden

        wanted = option("output_hidden_states")
        features = model.features(embeddings, positions, keep if wanted else None)
        if self.config.form == Form.INTEGER and torch.is_grad_enabled():
            self._refuse_training(embeddings, features)
        if token is not None:
            features = sequences.with_pinned_state(
                features, model.pinned_state(self.config.num_hidden_layers)
            )
            if cache is not None:
                sequences.mark(cache)
            weights = weights and [sequences.without_pinned_column(each) for each in weights]
        last = model.head_input(features)
        states.append(features if option("tie_last_hidden_states") is False else last)
        outputs: dict[str, Any] = {
            CACHE: cache,
            "hidden_states": kept_states(states, wanted) if wanted else None,
            "attentions": tuple(weights) if weights else None,
        }
        return BaseModelOutputWithPast(last_hidden_state=last, **outputs)

    def _cache(
        self, cache: Cache | None, use_cache: bool | None, unmasked_ids: Tensor | None
    ) -> Cache | None:
        """The caller's cache, a new one, or none."""
        checkpointed = any(block.gradient_checkpointing for block in self.owner.blocks)
        if checkpointed and self.training and torch.is_grad_enabled():
            if cache is not None:
                raise LutllmError("Gradient checkpointing would fill the cache twice; leave one of them out.")
            return None
        if cache is None:
            if use_cache is None:  # packed sequences stay apart only without one
                packed = unmasked_ids is not None and bool((unmasked_ids.diff() < 1).any())
                use_cache = self.config.use_cache and not packed
            return DynamicCache() if use_cache else None
        needs_plain_keys = self.config.pinned_token_id is not None or self.config.hardware.hosted
        kinds = DynamicCache if needs_plain_keys else DynamicCache | QuantizedCache
        if not isinstance(cache, kinds) or any(cache.is_sliding):
            raise LutllmError(
                f"This model cannot use that {type(cache).__name__}: it takes a DynamicCache that keeps "
                "every token. Leave cache and cache_implementation at their defaults."
            )
        return cache

    def _refuse_training(self, embeddings: Tensor, features: Tensor) -> None:
        """Only what follows the last layer has a true gradient: the rest would get the residual stream's."""

        def refuse(_: object = None) -> None:
            raise LutllmError(
                "No gradient passes through integer tables. Train the model that `prepare` returns and "
                "`convert` it again, or run `lutllm convert --from DIR --stages tune`."
            )

        if self.training and not any(parameter.requires_grad for parameter in self.owner.parameters()):
            refuse()
        if embeddings.requires_grad or features.requires_grad:
            features.requires_grad_().register_hook(refuse)


def _pinned_store(cache: Any) -> dict[int, tuple[Tensor, Tensor]] | None:
    """Where the layers keep the pinned token's keys and values, as long as the cache keeps the others'."""
    if cache is None or torch.is_grad_enabled():
        return None
    if not cache.get_seq_length() or not hasattr(cache, "lutllm_pinned"):
        cache.lutllm_pinned = {}
    return cache.lutllm_pinned


def _check_options(given: dict[str, Any], is_causal: bool | None) -> None:
    if is_causal is False:
        raise LutllmError("is_causal=False is not supported: a lookup model's attention is causal.")
    for name in given.keys() - _KNOWN:
        if name in _UNSUPPORTED:
            raise LutllmError(f"A lookup model does not support {name}; leave it out.")
        logger.warning_once("WARNING: the model does not read the argument %s.", name)

"""Continuing a prompt, with a checkpoint or an export."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from statistics import median_low
from typing import Any

import torch
from transformers import (
    Cache,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from lutllm_train.errors import LutllmError, first_line
from lutllm_train.export.published.hosted_model import HostedForCausalLM
from lutllm_train.hardware.targets.published import KERNEL_POSITIONS
from lutllm_train.model.versions import CACHE
from lutllm_train.validation import check_unicode

Message = dict[str, str]
GREEDY_BELOW = 1e-10  # a temperature at which only the likeliest token is drawn, and logits may overflow
RUN_TOKENS = 192  # of a prompt at once: their activations stay in the processor's caches
_ANSWER = "The answer ends here."


@dataclass(frozen=True)
class Generation:
    text: str
    """Without the prompt."""
    token_ids: list[int]
    seconds: float
    """The prompt's time included, and any compiling."""
    step_seconds: float
    """The median token's."""

    @property
    def tokens_per_second(self) -> float:
        return len(self.token_ids) / self.seconds


def chat_text(tokenizer: Any, messages: list[Message], thinking: bool = False) -> str:
    try:
        return tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=True, enable_thinking=thinking
        )
    except Exception as error:  # a template raises what it likes
        way_out = "leave --system out" if messages[0]["role"] == "system" else "check the template"
        raise LutllmError(f"The chat template refuses this chat ({first_line(error)}); {way_out}.") from error


def generate_text(
    model: Any,
    tokenizer: Any,
    prompt: str,
    new_tokens: int = 32,
    *,
    chat: bool = False,
    **sampling: Any,
) -> Generation:
    """`sampling` is for `new_ids`."""
    check_unicode(prompt, "The prompt")
    if chat and not tokenizer.chat_template:
        raise LutllmError(
            "The model has no chat template; leave --chat out, or convert an instruction-tuned one."
        )
    if chat:
        prompt = chat_text(tokenizer, [{"role": "user", "content": prompt}])
    ids = tokenizer(prompt, add_special_tokens=not chat)["input_ids"]
    if not ids:
        raise LutllmError("The prompt has no tokens; give some text.")
    if isinstance(model, HostedForCausalLM):
        # The last new token is never fed back, and a leading pinned token is the one that the host adds.
        fed = len(ids) + new_tokens - 1 - (ids[0] == model.config.pinned_token_id)
        if (excess := fed - model.host.token_limit) > 0:
            way_out = (
                f"ask for at most {new_tokens - excess}" if excess < new_tokens else "shorten the prompt"
            )
            raise LutllmError(
                f"A prompt of {len(ids)} tokens and {new_tokens} new ones pass the published kernel's "
                f"{KERNEL_POSITIONS} positions; {way_out}."
            )
    return decode(model, tokenizer, ids, new_tokens, is_answer=chat, **sampling)


def end_tokens(model: Any, tokenizer: Any) -> set[int]:
    """Of a text or of a turn. After a fine-tune, the model, its tokenizer and its template often disagree."""
    ends = {tokenizer.eos_token_id, _end_of_turn(tokenizer)}
    for stated in (model.config.eos_token_id, model.generation_config.eos_token_id):
        ends.update(stated if isinstance(stated, list) else [stated])
    return {token for token in ends if token is not None}


def _end_of_turn(tokenizer: Any) -> int | None:
    """The added token, if there is one, with which the chat template closes an answer."""
    chat = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": _ANSWER}]
    try:
        after = tokenizer.apply_chat_template(chat, tokenize=False).partition(_ANSWER)[2].lstrip()
    except Exception:  # there is no template, or it raises what it likes
        return None
    added = tokenizer.get_added_vocab()
    return added.get(max(filter(after.startswith, added), key=len, default=None))


class _Text:
    """What has been written, which `show` gets as it comes."""

    def __init__(self, tokenizer: Any, context: list[int], show: Callable[[str], object]) -> None:
        self.tokenizer, self.ids, self.show = tokenizer, context, show
        self.before, self.shown = len(self._decoded()), ""

    def _decoded(self) -> str:
        return self.tokenizer.decode(self.ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def add(self, token: int) -> None:
        self.ids.append(token)
        self._show(
            self._decoded()[self.before :].rstrip("\ufffd")
        )  # the next token may complete that character

    def finished(self) -> str:
        self._show(text := self._decoded()[self.before :])
        return text

    def _show(self, text: str) -> None:
        self.show(text[len(self.shown) :])
        self.shown = max(self.shown, text, key=len)


@torch.no_grad()
def new_ids(
    model: Any,
    ids: list[int],
    cache: Cache | None = None,
    temperature: float = 0.0,
    top_k: int = 0,
    top_p: float = 1.0,
    repetition_penalty: float = 1.0,
    seed: int = 0,
) -> Iterator[int]:
    """The tokens that transformers' `generate` would choose, without end. `cache` may hold some of `ids`.

    `generate` takes whatever a call leaves open from the model's own settings, and a fifth of a small
    model's time.
    """
    sampled, generator = temperature >= GREEDY_BELOW, torch.Generator(model.device).manual_seed(seed)
    steps: list[Any] = [RepetitionPenaltyLogitsProcessor(float(repetition_penalty))] * (
        repetition_penalty != 1
    )
    if sampled:
        steps.append(TemperatureLogitsWarper(float(temperature)))
        steps += [TopKLogitsWarper(top_k)] if top_k else []
        steps += [TopPLogitsWarper(top_p)] if top_p < 1 else []
    sequence = torch.tensor([ids], device=model.device)
    unread = sequence[:, 0 if cache is None else cache.get_seq_length() :]
    while True:
        for run in unread.split(RUN_TOKENS, dim=1):
            output = model(run, use_cache=True, logits_to_keep=1, **{CACHE: cache})
            cache = output.get(CACHE)  # a card keeps its own
        scores = output.logits[:, -1].float()
        for step in steps:
            scores = step(sequence, scores)
        unread = scores.softmax(1).multinomial(1, generator=generator) if sampled else scores.argmax(1, True)
        sequence = torch.cat([sequence, unread], dim=1)
        yield int(unread)


def decode(
    model: Any,
    tokenizer: Any,
    ids: list[int],
    new_tokens: int,
    *,
    is_answer: bool,
    show: Callable[[str], object] = len,
    **choosing: Any,
) -> Generation:
    """What follows `ids`, up to the end of a text or a turn. `choosing` is for `new_ids`."""
    # A continuation is decoded after its prompt, as some tokenizers drop a text's leading space.
    ends, text = end_tokens(model, tokenizer), _Text(tokenizer, [] if is_answer else list(ids), show)
    written, times = [], [time.perf_counter()]
    for token in islice(new_ids(model, ids, **choosing), new_tokens):
        written.append(token)
        times.append(time.perf_counter())
        if token in ends:
            break
        text.add(token)
    step = median_low([after - before for before, after in pairwise(times)] or [0.0])
    return Generation(text.finished(), written, time.perf_counter() - times[0], step)

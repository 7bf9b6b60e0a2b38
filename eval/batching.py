"""How lm-eval's requests are batched: its `auto` size on a CPU too, and options that share a context."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import psutil
from lm_eval.models.huggingface import HFLM
from tqdm import tqdm

from lutllm_train.eval.shared_context import Answer, score_options

FLOAT = 4
MEMORY_SHARE = 0.25  # of what is free


class AutoBatchLM(HFLM):
    """lm-eval shrinks a batch until it runs without an out-of-memory error. On a CPU there is no such error:
    the process is killed. So there the size is worked out."""

    def _detect_batch_size(self, requests: Sequence[Any] | None = None, pos: int = 0) -> int:
        """`requests` are sorted, the longest first. Generation gives none, and may take `max_length`."""
        if self.device.type != "cpu":
            return super()._detect_batch_size(requests, pos)
        config, tokens = self.model.config.get_text_config(), self.max_length
        # Keys and values, as if no head shared them, and one layer's activations.
        values = config.hidden_size * (2 * config.num_hidden_layers + 32)
        if requests:
            _, context, continuation = requests[pos]
            tokens = min(tokens, len(context) + len(continuation))
            values += 2 * config.vocab_size  # the logits and their log-softmax
        rows = MEMORY_SHARE * psutil.virtual_memory().available / (FLOAT * values * tokens)
        return max(1, min(int(rows), self.max_batch_size))

    def _batch_scheduler(self, pos: int, n_reordered_requests: Sequence[Any]) -> int:
        # lm-eval divides by zero where auto:N has fewer than N requests.
        self.batch_schedule: float = min(self.batch_schedule, len(n_reordered_requests))
        return super()._batch_scheduler(pos, n_reordered_requests)

    def _loglikelihood_tokens(self, requests: list[Any], *args: Any, **kwargs: Any) -> list[Answer]:
        """A request is its texts, its context's ids and its option's. What shares nothing is lm-eval's."""
        askers: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for index, (_, context, option) in enumerate(requests):
            if len(context) > 1 and option and len(context) + len(option) <= self.max_length:
                askers[tuple(context)].append(index)
        # lm-eval itself shares options of one token, and finds the `auto` size with its own kind of batch.
        shared = [
            context
            for context, own in sorted(askers.items(), key=lambda item: -len(item[0]))
            if len(own) > 1
            and any(len(requests[index][2]) > 1 for index in own)
            and self.batch_size != "auto"
        ]
        answers: dict[int, Answer] = {}
        size = self.batch_size if shared else 1
        for first in tqdm(range(0, len(shared), size), "Scoring options", disable=not shared):
            contexts = shared[first : first + size]
            owners = {index: place for place, context in enumerate(contexts) for index in askers[context]}
            options = [(place, requests[index][2]) for index, place in owners.items()]
            answers |= zip(
                owners, score_options(self.model, list(map(list, contexts)), options, size), strict=True
            )
        if rest := [index for index in range(len(requests)) if index not in answers]:
            scored = super()._loglikelihood_tokens([requests[index] for index in rest], *args, **kwargs)
            answers |= zip(rest, scored, strict=True)
        return [answers[index] for index in range(len(requests))]

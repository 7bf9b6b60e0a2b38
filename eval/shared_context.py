"""Score a question's options after one pass over the question. lm-eval reads it again for each."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lutllm_train.model.versions import CACHE

Answer = tuple[float, bool]  # an option's log-probability, and whether greedy decoding gives it


@torch.no_grad()
def score_options(
    model: Any, contexts: list[list[int]], options: list[tuple[int, list[int]]], batch_size: int
) -> list[Answer]:
    """Each option names its context's place. A context has at least two tokens."""
    # Its last token goes with the options, so that only they need logits.
    ids, mask = _padded([context[:-1] for context in contexts], "left", model.device)
    places = (mask.cumsum(dim=1) - 1).clamp(min=0)
    shared = model(ids, attention_mask=mask, position_ids=places, use_cache=True, logits_to_keep=1)[CACHE]
    answers: dict[int, Answer] = {}
    by_length = sorted(range(len(options)), key=lambda index: len(options[index][1]))
    for first in range(0, len(options), batch_size):
        batch = {index: options[index] for index in by_length[first : first + batch_size]}
        owners = torch.tensor([owner for owner, _ in batch.values()], device=model.device)
        rows = [contexts[owner][-1:] + option[:-1] for owner, option in batch.values()]
        ids, real = _padded(rows, "right", model.device)
        cache = deepcopy(shared)
        cache.reorder_cache(owners)
        logits = model(
            ids,
            attention_mask=torch.cat([mask[owners], real], dim=1),
            position_ids=places[owners, -1:] + real.cumsum(dim=1),
            **{CACHE: cache},
        ).logits
        for row, (index, (_, option)) in zip(logits, batch.items(), strict=True):
            log_p, targets = row[: len(option)].float().log_softmax(dim=1), ids.new_tensor(option)
            likeliest = bool((log_p.argmax(dim=1) == targets).all())
            answers[index] = float(log_p.gather(1, targets[:, None]).sum()), likeliest
    return [answers[index] for index in range(len(options))]


def _padded(rows: list[list[int]], side: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """The ids, and which are real."""
    ids = pad_sequence(list(map(torch.tensor, rows)), True, -1, side).to(device)
    return ids.clamp(min=0), (ids >= 0).long()

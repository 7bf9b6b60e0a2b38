"""Sequences that call for copying from context, of which a few thousand tokens of real text hold too little.

A fit keeps what its inputs exercise. These exercise the heads that copy, on words from the whole vocabulary.
"""

import random

import numpy as np

_RANDOM_SHARE = 0.25  # of the text's tokens, which give way to random words
_COPIED_SHARE = 0.6  # of the spans
_SHORTEST, _LONGEST = 4, 23


def with_repeats(ids: np.ndarray, words: np.ndarray, draw: random.Random) -> np.ndarray:
    """As long as `ids`, and with its first token. Each span goes on with the text, or is an earlier one."""
    text = [
        draw.choice(words) if place and draw.random() < _RANDOM_SHARE else each
        for place, each in enumerate(ids)
    ]
    sequence, text = text[: _LONGEST + 1], text[_LONGEST + 1 :]
    while len(sequence) < len(ids):
        length = draw.randint(_SHORTEST, _LONGEST)
        if draw.random() < _COPIED_SHARE:
            start = draw.randint(1, len(sequence) - length)  # never the first token, which may be a BOS
            sequence += sequence[start : start + length]
        else:
            sequence, text = sequence + text[:length], text[length:]
    return np.array(sequence[: len(ids)], ids.dtype)

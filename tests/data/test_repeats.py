import random
from itertools import pairwise

import numpy as np
import pytest

from lutllm_train.data.corpus import Corpus
from lutllm_train.data.repeats import with_repeats
from lutllm_train.data.tokens import TEXT, Span, Tokens
from lutllm_train.settings import Data

TEXT_IDS, WORDS = np.arange(40_000), np.arange(10**6, 2 * 10**6)


def corpus(words=WORDS, **settings):
    """No token of its text comes twice, and none is among the words."""
    return Corpus([Tokens(TEXT_IDS, [Span(0, len(TEXT_IDS), TEXT)])], [1.0], Data(**settings), words=words)


def sequences(corpus, batches):
    return [corpus.collate([row], None, "cpu").ids[0].tolist() for rows in batches for row in rows]


def repeats(ids):
    return len(set(ids)) < len(ids)


@pytest.mark.parametrize("length", [1, 2, 23, 24, 25, 100, 256])
def test_a_sequence_keeps_its_length_and_its_first_token_which_comes_once(length):
    for seed in range(20):
        ids = with_repeats(TEXT_IDS[:length], WORDS, random.Random(seed)).tolist()
        assert (len(ids), ids[0], ids.count(0)) == (length, 0, 1)


def test_about_half_of_the_pairs_have_come_before_and_a_quarter_of_the_tokens_are_random():
    rows = [with_repeats(TEXT_IDS[:256], WORDS, random.Random(seed)).tolist() for seed in range(40)]
    new_pairs = np.mean([len(set(pairwise(ids))) for ids in rows]) / 255
    assert 0.45 < new_pairs < 0.6
    assert np.mean(np.array(rows) >= WORDS[0]) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("share", [0.0, 0.2, 0.7])
def test_the_share_is_met_and_the_batches_follow_from_the_seed(share):
    data = corpus(repeat_share=share, long_share=0.1, long_window=512)
    rows = sequences(data, data.plan(20_000, 1024, "seed", repeats=True))
    assert sum(map(len, filter(repeats, rows))) / sum(map(len, rows)) == pytest.approx(share, abs=0.03)
    assert rows == sequences(data, data.plan(20_000, 1024, "seed", repeats=True))
    assert [ids[0] for ids in rows] == [ids[0] for ids in sequences(data, data.plan(20_000, 1024, "seed"))]


def test_held_out_text_and_a_corpus_without_words_stay_as_they_are():
    data, wordless = corpus(repeat_share=1.0), corpus(None, repeat_share=1.0)
    rows = sequences(data, data.validation) + sequences(wordless, wordless.plan(4000, 1024, "", repeats=True))
    assert all(ids == list(range(ids[0], ids[-1] + 1)) for ids in rows)

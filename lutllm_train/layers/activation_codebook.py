"""Fitting a projection's activation codebooks to samples of its input."""

import torch
from torch import Tensor
from torch.nn import functional

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.scheme import Scheme

SEED_TOKENS = 2048
"""Seeds are drawn from this many tokens: an eighth are the largest, the rest are random."""


def pad_channels(x: Tensor, vector_length: int) -> Tensor:
    """Fill a short last slice with zeros."""
    missing = -x.shape[-1] % vector_length
    return functional.pad(x, (0, missing)) if missing else x


@torch.no_grad()
def fit_centroids(
    samples_TD: Tensor, scheme: Scheme, *, iterations: int, seed: int, weights_T: Tensor | None = None
) -> Tensor:
    """One codebook per slice, f32 [P, A, V], by k-means under the scheme's metric."""
    if not len(samples_TD):
        raise LutllmError("There are no sample inputs to fit codebooks to; give at least one token.")
    samples = pad_channels(samples_TD.float(), scheme.vector_length)
    sizes_T = torch.linalg.vector_norm(samples, dim=1)
    if not sizes_T.is_meta and not sizes_T.isfinite().all():
        raise LutllmError("The sample inputs hold NaN or infinity; check the layers that produced them.")
    slices = samples.shape[1] // scheme.vector_length
    weights_TP = None if weights_T is None else weights_T.float()[:, None].expand(-1, slices)

    # Rare, large tokens carry much of a layer's output, and a random subsample would miss them.
    generator = torch.Generator().manual_seed(seed)
    priority = torch.rand(len(samples), generator=generator).to(samples.device)
    priority[sizes_T.topk(min(len(samples), SEED_TOKENS // 8)).indices] = 2.0
    chosen = priority.topk(min(len(samples), SEED_TOKENS)).indices.sort().values
    seeds = seed_centroids(
        samples[chosen],
        scheme.activation_centroids,
        scheme.vector_length,
        generator,
        None if weights_TP is None else weights_TP[chosen],
    )
    # Most rounds only have to get the centroids roughly into place, which a part of the tokens does as well.
    rough = priority.topk(min(len(samples), 2 * SEED_TOKENS)).indices.sort().values
    final = -(-iterations // 3)
    seeds = kmeans(
        samples[rough],
        seeds,
        iterations - final,
        scheme.metric,
        None if weights_TP is None else weights_TP[rough],
    )
    return kmeans(samples, seeds, final, scheme.metric, weights_TP)

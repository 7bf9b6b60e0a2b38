"""Fitting a projection's activation codebooks to samples of its input."""

import torch
from torch import Tensor
from torch.nn import functional

from lutllm_train.errors import LutllmError
from lutllm_train.kernels.kmeans import kmeans, seed_centroids
from lutllm_train.scheme import Scheme

ROUGH_TOKENS = 16_384
"""Seeding and most rounds see this many tokens: a sixteenth are the largest, the rest are random."""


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

    def weights(tokens: Tensor | slice) -> Tensor | None:
        return None if weights_T is None else weights_T[tokens].float()[:, None].expand(-1, slices)

    # Rare, large tokens carry much of a layer's output, and a random subsample would miss them.
    generator = torch.Generator().manual_seed(seed)
    priority = torch.rand(len(samples), generator=generator).to(samples.device)
    priority[sizes_T.topk(min(len(samples), ROUGH_TOKENS // 16)).indices] = 2.0
    chosen = priority.topk(min(len(samples), ROUGH_TOKENS)).indices.sort().values
    rough, final = samples[chosen], -(-iterations // 3)
    seeds = seed_centroids(
        rough, scheme.activation_centroids, scheme.vector_length, generator, weights(chosen)
    )
    seeds = kmeans(rough, seeds, iterations - final, scheme.metric, weights(chosen))
    return kmeans(samples, seeds, final, scheme.metric, weights(slice(None)))

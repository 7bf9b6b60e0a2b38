"""Weights by least squares: from tables, or from a layer's inputs and the outputs wanted of it."""

import torch
from torch import Tensor

from lutllm_train.fitting.gptvq import damped


def weights_from_tables(
    tables_PAM: Tensor, centroids_PAV: Tensor, prior_PVM: Tensor, step: Tensor | float = torch.inf
) -> Tensor:
    """The weights [P, V, M] whose dot products with the centroids come closest to the tables.

    `prior` stands where the tables say nothing: along a direction that a slice's centroids do not span, and
    for an entry that is over a `step` from its own, and so was clipped.
    """
    gaps_PAM = tables_PAM - centroids_PAV @ prior_PVM
    return prior_PVM + torch.linalg.pinv(centroids_PAV, rtol=1e-4) @ gaps_PAM.where(gaps_PAM.abs() <= step, 0)


def refit(prior_MD: Tensor, hessian_DD: Tensor, cross_MD: Tensor, ridge: Tensor | float) -> Tensor:
    """Minimise |Y - X W^T|^2 + ridge * mean(diag H) * |W - prior|^2, given H = X^T X and cross = Y^T X.

    With X from the quantized model and Y from the float one, this is the asymmetric calibration of GPTAQ
    (arXiv 2504.02692), as a step of its own.
    """
    hessian, factor = damped(hessian_DD, ridge)
    ridge_D = hessian.diagonal() - hessian_DD.diagonal()
    return torch.cholesky_solve(torch.addcmul(cross_MD, prior_MD, ridge_D).T, factor).T

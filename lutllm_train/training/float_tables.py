"""A dense matmul that stands in for the integer tables in training: their sums cost a GPU far more.

The plain float tables would not do: one clipped massive activation can be as large as a layer's whole output.
So each activation centroid is replaced by the vector that best explains its entries as they are stored.
"""

import torch

from lutllm_train.layers.codebook import CodebookLinear, FloatTables

_RIDGE = 1e-5  # of a slice's weights' power: a padded channel has none of its own


@torch.no_grad()
def fit_float_tables(layer: CodebookLinear) -> FloatTables:
    """By least squares, in which an entry counts by the rows that read it, and their scales."""
    tables, (centred_PAV, columns_GPWV) = layer.tables(), layer.factors()
    errors_PGAW = layer.entries(tables) - layer.offsets[:, None, None, None]
    errors_PGAW -= torch.einsum("pav,gpwv->pgaw", centred_PAV, columns_GPWV)
    codebooks_GPWV = columns_GPWV[..., :-1]
    weighted_GPWV = layer.reader_power() * codebooks_GPWV
    gram_PVV = torch.einsum("gpwv,gpwu->pvu", weighted_GPWV, codebooks_GPWV)
    diagonal_PV = gram_PVV.diagonal(dim1=1, dim2=2)
    diagonal_PV += _RIDGE * diagonal_PV.sum(dim=1, keepdim=True) + 1e-30
    cross_PVA = torch.einsum("pgaw,gpwv->pva", errors_PGAW, weighted_GPWV)
    moves_PVA = torch.linalg.solve_ex(gram_PVV, cross_PVA).result  # `solve` would wait for the GPU
    centroids_PAV = (centred_PAV[..., :-1] + moves_PVA.mT).contiguous()
    return FloatTables(centroids_PAV, layer.constant(), layer.slopes(tables))


def choose_tables(layers: list[CodebookLinear], float_share: float, progress: float) -> None:
    """Before each step. It depends on nothing but the parameters, so a resumed run needs no state of it."""
    for layer in layers:
        layer.float_tables = fit_float_tables(layer) if progress < float_share else None

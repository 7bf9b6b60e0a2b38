"""The lookup layer's fused forward and backward."""

from torch import Tensor

from lutllm_train.kernels.centroids import centroid_sums, gather_centroids


def lut_linear_backward(
    grad_TM: Tensor,
    codes_TP: Tensor,
    centroids_PAV: Tensor,
    weight_MD: Tensor,
    needs: tuple[bool, bool, bool] = (True, True, True),
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients for the input, the centroids and the weight. One that `needs` leaves out comes back empty."""
    empty = grad_TM.new_empty(0)
    grad_input = grad_TM @ weight_MD.to(grad_TM.dtype) if needs[0] or needs[1] else empty
    grad_centroids = centroid_sums(grad_input, codes_TP, centroids_PAV.shape[1]) if needs[1] else empty
    grad_weight = grad_TM.T @ gather_centroids(codes_TP, centroids_PAV, grad_TM.dtype) if needs[2] else empty
    return grad_input if needs[0] else empty, grad_centroids, grad_weight

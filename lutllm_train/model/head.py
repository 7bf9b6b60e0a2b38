"""The float head, which on a CPU takes a quarter of a converted model's time."""

from torch import Tensor, nn

from lutllm_train.kernels.backend import unobserved
from lutllm_train.precision import product


class Head(nn.Linear):
    """MKL multiplies a single token on one thread, so inference goes to oneDNN."""

    def forward(self, input: Tensor) -> Tensor:
        if self.bias is not None or type(self.weight) is not nn.Parameter or not unobserved(input):
            return super().forward(input)
        return product(input.reshape(-1, self.in_features), self.weight.T).view(
            *input.shape[:-1], self.out_features
        )

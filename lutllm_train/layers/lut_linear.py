"""The trainable lookup layer."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from lutllm_train.kernels.centroids import code_counts, gather_centroids
from lutllm_train.kernels.rounding import round_entries
from lutllm_train.kernels.search import search
from lutllm_train.layers.activation_codebook import fit_centroids, pad_channels
from lutllm_train.scheme import Scheme

DEFAULT_SCHEME = Scheme()


class LUTLinear(nn.Module):
    table_range: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        scheme: Scheme = DEFAULT_SCHEME,
        input_grad: float = 1.0,
        centroid_grad: float = 1.0,
        rounded: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features, self.out_features, self.scheme = in_features, out_features, scheme
        self.input_grad, self.centroid_grad, self.rounded = input_grad, centroid_grad, rounded
        dense = nn.Linear(in_features, out_features, bias, device=device, dtype=dtype)
        self.weight, self.bias = dense.weight, dense.bias
        shape = (-(-in_features // scheme.vector_length), scheme.activation_centroids, scheme.vector_length)
        self.centroids = nn.Parameter(torch.randn(shape, device=device, dtype=torch.float32))
        self.register_buffer("table_range", torch.zeros(2, device=device, dtype=torch.float32))
        self.track_reconstruction = False
        self.reconstruction_loss: Tensor | None = None
        self.usage: Tensor | None = None

    @classmethod
    def from_linear(
        cls,
        linear: nn.Linear,
        sample_inputs: Tensor,
        *,
        scheme: Scheme = DEFAULT_SCHEME,
        iterations: int = 10,
        seed: int = 0,
    ) -> "LUTLinear":
        weight = linear.weight
        layer = cls(
            linear.in_features,
            linear.out_features,
            linear.bias is not None,
            scheme=scheme,
            device=weight.device,
            dtype=weight.dtype,
        )
        samples = sample_inputs.reshape(-1, linear.in_features).to(weight.device)
        layer.load_state_dict(
            linear.state_dict()
            | {"centroids": fit_centroids(samples, scheme, iterations=iterations, seed=seed)},
            strict=False,
        )
        return layer

    def codes(self, x: Tensor) -> Tensor:
        return search(
            pad_channels(x.reshape(-1, self.in_features), self.scheme.vector_length),
            self.centroids,
            self.scheme.metric,
        )

    @torch.no_grad()
    def table_tile(self, slices: slice) -> Tensor:
        weight = pad_channels(self.weight, self.scheme.vector_length).unflatten(1, (len(self.centroids), -1))
        tile = self.centroids[slices] @ weight[:, slices].float().permute(1, 2, 0)
        if not self.rounded:
            return tile
        low, high = self.table_range
        step = (high - low) / 255
        return step * (round_entries(tile, step, -low / step, 8) + low / step)

    @torch.no_grad()
    def round_tables(self) -> None:
        self.rounded = False
        ranges = torch.stack(
            [
                torch.stack(list(self.table_tile(slice(p, p + 8)).aminmax()))
                for p in range(0, len(self.centroids), 8)
            ]
        )
        self.table_range.copy_(torch.stack([ranges.min(), ranges.max()]))
        self.rounded = True

    def forward(self, x: Tensor) -> Tensor:
        codes = self.codes(x)
        quantized = gather_centroids(codes, self.centroids, x.dtype)[:, : self.in_features].view(x.shape)
        mixed = self.input_grad * x + self.centroid_grad * quantized
        y = functional.linear(quantized.detach() + (mixed - mixed.detach()), self.weight, self.bias)
        if self.rounded:
            exact = sum(
                self.table_tile(slice(p, p + 1))[0, codes[:, p].long()] for p in range(len(self.centroids))
            )
            y = y + ((exact + (0 if self.bias is None else self.bias)).view(y.shape) - y).detach().to(y.dtype)
        if self.usage is not None and self.training:
            self.usage += code_counts(codes, self.scheme.activation_centroids)
        if self.track_reconstruction:
            error = functional.linear(quantized - x, self.weight).float().square().mean()
            self.reconstruction_loss = (
                error / functional.linear(x, self.weight).detach().float().square().mean()
            )
        return y

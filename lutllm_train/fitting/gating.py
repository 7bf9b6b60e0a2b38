"""Fit `up` and `gate` for the error of their product.

A feed-forward channel is near zero for most tokens, and an error in its two rows matters only on the few
where it is not. So each row has a Hessian of its own, far from the shared one that ADMM works with. Those
are too many to form. Instead each round takes a Gauss-Newton step on the product's error, and moves
ADMM's target weight; its next iterations then find the codebooks and indices that follow.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lutllm_train.fitting.admm import Retarget
from lutllm_train.precision import product

_OWN_SHARE = 0.6  # of a row's loss. The rest is the shared one, which covers the tokens that a sample lacks

Sample = tuple[Tensor, Tensor, Tensor]
"""Quantized inputs [T, D], the wanted product [T, M / 2], and how much each token counts [T]."""


@dataclass(frozen=True)
class Gating:
    activation: Callable[[Tensor], Tensor]
    rounds: int
    samples: Callable[[int], Iterable[Sample]]
    """This process's samples for a round."""
    all_reduce: Callable[[Tensor], Tensor] = lambda sums: sums
    """Adds the other processes' sums."""

    def retargets(
        self, weight_MD: Tensor, mean_D: Tensor, constant_M: Tensor, bias_M: Tensor | None, moment_DD: Tensor
    ) -> list[Retarget]:
        """For the rows `(x - mean) @ weight.T + constant + bias`. They move `constant` too, in place.

        `moment` is the damped Hessian over the number of tokens.
        """
        # The constant is the weight of one more input, which is always 1.
        weight_MD = torch.column_stack([weight_MD, constant_M])
        moment_DD = torch.block_diag(moment_DD, moment_DD.new_ones(1))
        inverse_DD = torch.cholesky_inverse(torch.linalg.cholesky(moment_DD))
        slope_power_M, all_tokens = weight_MD.new_zeros(len(weight_MD)), weight_MD.new_zeros(())

        def retarget(number: int, quantized_MD: Tensor, target_MD: Tensor) -> Tensor:
            quantized_MD = torch.column_stack([quantized_MD, constant_M])
            target_MD = torch.column_stack([target_MD, constant_M])
            gradient_MD, power_M = torch.zeros_like(weight_MD), torch.zeros_like(slope_power_M)
            tokens, kept = torch.zeros_like(all_tokens), []
            for x_TD, wanted, weights_T in self.samples(number):
                x_TD = torch.nn.functional.pad(x_TD - mean_D, (0, 1), value=1.0).to(x_TD.dtype)
                slopes_TM, errors = self._linearised(x_TD, quantized_MD, bias_M, wanted, weights_T)
                gradient_MD += (slopes_TM.unflatten(1, (2, -1)) * errors[:, None]).flatten(1).T @ x_TD
                power_M += slopes_TM.square().sum(dim=0)
                tokens += weights_T.sum()
                kept.append((x_TD, slopes_TM))
            tokens = self.all_reduce(tokens)
            # A row's own loss is brought to the shared one's size, by its slopes in all rounds so far.
            typical_M = slope_power_M.add_(self.all_reduce(power_M)) / all_tokens.add_(tokens)
            own_M = _OWN_SHARE / (tokens * (typical_M + 1e-6 * typical_M.mean()) + 1e-30)
            step_MD = product(own_M[:, None] * self.all_reduce(gradient_MD), inverse_DD)
            step_MD = quantized_MD.lerp(weight_MD, 1 - _OWN_SHARE) - step_MD - target_MD

            # A line search for each row, whose curvature can be a hundred times the shared Hessian's.
            shared_M = product(step_MD, moment_DD).mul_(step_MD).sum(dim=1)
            curvature_M = torch.zeros_like(power_M)
            for x_TD, slopes_TM in kept:
                curvature_M += (x_TD @ step_MD.to(x_TD.dtype).T).mul_(slopes_TM).square_().sum(dim=0)
            length_M = shared_M / (own_M * self.all_reduce(curvature_M) + (1 - _OWN_SHARE) * shared_M)
            decay = (1 - number / self.rounds) ** 0.5
            target_MD += (decay * length_M.clamp(max=1)[:, None] * step_MD).nan_to_num(0, 0, 0)
            constant_M.copy_(target_MD[:, -1])
            return target_MD[:, :-1]

        return [partial(retarget, number) for number in range(self.rounds)]

    def _linearised(
        self, x_TD: Tensor, weight_MD: Tensor, bias_M: Tensor | None, wanted: Tensor, weights_T: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The product's slopes in each row's output, and its errors; both times the root of the weights."""
        bias_M = None if bias_M is None else bias_M.to(x_TD.dtype)
        up, gate = torch.nn.functional.linear(x_TD, weight_MD.to(x_TD.dtype), bias_M).chunk(2, dim=1)
        with torch.enable_grad():
            gate = gate.contiguous().requires_grad_()
            activated = self.activation(gate)
            (gate_slopes,) = torch.autograd.grad(activated, gate, up)
        root_T1 = weights_T.sqrt().to(x_TD.dtype)[:, None]
        slopes_TM, errors = torch.cat([activated, gate_slopes], dim=1), (up * activated).sub_(wanted)
        return slopes_TM.mul_(root_T1), errors.mul_(root_T1)

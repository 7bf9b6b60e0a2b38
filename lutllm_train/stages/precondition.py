"""Stage 0: put the float model in the basis that suits codebooks and tables best."""

from collections import Counter

import torch
from torch import Tensor

from lutllm_train.fitting.rotation import Readers, learn_rotation
from lutllm_train.model.causal_lm import LUTForCausalLM
from lutllm_train.model.transforms import equalise, fold_norms, pair_channels, rotate
from lutllm_train.stages.pinning import pin_token
from lutllm_train.training.job import Job
from lutllm_train.training.sensitivity import Site, observe_gradients, tempered

READERS = ("qkv", "up_gate")
# The tables' error beside the activation codebooks', by table bits. Both are above what a randomly rotated
# model shows, since rare tokens stretch a channel's range further than its variance says.
TABLE_WEIGHT = {8: 0.2, 4: 3.0}


@torch.no_grad()
def precondition(model: LUTForCausalLM, job: Job) -> None:
    settings = job.recipe.precondition
    if settings.pin and job.first_token is not None:
        pin_token(model, job.first_token)
    fold_norms(model)
    learning = settings.rotate and settings.rotation_steps > 0
    statistics = _Statistics(model, job, of_readers=learning)
    if learning or settings.pair:
        observe_gradients(model, job, settings.tokens, statistics.add)
    if settings.rotate:
        rotate(model, job.recipe.seed, _learned_rotation(statistics, job) if learning else None)
    for block in model.blocks:
        if settings.equalise:
            equalise(block)
        if settings.pair:
            pair_channels(block, statistics.channel_power(block.index))


def _learned_rotation(statistics: "_Statistics", job: Job) -> Tensor:
    weight, steps = TABLE_WEIGHT[job.recipe.scheme.table_bits], job.recipe.precondition.rotation_steps
    rotation = learn_rotation(
        statistics.readers(), weight, steps, torch.Generator().manual_seed(job.recipe.seed)
    )
    return job.total(rotation * job.is_main)  # the very same in every process


class _Statistics:
    """Sums over tokens of the projections' inputs and gradients."""

    def __init__(self, model: LUTForCausalLM, job: Job, of_readers: bool) -> None:
        self.model, self.job = model, job
        self.sites = [(block.index, name) for block in model.blocks for name in READERS if of_readers]
        config, count = model.config, len(self.sites)
        self.tokens: Counter[Site] = Counter()
        self.sum_RD = torch.zeros(count, config.hidden_size, device=job.device)
        self.moment_RDD = self.sum_RD.new_zeros(count, config.hidden_size, config.hidden_size)
        self.fisher_RDD = torch.zeros_like(self.moment_RDD)
        self.row_fisher = [
            self.sum_RD.new_zeros(config.geometry(name).out_features) for _, name in self.sites
        ]
        self.channel_moment = self.sum_RD.new_zeros(len(model.blocks), config.intermediate_size)

    def add(self, site: Site, x: Tensor, input_grad: Tensor, output_grad: Tensor) -> None:
        self.tokens[site] += len(x)
        if site[1] == "down":
            self.channel_moment[site[0]] += x.square().sum(dim=0) * self._weight(site).square().sum(dim=0)
        elif site in self.sites:
            reader, input_grad = self.sites.index(site), tempered(input_grad)
            self.sum_RD[reader] += x.sum(dim=0)
            self.moment_RDD[reader].addmm_(x.T, x)
            self.fisher_RDD[reader].addmm_(input_grad.T, input_grad)
            self.row_fisher[reader] += output_grad.square().sum(dim=0)

    def _weight(self, site: Site) -> Tensor:
        return self.model.get_parameter(f"layers.{site[0]}.{site[1]}.weight")

    def channel_power(self, layer: int) -> Tensor:
        """What each feed-forward channel adds to the residual stream."""
        return self.job.total(self.channel_moment[layer])

    def readers(self) -> Readers:
        """Uses the sums up: for a large model they fill gigabytes."""
        total = self.job.total
        tokens = total(self.sum_RD.new_tensor(self.tokens[self.sites[0]]))
        mean_RD = total(self.sum_RD) / tokens
        for reader, site in enumerate(self.sites):
            self.moment_RDD[reader] = total(self.moment_RDD[reader]) / tokens - mean_RD[reader].outer(
                mean_RD[reader]
            )
            # Half is what an error in the input costs, and half what independent errors in the rows cost.
            weight = self._weight(site)
            by_rows = (weight.T * total(self.row_fisher[reader])) @ weight
            self.fisher_RDD[reader] = (total(self.fisher_RDD[reader]) + by_rows) / (2 * tokens)
        return Readers(mean_RD, self.moment_RDD, self.fisher_RDD)

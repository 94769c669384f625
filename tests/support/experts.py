"""A model with two expert layers, each expert with a buffer and a frozen weight. These run inside the ranks."""

import re

import torch
from deepspeed.moe.layer import MoE
from torch import nn

from support import toy

COUNT = 4


class _Expert(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.frozen = nn.Linear(13, 13), nn.Parameter(torch.zeros(13), requires_grad=False)
        self.register_buffer("shift", torch.zeros(13))

    def forward(self, x):
        return self.inner(x) + self.frozen + self.shift


class Model(toy.Toy):
    def __init__(self, parallel_size):
        super().__init__()
        options = {"num_experts": COUNT, "ep_size": parallel_size, "use_rts": False, "drop_tokens": False}
        self.mixtures = nn.ModuleList(MoE(13, _Expert(), **options) for _ in range(2))

    def forward(self, tokens):
        x = self.embedding(tokens)
        for layer, mixture in zip(self.layers, self.mixtures, strict=True):
            x = x + mixture(layer(x))[0]
        return nn.functional.cross_entropy(self.head(self.norm(x)).float(), (tokens * 7 + 1) % toy.VOCABULARY)


def engine(stage, parallel_size, seed=0, mode="plus", **settings):
    torch.manual_seed(seed)
    module = Model(parallel_size).bfloat16()
    torch.manual_seed(100 * seed + torch.distributed.get_rank())
    for name, tensor in module.state_dict().items():
        if "deepspeed_experts" in name:
            tensor.normal_(std=0.3)
    made = toy.engine(stage, mode, module=module, groups=list(module.parameters()), **settings)
    for mixture in module.mixtures:  # DeepSpeed gives replicas the same parameters, and not the same buffers
        group = made.expert_data_parallel_group[mixture.expert_group_name]
        for buffer in mixture.buffers():
            torch.distributed.broadcast(buffer, torch.distributed.get_global_rank(group, 0), group)
    return made


def everything(engine, keys=None):
    """With each expert under its number in the whole model."""
    mixture = engine.module.mixtures[0]
    first = torch.distributed.get_rank(mixture.deepspeed_moe.ep_group) * mixture.num_local_experts

    def renamed(name):
        return re.sub(r"(?<=deepspeed_experts\.)\d+", lambda local: str(first + int(local[0])), name)

    found = toy.everything(engine, keys)
    return {key: {renamed(name): found[key][name] for name in found[key]} for key in found if key != "steps"}


def joined(parts):
    return {key: {name: value for part in parts for name, value in part[key].items()} for key in parts[0]}

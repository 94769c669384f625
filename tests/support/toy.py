"""A small model with odd sizes, and an engine around it. These run inside the ranks."""

import deepspeed
import torch
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_grad, safe_get_full_optimizer_state
from torch import nn

from support.oracle import Fp64AdamW, Fp64SGD

ADAMW = {"lr": 1e-3, "betas": [0.9, 0.999], "eps": 1e-8, "weight_decay": 0.1}
SGD = {"lr": 1e-2, "momentum": 0.9, "nesterov": True, "weight_decay": 0.1}
MUON = {"type": "CollageMuon", "params": {"lr": 1e-3, "mode": "compact8"}}
VOCABULARY = 37
CPU_OFFLOAD = {"offload_optimizer": {"device": "cpu"}}
# Settings for each kind of state beyond that of plus and light.
KINDS = {
    "exact": {"mode": "exact"},
    "fp16": {"fp16": {"initial_scale_power": 6, "loss_scale_window": 3}},
    "sgd": {"sgd": True},
    "sgd_without_momentum": {"sgd": True, "mode": "exact", "params": {"momentum": 0, "nesterov": False}},
    **{mode.replace("-", "_"): {"mode": mode} for mode in ("stochastic", "fp32-moments", "kahan", "bf16")},
    **{f"compact{size}": {"mode": f"compact{size}"} for size in (9, 8, 7, 6)},
}


class Toy(nn.Module):
    def __init__(self, width=13, depth=2):
        super().__init__()
        self.embedding = nn.Embedding(VOCABULARY, width)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, VOCABULARY, bias=False)
        self.head.weight = self.embedding.weight
        self.register_buffer("offset", torch.randn(width).bfloat16())

    def forward(self, tokens):
        x = self.embedding(tokens) + self.offset
        for layer in self.layers:
            x = x + layer(x).tanh()
        x = self.norm(x.to(self.norm.weight.dtype)).to(x.dtype)
        return nn.functional.cross_entropy(self.head(x).float(), (tokens * 7 + 1) % VOCABULARY)


def model(seed=0, dtype=torch.bfloat16, **sizes):
    torch.manual_seed(seed)
    return Toy(**sizes).to(dtype)


def partly_frozen(seed, **sizes):
    module = model(seed, **sizes)
    module.layers[0].weight.requires_grad_(False)
    return module


def config(stage, mode="plus", zero=None, params=None, sgd=False, fp16=None, block=False, **top_level):
    """The README's job: a stock AdamW block and the "collage" key. Mode "stock" is that job without the key."""
    name, params = ("SGD", {**SGD, **(params or {})}) if sgd else ("AdamW", {**ADAMW, **(params or {})})
    if mode == "stock":
        optimizer = {"optimizer": {"type": name, "params": params if sgd else {**params, "torch_adam": True}}}
    elif sgd or block or "optimizer" in top_level:  # the other way to ask
        optimizer = {"optimizer": {"type": f"Collage{name}", "params": {**params, "mode": mode}}}
    else:
        key = {"mode": mode} | {name: params.pop(name) for name in ("arithmetic", "metrics_interval") if name in params}
        optimizer = {"optimizer": {"type": name, "params": params}, "collage": key}
    return {
        "train_micro_batch_size_per_gpu": 8,
        **({"bf16": {"enabled": True}} if fp16 is None else {"fp16": {"enabled": True, **fp16}}),
        "gradient_clipping": 0.0,
        **optimizer,
        **({"zero_allow_untested_optimizer": True} if sgd and mode == "stock" else {}),
        "zero_optimization": {
            "stage": stage,
            "reduce_bucket_size": 10_000,
            "stage3_param_persistence_threshold": 20,
            **(zero or {}),
        },
        **top_level,
    }


def shape(param):
    return getattr(param, "ds_shape", param.shape)


def two_groups(module):
    params = list(module.parameters())
    matrices = [param for param in params if len(shape(param)) > 1]
    vectors = [param for param in params if not any(param is matrix for matrix in matrices)]
    return [{"params": matrices}, {"params": vectors, "weight_decay": 0.0, "lr": 3e-3}]


def engine(stage, mode="plus", module=None, groups=None, seed=0, width=13, **settings):
    dtype = torch.float16 if "fp16" in settings else torch.bfloat16
    module = model(seed, dtype, width=width) if module is None else module
    groups = two_groups(module) if groups is None else groups
    return deepspeed.initialize(model=module, model_parameters=groups, config=config(stage, mode, **settings))[0]


def batch(engine, micro_step=0):
    seed = (engine.global_steps * 16 + micro_step) * 16 + torch.distributed.get_rank(engine.data_parallel_group)
    return torch.randint(VOCABULARY, (8,), generator=torch.Generator().manual_seed(seed)).to(engine.device)


def backward(engine):
    """All micro-batches of a step, up to the last engine.step()."""
    for micro_step in range(engine.gradient_accumulation_steps()):
        if micro_step:
            engine.step()
        loss = engine(batch(engine, micro_step))
        engine.backward(loss)
    return loss.item()


def train(engine, steps):
    losses = []
    for _ in range(steps):
        losses.append(backward(engine))
        engine.step()
    return losses


def set_rate(engine, lr):
    for group in engine.basic_optimizer.param_groups:
        group["lr"] = lr


def trained(engine):
    named = engine.module.named_parameters()
    return {name: param for name, param in named if param.requires_grad and getattr(param, "ds_numel", param.numel())}


def weights(engine):
    return {name: safe_get_full_fp32_param(param).cpu() for name, param in trained(engine).items()}


def grads(engine):
    return {name: safe_get_full_grad(param).float().cpu() for name, param in trained(engine).items()}


def visible(engine):
    """What the model computes with."""
    with deepspeed.zero.GatheredParameters(list(engine.module.parameters())):
        return {name: tensor.detach().cpu().clone() for name, tensor in engine.module.state_dict().items()}


def steps(engine):
    return {state["step"] for state in engine.basic_optimizer.state.values()}


def _has(engine, param, key):
    """Under Muon, its matrices and the other parameters have different state."""
    if type(engine.basic_optimizer).__name__ != "CollageMuon":
        return True
    return key in engine.optimizer.stored(engine.optimizer.weights.placements[param].shard)


def moments(engine, keys):
    params = trained(engine).items()
    if type(engine.optimizer).__name__ == "DeepSpeedZeroOptimizer":  # it links only the first group's state
        engine.optimizer._hp_optimizer_states_linked = False
        relink = getattr(engine.optimizer, "_relink_hp_params_optimizer_state", None)
        (relink or engine.optimizer._lazy_init_hp_params_optimizer_state)()
    return {
        key: {
            name: safe_get_full_optimizer_state(param, key).cpu() for name, param in params if _has(engine, param, key)
        }
        for key in keys
    }


def everything(engine, keys=None):
    keys = keys or {key for state in engine.basic_optimizer.state.values() for key in state if key != "step"}
    states = moments(engine, keys)
    if engine.fp16_enabled():
        states["loss scale"] = engine.optimizer.loss_scale
    return {"weights": weights(engine), "visible": visible(engine), "steps": steps(engine), **states}


def oracle_for(engine):
    start = weights(engine)
    matrices = {name: weight for name, weight in start.items() if weight.dim() > 1}
    vectors = {name: weight for name, weight in start.items() if weight.dim() <= 1}
    groups = [{"params": matrices}, {"params": vectors, "weight_decay": 0.0, "lr": 3e-3}]
    return Fp64SGD(groups, **SGD) if "momentum" in engine.basic_optimizer.defaults else Fp64AdamW(groups, **ADAMW)


def follow_oracle(engine, count=8):
    """Gives the fp64 optimizer the engine's own gradients, checks each norm, and returns the error of the weights."""
    oracle = oracle_for(engine)
    for _ in range(count):
        backward(engine)
        unscaled = {name: grad / engine.optimizer.loss_scale for name, grad in grads(engine).items()}
        norm = oracle.step(unscaled, engine.gradient_clipping())
        engine.step()
        assert abs(float(engine.get_global_grad_norm()) - norm) < 1e-5 * norm
    final, shown = weights(engine), visible(engine)
    for name, weight in final.items():
        assert (shown[name].float() - weight).abs().le(weight.abs() / 255).all(), name
    return oracle.error(final)

"""A model whose gradients are given, so that Muon's runs can be compared bit for bit. These run inside the ranks."""

import contextlib

import deepspeed
import torch
from deepspeed.accelerator import get_accelerator
from torch import nn

from ds_collage import CollageMuon
from support import toy

STEPS = 8
SETTINGS = {"lr": 1e-3, "weight_decay": 0.1}
SHAPES = {"embed": (9, 8), "wide": (23, 57), "tall": (61, 17), "square": (31, 31), "experts": (5, 12, 21), "bias": (7,)}
SHAPES["convolution"] = (10, 3, 3, 3)


def gradient(name, step):
    """Half of it persists from step to step. Few bits and a factor of three make its average over the ranks exact."""
    index = list(SHAPES).index(name)
    generators = (torch.Generator().manual_seed(seed) for seed in (index, 100 * (step + 1) + index))
    return 3 * 2**-10 * sum(torch.randint(-10, 11, SHAPES[name], generator=generator) for generator in generators)


def start():
    generator = torch.Generator().manual_seed(0)
    return {name: (0.02 * torch.randn(shape, generator=generator)).bfloat16() for name, shape in SHAPES.items()}


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        for name, weight in start().items():
            self.register_parameter(name, nn.Parameter(weight))

    def forward(self, step, size=1.0):
        products = (param.float() * gradient(name, step).to(param.device) for name, param in self.named_parameters())
        return size * sum(product.sum() for product in products)


def config(stage, mode="exact", stock_block=False, params=None, zero=None, **top_level):
    optimizer = {"type": "CollageMuon", "params": SETTINGS | {"mode": mode} | (params or {})}
    if stock_block:
        optimizer = {"type": "Muon", "params": SETTINGS | {"torch_adam": True} | (params or {})}
        top_level = {"collage": {"mode": mode} if mode else False, "zero_allow_untested_optimizer": True} | top_level
    zero = {"stage": stage, "reduce_bucket_size": 10_000, "stage3_param_persistence_threshold": 20} | (zero or {})
    zero |= {} if mode else {"reduce_scatter": stage < 3}
    base = {"train_micro_batch_size_per_gpu": 1, "bf16": {"enabled": True}, "gradient_clipping": 0.0}
    return base | {"optimizer": optimizer, "zero_optimization": zero} | top_level


def engine(stage, mode="exact", module=None, partitioned=False, **settings):
    settings = config(stage, mode, **settings)
    module = module or Model()
    if partitioned:
        deepspeed.zero.Init(module=module, config_dict_or_path=settings)
    return deepspeed.initialize(model=module, model_parameters=list(module.parameters()), config=settings)[0]


def step(engine, size=1.0):
    for _ in range(engine.gradient_accumulation_steps()):
        engine.backward(engine(engine.global_steps, size))
        engine.step()


def trained(stage, mode, checkpoint=None, **settings):
    built = engine(stage, mode, **settings)
    if checkpoint:
        built.load_checkpoint(checkpoint)
    while built.global_steps < STEPS:
        step(built)
    return toy.weights(built)


def without_engine(mode, wrap=lambda model: model, **settings):
    model = Model().to(get_accelerator().device_name())
    wrapped = wrap(model)
    optimizer = CollageMuon(model.named_parameters(), mode=mode, **SETTINGS | settings)
    for number in range(STEPS):
        wrapped(number).backward()
        optimizer.step(), optimizer.zero_grad()
    weights = {name: optimizer.full_precision(param) for name, param in model.named_parameters()}
    with contextlib.suppress(AttributeError):
        weights = {name: weight.full_tensor() for name, weight in weights.items()}
    return {name: weight.cpu() for name, weight in weights.items()}


def error(weights, reference):
    """The largest distance from the reference, for any parameter, as a share of the reference's movement."""
    first = start()
    return max(
        ((weights[name] - reference[name]).norm() / (reference[name] - first[name]).norm()).item() for name in weights
    )


class Reference:
    """torch's Muon and AdamW on fp32 weights. That Muon takes only matrices, so it gets views of the others."""

    def __init__(self, **settings):
        self.weights = {name: weight.float() for name, weight in start().items()}
        self._views = {name: self._matrices(name, weight) for name, weight in self.weights.items()}
        by_adamw, settings = ("embed", "bias"), SETTINGS | settings
        matrices = [view for name, views in self._views.items() if name not in by_adamw for view in views]
        adamw = torch.optim.AdamW([self._views[name][0] for name in by_adamw], betas=(0.9, 0.95), **SETTINGS)
        self._optimizers, self._steps = [torch.optim.Muon(matrices, **settings), adamw], 0

    @staticmethod
    def _matrices(name, tensor):
        return list(tensor) if name == "experts" else [tensor.flatten(1) if name == "convolution" else tensor]

    def step(self, size=1.0, limit=0.0):
        for name, views in self._views.items():
            for view, grad in zip(views, self._matrices(name, size * gradient(name, self._steps)), strict=True):
                view.grad = grad.clone()
        if limit:
            nn.utils.clip_grad_norm_([view for views in self._views.values() for view in views], limit)
        for optimizer in self._optimizers:
            optimizer.step()
        self._steps += 1

    def error(self, weights):
        return error(weights, self.weights)


def layers(width, depth):
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(width, width, bias=False) for _ in range(depth))).bfloat16()


def backward_of_layers(engine):
    inputs = torch.randn(4, engine.module[0].in_features).to(engine.device, torch.bfloat16)
    engine.backward(engine(inputs).float().sum())

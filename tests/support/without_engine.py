"""Short Trainer jobs without a DeepSpeed engine, on a rank: one device, DDP or FSDP2."""

import contextlib
import os
import warnings

import torch
from accelerate import Accelerator, FullyShardedDataParallelPlugin
from torch.distributed.tensor import DTensor
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainerCallback, TrainingArguments

import _ds_collage_autoload
from support.second_device import take_it_for_a_gpu
from support.trainer import forget_earlier_cases

FSDP = {
    "fsdp2": {"state_dict_type": "SHARDED_STATE_DICT"},
    "fsdp2-full": {"state_dict_type": "FULL_STATE_DICT"},
    "fsdp2-offload": {"state_dict_type": "SHARDED_STATE_DICT", "cpu_offload": True},
}
RANKS = {"one": 1, "ddp": 2, **dict.fromkeys(FSDP, 2)}


TINY = {"hidden_size": 8, "intermediate_size": 5}


def pool(ranks, layout):
    return ranks(RANKS[layout], second_device=True)


def is_simulated():
    return hasattr(torch, "sim")


def is_on_cpu():
    return not (is_simulated() or torch.cuda.is_available())


def begin(layout, mode):
    """Starts afresh, as a new process with DS_COLLAGE=mode would."""
    forget_earlier_cases()
    for name in [name for name in os.environ if name.startswith("FSDP_")]:
        del os.environ[name]
    local_rank = str(torch.cuda.current_device()) if torch.cuda.is_available() else os.environ["RANK"]
    os.environ.update(DS_COLLAGE=mode or "", LOCAL_RANK="-1" if layout == "one" else local_rank)
    take_it_for_a_gpu(distributed=layout != "one")
    _ds_collage_autoload.watch()


def accelerator(layout, mode="exact", mixed_precision="bf16", **options):
    begin(layout, mode)
    if layout in FSDP:
        options["fsdp_plugin"] = FullyShardedDataParallelPlugin(fsdp_version=2, **FSDP[layout])
    return Accelerator(mixed_precision=mixed_precision, cpu=is_on_cpu(), **options)


def layers(dtype=torch.bfloat16, seed=0):
    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Linear(16, 33), torch.nn.Tanh(), torch.nn.Linear(33, 16)).to(dtype)


def backward(accelerator, model, step, scale=1.0):
    inputs = torch.randn(8, 16, generator=torch.Generator().manual_seed(2 * step + accelerator.process_index))
    inputs = inputs.to(accelerator.device, next(model.parameters()).dtype)
    accelerator.backward((model(inputs).float() - inputs).square().mean() * scale)


def train(accelerator, model, optimizer, steps):
    for step in steps:
        backward(accelerator, model, step)
        optimizer.step()
        optimizer.zero_grad()
    return snapshot(accelerator.unwrap_model(model), optimizer)


def prepared(layout="one", mode="exact", dtype=torch.bfloat16, lr=1e-4, seed=0, **options):
    """An Accelerator, with a small model and its AdamW."""
    made, model = accelerator(layout, mode, **options), layers(dtype, seed)
    return made, *made.prepare(model, torch.optim.AdamW(model.parameters(), lr=lr))


def llama(dtype=torch.float32, **changes):
    """Of two dtypes, the model is rounded to the first and has the second."""
    if isinstance(dtype, tuple):
        return llama(dtype[0], **changes).to(dtype[1])
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    return LlamaForCausalLM(LlamaConfig(**(sizes | {"vocab_size": 41} | changes))).to(dtype)


def trainer(folder, layout, mode, model=None, made=None, fsdp=None, **changes):
    begin(layout, mode)
    settings = {"bf16": True, "max_steps": 4, "save_steps": 2, "logging_steps": 1, "learning_rate": 1e-5}
    settings |= {"per_device_train_batch_size": 2, "weight_decay": 0.1, "optim": "adamw_torch", "report_to": []}
    settings |= {"use_cpu": is_on_cpu(), "dataloader_pin_memory": False}
    settings["ddp_find_unused_parameters"] = False  # which needs pinned memory
    if layout in FSDP:
        settings |= {"fsdp": True, "fsdp_config": FSDP[layout] | (fsdp or {})}
    arguments = TrainingArguments(str(folder), disable_tqdm=True, **(settings | changes))
    rows = (torch.arange(64)[:, None] * 3 + torch.arange(12)) % 40
    data = [{"input_ids": row, "labels": row} for row in rows]
    return Trainer(model or llama(), arguments, train_dataset=data, eval_dataset=data[:4], **(made or {}))


def whole(tensor):
    if isinstance(tensor, DTensor):
        tensor = tensor.to(tensor.device_mesh.device_type).full_tensor()
    return tensor.detach().to("cpu", copy=True)


def snapshot(model, optimizer):
    """The weights with δ, and the optimizer's state as it is stored."""
    optimizer = getattr(optimizer, "optimizer", optimizer)
    model.state_dict()  # FSDP2 puts the sharded parameters back
    trained = {param for group in optimizer.param_groups for param in group["params"]}
    weights, state = {}, {}
    for name, param in model.named_parameters():
        has_delta = hasattr(optimizer, "full_precision") and param in trained
        weights[name] = whole(optimizer.full_precision(param) if has_delta else param.float())
        is_readable = has_delta or type(optimizer) is torch.optim.AdamW
        for key, value in optimizer.state.get(param, {}).items() if is_readable else ():
            state[f"{name}/{key}"] = (
                whole(value.float()) if isinstance(value, torch.Tensor) else torch.tensor(int(value))
            )
    return {"weights": weights, "state": state, "optimizer": type(optimizer).__name__}


@contextlib.contextmanager
def warnings_of_ours():
    """Yields a list that holds their messages afterwards."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in caught if each.category.__module__.startswith("ds_collage")]


def run(folder, layout, mode, dtype=torch.float32, resume=None, config=None, **changes):
    with warnings_of_ours() as warned:
        job = trainer(folder, layout, mode, llama(dtype, **(config or {})), **changes)
        job.train(resume_from_checkpoint=resume if resume in (None, True) else str(resume))
    log = [entry for entry in job.state.log_history if "loss" in entry]
    return snapshot(job.model, job.optimizer) | {"log": log, "warnings": warned}


def resumed(folder, layout, mode, checkpoint, model=None, **changes):
    """The state in which a Trainer is about to take its first step after a resume."""

    class Stop(TrainerCallback):
        def on_train_begin(self, *_, **__):
            raise StopIteration

    job = trainer(folder, layout, mode, model, {"callbacks": [Stop]}, **changes)
    with warnings_of_ours() as warned, contextlib.suppress(StopIteration):
        job.train(resume_from_checkpoint=str(checkpoint))
    return snapshot(job.model, job.optimizer) | {"warnings": warned}


def start(**config):
    return {name: param.detach() for name, param in llama(**config).named_parameters()}


def values(state):
    """Adds each moment's δ to it. A sharded file holds their sum, which splits either way at a tie."""
    plain = {key: value for key, value in state.items() if not key.endswith(("_sq_delta", "_buffer_delta"))}
    return {key: value + state.get(f"{key}_delta", 0) for key, value in plain.items()}


def assert_same(first, second):
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    torch.testing.assert_close(values(first["state"]), values(second["state"]), rtol=0, atol=0)


def flat(tensors):
    return torch.cat([tensor.reshape(-1).float() for tensor in tensors.values()])


def movement_error(ours, reference, start):
    """How far the weights' movement is from the reference's, as a share of that."""
    return ((flat(ours) - flat(reference)).norm() / (flat(reference) - flat(start)).norm()).item()

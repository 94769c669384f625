"""Training tools, unedited, where only the ds_config differs. launch/test_tools.sh installs them and runs this."""

import json
import os
from pathlib import Path

import pytest
import recipes
import torch
from safetensors.torch import load_file

from ds_collage.checkpoint.reader import Checkpoint
from ds_collage.training.launching import free_port, one_rank_variables
from support import host_memory, processes, without_engine
from support.tiny_model import write_model

NOTICE = "ds-collage: CollageAdamW in mode"
AUTO_PARAMS = dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto")
WITH_BLOCK = {**recipes.STOCK, "optimizer": {"type": "CollageAdamW", "params": AUTO_PARAMS}}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_model(folder / "model")
    recipes.write_data(folder / "data")
    return folder


def _run_in(tool, folder, *command, one_device=False, **variables):
    if tool not in os.environ.get("DS_COLLAGE_TOOL_NAMES", "").split():
        pytest.skip(f"run: bash launch/test_tools.sh {tool}")
    home = Path(os.environ["DS_COLLAGE_TOOLS"], tool)
    own = {"PATH": f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}", "TORCH_EXTENSIONS_DIR": home / "ops"}
    only_rank = one_rank_variables() | {"NPROC_PER_NODE": 1}
    if tool == "trl":  # on a CPU it starts no ranks, and both its launcher and its script join this one
        store = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        only_rank |= {"MASTER_PORT": store.port, "TORCHELASTIC_USE_AGENT_STORE": True}
    offline = {"HF_HUB_OFFLINE": 1, "HF_HOME": folder / "cache", "MODELSCOPE_CACHE": folder / "cache", "USE_HF": 1}
    quiet, only_rank = {"HF_HUB_DISABLE_TELEMETRY": 1}, {} if one_device else only_rank | {"FORCE_TORCHRUN": 1}
    return processes.run(*command, cwd=folder, **own, **only_rank, **offline, **quiet, **variables)


def _train(tool, task, inputs, folder, config, resume=None):
    """The loss of each step, and the last checkpoint."""
    folder.mkdir()
    (folder / "ds.json").write_text(json.dumps(config))
    run = {"deepspeed": folder / "ds.json", "output_dir": folder / "out", "resume_from_checkpoint": resume}
    output = _run_in(tool, folder, *getattr(recipes, tool)(task, inputs, **run))
    assert output.count(NOTICE) == (config != recipes.STOCK), output
    last = folder / "out" / f"checkpoint-{recipes.STEPS}"
    history = json.loads((last / "trainer_state.json").read_text())["log_history"]
    return [entry["loss"] for entry in history if "loss" in entry], last


def _state_bytes(checkpoint):
    return sum(path.stat().st_size for path in checkpoint.rglob("*optim_states.pt"))


@pytest.mark.parametrize(
    ("tool", "task", "mode"),
    [
        ("trl", "sft", "compact8"),
        ("trl", "dpo", "exact"),
        *(("llamafactory", task, "exact") for task in ("sft", "sft-lora+", "dpo")),
        ("swift", "sft", "exact"),
    ],
)
def test_the_key_keeps_the_tools_groups_and_loss_saves_less_and_resumes(inputs, tmp_path, tool, task, mode):
    with_key = recipes.STOCK | {"collage": {"mode": mode}}
    ours, saved = _train(tool, task, inputs, tmp_path / "ours", with_key)
    stock, saved_by_stock = _train(tool, task, inputs, tmp_path / "stock", recipes.STOCK)
    print(f"last loss {ours[-1]} and {stock[-1]}, state {_state_bytes(saved)} and {_state_bytes(saved_by_stock)} bytes")
    assert ours[-1] == pytest.approx(stock[-1], rel=0.002) and ours[-1] < ours[0]
    assert _state_bytes(saved) < 0.9 * _state_bytes(saved_by_stock)

    checkpoint = Checkpoint(saved / f"global_step{recipes.STEPS}")
    groups = {name: checkpoint.groups[index] for name, index in checkpoint.group_of.items()}
    for name, group in groups.items():
        assert group["weight_decay"] == (0 if "norm" in name else recipes.DECAY), name
        assert group["initial_lr"] == pytest.approx(recipes.RATE * (16 if "lora_B" in name else 1)), name
    assert any(("lora_B" if "lora" in task else "norm") in name for name in groups)

    if task != "dpo":  # which resumes through the same code as sft
        halfway = saved.with_name(f"checkpoint-{recipes.STEPS // 2}")
        resumed, _ = _train(tool, task, inputs, tmp_path / "resumed", with_key, halfway)
        assert resumed == ours


@pytest.mark.parametrize(("tool", "task"), [("trl", "sft"), ("llamafactory", "dpo")])
def test_an_optimizer_block_needs_no_import(inputs, tmp_path, tool, task):
    losses, _ = _train(tool, task, inputs, tmp_path / "run", WITH_BLOCK)
    assert losses[-1] < losses[0]


# Python imports this at start-up, so the tool stays unedited. Each process leaves the peak of its tensors' memory.
COUNTER = """
import atexit, ctypes, os, pathlib, torch
peak_bytes = ctypes.CDLL({library!r}).peak_bytes
peak_bytes.restype = ctypes.c_int64
atexit.register(lambda: pathlib.Path({folder!r}, f"{{os.getpid()}}.peak").write_text(str(peak_bytes())))
"""
LARGE_VOCABULARY = {"vocab_size": 128256, "hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 4}


@pytest.mark.parametrize(("task", "stage", "mode", "length"), [("sft", 2, "compact7", 256), ("dpo", 3, None, 128)])
def test_the_planned_peak_is_within_ten_percent_of_trls(command, tmp_path, task, stage, mode, length):
    """Over the whole job on two ranks, from loading to saving. `pytest -s` prints the figures."""
    write_model(tmp_path / "model", **LARGE_VOCABULARY)
    recipes.write_data(tmp_path / "data", repeats=100)
    (tmp_path / "sitecustomize.py").write_text(COUNTER.format(library=str(host_memory.library()), folder=str(tmp_path)))
    zero = {"stage": stage, "reduce_bucket_size": "auto"}
    config = recipes.STOCK | {"zero_optimization": zero, "collage": {"mode": mode} if mode else False}
    del config["train_batch_size"]  # on CPU ranks, zero.Init checks it before DeepSpeed knows of the other rank
    (tmp_path / "ds.json").write_text(json.dumps(config))
    run = {"deepspeed": tmp_path / "ds.json", "output_dir": tmp_path / "out", "max_length": length, "max_steps": 2}
    run |= {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2, "nproc_per_node": 2}
    _run_in("trl", tmp_path, *recipes.trl(task, tmp_path, **run, master_port=free_port()), PYTHONPATH=tmp_path)
    measured = max(int(path.read_text()) for path in tmp_path.glob("*.peak"))

    flags = ["--model", tmp_path / "model", "--config", tmp_path / "ds.json", "--gpus", 2, "--accumulation", 2]
    flags += ["--seq-len", length, "--activation-checkpointing", "--loss", "chunked", "--mode", mode or "fp32-master"]
    flags += ["--reference-model", "--micro-batch", 2] if task == "dpo" else []
    plan = json.loads(command("plan", *flags, "--json")[1])
    planned = plan["peak_bytes"] - plan["parts"]["runtime"]
    print(f"trl {task}, stage {stage}, {mode}: {measured / 2**20:.0f} MiB measured, {planned / 2**20:.0f} planned")
    assert planned == pytest.approx(measured, rel=0.1)


# At start-up too. It leaves the bytes of all tensors: the most before the first forward, and those after an update.
WATCHER = """
import ctypes, json, pathlib, torch
from torch.optim.optimizer import register_optimizer_step_post_hook
counter, seen = ctypes.CDLL({library!r}), {{}}
counter.peak_bytes.restype = counter.live_bytes.restype = ctypes.c_int64

def before_forward(*_):
    seen.setdefault("start", counter.peak_bytes())

def after_step(optimizer, *_):
    # Weights that keep their file's dtype stay mapped from it, past the allocator. So does DPO's reference model.
    params = [param for group in optimizer.param_groups for param in group["params"]]
    mapped = sum(param.nbytes for param in params if not param.untyped_storage().resizable())
    pathlib.Path({folder!r}, "bytes.json").write_text(json.dumps(seen | {{"held": counter.live_bytes() + mapped}}))

torch.nn.modules.module.register_module_forward_pre_hook(before_forward)
register_optimizer_step_post_hook(after_step)
"""


@pytest.mark.parametrize(
    ("tool", "task", "dtype"),
    [("trl", "sft", "float32"), ("trl", "dpo", "bfloat16"), ("llamafactory", "sft", "float32")],
)
def test_the_variable_alone_gives_the_modes_bytes_and_the_fp32_jobs_movement(command, tmp_path, tool, task, dtype):
    """Without DeepSpeed. LLaMA-Factory's pure_bf16 needs a GPU. `pytest -s` prints the figures."""
    write_model(tmp_path / "model", hidden_size=128, intermediate_size=512)
    recipes.write_data(tmp_path / "data")
    (tmp_path / "sitecustomize.py").write_text(WATCHER.format(library=str(host_memory.library()), folder=str(tmp_path)))
    run = {"learning_rate": 1e-5, "max_steps": 20, "save_steps": 20}
    for name, loaded_in, mode in (("stock", "float32", ""), ("ours", dtype, "compact8")):
        own = {"dtype": loaded_in} if tool == "trl" else {}
        words = getattr(recipes, tool)(task, tmp_path, output_dir=tmp_path / name, **run, **own)
        output = _run_in(tool, tmp_path, *words, one_device=True, DS_COLLAGE=mode, PYTHONPATH=tmp_path)
        assert output.count(NOTICE) == bool(mode) and "CollageWarning" not in output, output
    assert command("export", tmp_path / "ours" / "checkpoint-20", tmp_path / "exported")[0] == 0
    start, stock, ours = (load_file(tmp_path / name / "model.safetensors") for name in ("model", "stock", "exported"))
    error = without_engine.movement_error(*({name: each[name] for name in start} for each in (ours, stock, start)))
    count = sum(weight.numel() for weight in start.values())
    seen = {key: size / count for key, size in json.loads((tmp_path / "bytes.json").read_text()).items()}
    print(f"{tool} {task}: movement off by {error:.3f}, bytes per parameter {seen}")
    assert error < 0.05 and seen["start"] < seen["held"] == pytest.approx(11 if dtype == "float32" else 8, rel=0.03)
    assert json.loads((tmp_path / "ours" / "config.json").read_text())["dtype"] == dtype
    shipped = load_file(tmp_path / "ours" / "model.safetensors")
    assert dtype != "float32" or all(weight.equal(ours[name]) for name, weight in shipped.items())


def test_the_gpu_reports_rehearsal_runs_trl_with_the_key_and_with_the_variable(tmp_path):
    script = processes.ROOT / "launch" / "gpu_report.sh"
    _run_in("trl", tmp_path, script, "--small", "out", "--only", "trl", one_device=True, PYTHON="python")
    steps = json.loads((tmp_path / "out" / "report.json").read_text())["parts"]["trl"].values()
    assert [(step["status"], bool(step["data"]["kernel"])) for step in steps] == [
        ("passed", False),
        ("passed", True),
    ] * 2


FABRIC = """
import json, sys, torch
from lightning_fabric import Fabric
from lightning_fabric.accelerators import CPUAccelerator
from lightning_fabric.strategies import DeepSpeedStrategy, deepspeed

if not torch.cuda.is_available():  # Fabric allows DeepSpeed only on CUDA
    deepspeed.CUDAAccelerator = CPUAccelerator
    deepspeed._validate_device_index_selection = lambda _: None
    DeepSpeedStrategy.root_device = torch.device("cpu", 0)
    DeepSpeedStrategy._get_process_group_backend = lambda _: "gloo"
for name, config in json.loads(sys.argv[1]).items():
    fabric = Fabric(strategy=DeepSpeedStrategy(config=config), devices=1, precision="bf16-true")
    fabric.launch()
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(32, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32)).bfloat16()
    own = torch.optim.AdamW(model.parameters(), lr=1e-3)
    scheduler = torch.optim.lr_scheduler.StepLR(own, 5, 0.5)
    model, optimizer = fabric.setup(model, own)
    inputs = torch.randn(64, 32).to(fabric.device, torch.bfloat16)
    for _ in range(20):
        fabric.backward(loss := (model(inputs).float() - inputs).square().mean())
        optimizer.step(), optimizer.zero_grad(), scheduler.step()
    print("result", json.dumps([name, type(own).__name__, loss.item()]))
"""


def test_fabric_passes_its_own_adamw_and_gets_ours(tmp_path):
    stock = {"train_micro_batch_size_per_gpu": 64, "bf16": {"enabled": True}, "zero_optimization": {"stage": 2}}
    configs = {
        "stock": stock,
        "key": {**stock, "collage": {}},
        "block": {**stock, "optimizer": {"type": "CollageAdamW"}},
    }
    output = _run_in("trl", tmp_path, "python", "-c", FABRIC, json.dumps(configs))
    results = [json.loads(line.removeprefix("result")) for line in output.splitlines() if line.startswith("result")]
    assert [kind for _, kind, _ in results] == ["AdamW", "CollageAdamW", "CollageAdamW"]
    assert [loss for *_, loss in results] == pytest.approx([results[0][2]] * 3, rel=0.002)

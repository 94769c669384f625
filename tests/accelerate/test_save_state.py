"""Accelerator.save_state and load_state when disks fill, processes die, and ranks see different files."""

import builtins
import errno
import os
import pickle
import shutil
import signal

import pytest
import torch
import xxhash
from accelerate import ParallelismConfig
from accelerate.utils import ProjectConfiguration
from safetensors.torch import load_file
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

from ds_collage import CheckpointError
from ds_collage.checkpoint import beside_stock
from support import without_engine as jobs


def _resumed(layout, folder, **options):
    accelerator, model, optimizer = jobs.prepared(layout, seed=1, **options)
    accelerator.load_state(folder, map_location="cpu")  # safetensors does not know the simulated device
    return jobs.snapshot(accelerator.unwrap_model(model), optimizer)


def _error_of_a_resume(layout, folders):
    with pytest.raises(CheckpointError) as error:
        _resumed(layout, folders[torch.distributed.get_rank()])
    return str(error.value)


def _saved(layout, folder, steps=2, on_main_only=False):
    accelerator, model, optimizer = jobs.prepared(layout)
    saved = jobs.train(accelerator, model, optimizer, range(steps))
    if accelerator.is_main_process or not on_main_only:
        accelerator.save_state(folder)
    jobs.train(accelerator, model, optimizer, range(1))
    return saved


def test_the_main_process_may_save_alone(ranks, tmp_path):
    saved = jobs.pool(ranks, "ddp").run(_saved, "ddp", tmp_path, on_main_only=True)[0]
    jobs.assert_same(jobs.pool(ranks, "ddp").run(_resumed, "ddp", tmp_path)[1], saved)


def _state_dicts_around_a_save(folder):
    accelerator, _, optimizer = jobs.prepared()
    before = optimizer.state_dict()
    accelerator.save_state(folder)
    accelerator.load_state(folder)
    return before, optimizer.state_dict()


def test_a_save_before_the_first_step_leaves_the_optimizer_without_state(ranks, tmp_path):
    before, after = ranks(1).run(_state_dicts_around_a_save, tmp_path)[0]
    assert before == after and not after["state"]


def _project(folder):
    return {"project_config": ProjectConfiguration(str(folder), automatic_checkpoint_naming=True, total_limit=1)}


def _with_a_full_disk(layout, folder, is_automatic):
    """The second save fails on rank 0, after the model's and the optimizer's files."""
    accelerator, model, optimizer = jobs.prepared(layout, **_project(folder) if is_automatic else {})
    first = jobs.train(accelerator, model, optimizer, range(2))
    accelerator.save_state(folder)
    jobs.train(accelerator, model, optimizer, range(2))

    def save(content, path, *args, usual=torch.save, **kwargs):
        if "random_states_0" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        usual(content, path, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "save", save)
        try:
            accelerator.save_state(folder)
            assert not accelerator.is_main_process
        except (OSError, CheckpointError) as error:
            assert "No space left" in str(error)
    last = jobs.train(accelerator, model, optimizer, range(1))
    accelerator.wait_for_everyone()
    jobs.assert_same(_resumed(layout, None if is_automatic else folder, **_project(folder)), first)
    accelerator.save_state(folder)
    accelerator.wait_for_everyone()
    jobs.assert_same(_resumed(layout, None if is_automatic else folder, **_project(folder)), last)


@pytest.mark.parametrize("is_automatic", [False, True])
@pytest.mark.parametrize("layout", ["ddp", "fsdp2"])
def test_after_a_failed_save_the_job_trains_on_and_the_last_one_loads(ranks, tmp_path, layout, is_automatic):
    jobs.pool(ranks, layout).run(_with_a_full_disk, layout, tmp_path, is_automatic)
    assert not [*tmp_path.rglob(".collage*")]
    assert [path.name for path in tmp_path.glob("checkpoints/*")] == ["checkpoint_2"] * is_automatic


def _killed_while_moving_the_files(folder):
    def move(*paths, usual=shutil.move):
        usual(*paths)
        os.kill(os.getpid(), signal.SIGKILL)

    shutil.move = move
    _saved("one", folder, steps=5)


@pytest.mark.slow
def test_a_save_that_is_killed_while_it_replaces_the_last_is_finished_by_the_load(ranks, tmp_path):
    ranks(1).run(_saved, "one", tmp_path / "twice")
    expected = ranks(1).run(_saved, "one", tmp_path / "once", steps=5)[0]
    assert not ranks(1).survives(_killed_while_moving_the_files, tmp_path / "twice")
    jobs.assert_same(ranks(1).run(_resumed, "one", tmp_path / "twice")[0], expected)


def test_ranks_with_different_saves_all_stop(ranks, tmp_path):
    pool, folders = jobs.pool(ranks, "ddp"), [tmp_path / "first", tmp_path / "second"]
    for folder in folders:  # two runs, after as many steps
        pool.run(_saved, "ddp", folder)
    assert all("have different saves" in error for error in pool.run(_error_of_a_resume, "ddp", folders))


def _opened_by_a_resume(folder):
    opened, usual = set(), builtins.open
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "open", lambda path, *args, **kw: opened.add(str(path)) or usual(path, *args, **kw))
        resumed = _resumed("fsdp2", folder)
    return resumed, {os.path.basename(path) for path in opened if path.endswith(".distcp")}


def test_each_rank_checks_its_own_shards_and_verify_wants_those_of_all(ranks, command, tmp_path):
    pool = jobs.pool(ranks, "fsdp2")
    saved = pool.run(_saved, "fsdp2", whole := tmp_path / "whole")[0]
    for rank, (resumed, opened) in enumerate(pool.run(_opened_by_a_resume, whole)):
        jobs.assert_same(resumed, saved)
        assert f"__{rank}_0.distcp" in opened and (rank or len(opened) == 1)  # rank 0 has saved the step counts

    shutil.copytree(whole, node := tmp_path / "node", ignore=shutil.ignore_patterns("__1_*", "*_1.*"))
    status, _, error = command("verify", node)
    assert status and "lacks the files of rank 1" in error
    with open(shard := whole / "pytorch_model_fsdp_0" / "__1_0.distcp", "r+b") as file:
        file.seek(1000), file.write(b"damage")
    assert all(f"{shard} has changed" in error for error in pool.run(_error_of_a_resume, "fsdp2", [whole] * 2))


class _Harmful:
    def __reduce__(self):
        return os.system, ("false",)


def test_export_runs_no_code_from_a_distributed_checkpoint(ranks, command, tmp_path):
    jobs.pool(ranks, "fsdp2").run(_saved, "fsdp2", tmp_path / "saved")
    (tmp_path / "saved" / "pytorch_model_fsdp_0" / ".metadata").write_bytes(pickle.dumps(_Harmful()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ds_collage.checkpoint.beside_stock.check", lambda *_, **__: None)  # digests can be forged
        assert "could run code" in command("export", tmp_path / "saved", tmp_path / "out")[2]


def _with_two_optimizers_and_a_hook(folder):
    """As diffusers' scripts do, the hook takes the model's file over, and saves only what trains."""
    accelerator, model = jobs.accelerator("one"), jobs.layers()
    model.append(torch.nn.Linear(300, 300).requires_grad_(False))
    optimizers = accelerator.prepare(model, *(torch.optim.AdamW(model[i].parameters()) for i in (0, 2)))[1:]
    jobs.backward(accelerator, model[:3], 0)
    for optimizer in optimizers:
        optimizer.step()
    accelerator.register_save_state_pre_hook(
        lambda _, weights, to: weights.pop() and torch.save(model[:3].state_dict(), f"{to}/own.pt")
    )
    accelerator.save_state(folder)


def test_verify_covers_every_optimizer_and_no_frozen_weight_is_added(ranks, command, tmp_path):
    ranks(1).run(_with_two_optimizers_and_a_hook, tmp_path)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 300 * 300
    assert command("verify", tmp_path)[0] == 0
    os.truncate(tmp_path / "optimizer_1.bin", 100)
    assert "optimizer_1.bin has changed" in command("verify", tmp_path)[2]


class _InFp32(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x.float())


def _unusual(kind, mode, folder, resume):
    """Trains two steps and saves, or loads that. Then trains two more."""
    layout = "fsdp2" if kind in ("replicated", "checkpointed", "ignored") else "one"
    options = (
        {"parallelism_config": ParallelismConfig(dp_replicate_size=2, dp_shard_size=2)} if kind == "replicated" else {}
    )
    accelerator, model = jobs.accelerator(layout, mode, **options), jobs.layers(seed=int(resume))
    if kind == "checkpointed":
        model[0] = checkpoint_wrapper(model[0])
    elif kind == "ignored":
        model.append(torch.nn.Identity()).append(_InFp32(16, 16))
        accelerator.state.fsdp_plugin.ignored_modules = [model[0], model[4]]
    elif kind == "transposed":
        model[0].weight.data = model[0].weight.data.t().contiguous().t()
    elif kind == "unused":
        model.unused = torch.nn.Parameter(torch.ones(5, dtype=torch.bfloat16))
    own = (
        torch.optim.SGD(model.parameters(), 1e-2, 0.9) if kind == "SGD" else torch.optim.AdamW(model.parameters(), 1e-4)
    )
    model, optimizer = accelerator.prepare(torch.compile(model, backend="eager") if kind == "compiled" else model, own)
    if resume:
        accelerator.load_state(folder, map_location="cpu")
    else:
        jobs.train(accelerator, model, optimizer, range(2))
        accelerator.save_state(folder, safe_serialization=kind != "transposed")
    return jobs.train(accelerator, model, optimizer, range(2, 4))


@pytest.mark.parametrize("mode", ["exact", "compact7"])
@pytest.mark.parametrize(
    "kind",
    [
        "transposed",
        "unused",
        "SGD",
        "compiled",
        "checkpointed",
        "ignored",
        pytest.param("replicated", marks=pytest.mark.slow),
    ],
)
def test_unusual_jobs_resume_bit_for_bit(ranks, command, tmp_path, kind, mode):
    size = {"replicated": 4, "checkpointed": 2, "ignored": 1}.get(kind, 1)
    pool = ranks(size, second_device=size > 1 or kind == "ignored")
    unbroken, resumed = (pool.run(_unusual, kind, mode, tmp_path / "saved", resume)[-1] for resume in (False, True))
    jobs.assert_same(unbroken, resumed)
    assert command("verify", tmp_path / "saved")[0] == command("export", tmp_path / "saved", tmp_path / "out")[0] == 0
    weight = load_file(tmp_path / "out" / "model.safetensors")["0.weight"]
    assert not torch.equal(weight, weight.bfloat16())


def test_a_large_file_is_checked_in_pieces_or_as_format_5_did(tmp_path, monkeypatch):
    monkeypatch.setattr(beside_stock, "_PIECE", 4096)
    (path := tmp_path / "optimizer.pt").write_bytes(content := bytes(range(256)) * 50)
    pieces = ":".join(xxhash.xxh3_64_hexdigest(content[at : at + 4096]) for at in range(0, len(content), 4096))
    for digest in (pieces, xxhash.xxh3_64_hexdigest(content)):
        for now in (content, content[:-1] + b"x", content + b"x", content[:8192], b""):
            path.write_bytes(now)
            assert [*beside_stock.changed(tmp_path, {path.name: digest})] == [path.name] * (now != content)

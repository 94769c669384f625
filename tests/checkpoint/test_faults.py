"""Bad checkpoints, full disks and kills: a clear message on every rank, and nothing lost."""

import contextlib
import io
import itertools
import os
import random
import re
import resource
import signal
import sys
import time

import psutil
import pytest
import torch

from ds_collage import CheckpointError, cli
from ds_collage.checkpoint import checksums
from support import toy
from support.oracle import assert_same_bits
from support.ranks import TIMEOUT, Ranks

SHARD = "global_step3/bf16_zero_pp_rank_1_mp_rank_00_optim_states.pt"


def _save(folder, stage, mode="plus", client_state=None, **sizes):
    engine = toy.engine(stage, mode, module=toy.model(**sizes))
    toy.train(engine, 3)
    engine.save_checkpoint(folder, client_state=client_state or {})


def _refused(folder, stage, **sizes):
    engine = toy.engine(stage, module=toy.model(seed=1, **sizes))
    toy.train(engine, 1)
    before = toy.everything(engine)
    with pytest.raises(CheckpointError) as refusal:
        engine.load_checkpoint(folder)
    assert_same_bits(toy.everything(engine), before)
    assert engine.global_steps == 1
    toy.train(engine, 1)
    return str(refusal.value)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def truncate(path):
    path.write_bytes(path.read_bytes()[:1000])


def make_newer(path):
    saved = torch.load(path, weights_only=False)
    saved["optimizer_state_dict"]["collage_format"] = 99
    saved["more"] = torch.zeros(1000)
    torch.save(saved, path)
    if (path.parent / checksums.FOLDER).exists():
        checksums.write(path.parent, path)


@pytest.mark.parametrize(("stage", "mode"), [(2, "plus"), (3, "plus"), (2, "stock")])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "truncated.*Copy it again"),
        (os.unlink, "(missing|No such file).*Copy it again"),
        (make_newer, "99.*upgrade"),
    ],
)
def test_a_damaged_shard_is_named_by_the_engine_and_by_the_commands(
    ranks, command, tmp_path, stage, mode, damage, message
):
    folder = tmp_path / "saved"
    ranks(2).run(_save, folder, stage, mode)
    damage(folder / SHARD)
    before = contents(folder)
    errors = ranks(2).run(_refused, folder, stage)
    for name in ("export", "reshard"):
        status, _, error = command(name, folder, tmp_path / "out")
        assert status == 1
        errors.append(error)
    assert all(SHARD in error and re.search(message, error) for error in errors)
    assert contents(folder) == before
    assert os.listdir(tmp_path) == ["saved"]


@pytest.mark.parametrize("stage", [2, 3])
@pytest.mark.parametrize("sizes", [{"width": 14}, {"depth": 1}, {"depth": 3}])
def test_a_checkpoint_of_another_model_is_refused(ranks, tmp_path, stage, sizes):
    ranks(2).run(_save, tmp_path, stage)
    assert all(
        "another model" in error and str(tmp_path) in error
        for error in ranks(2).run(_refused, tmp_path, stage, **sizes)
    )


def limit_file_size(size):
    """A write beyond it fails as on a full disk. Python ignores the signal that comes with that."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


def _save_on_a_full_disk(folder):
    engine = toy.engine(2)
    toy.train(engine, 1)
    if engine.global_rank == 1:
        limit_file_size(2000)
    try:
        with pytest.raises(CheckpointError) as refusal:
            engine.save_checkpoint(folder, "global_step3")
    finally:
        limit_file_size(resource.RLIM_INFINITY)
    toy.train(engine, 1)
    return str(refusal.value)


def test_a_full_disk_on_one_rank_leaves_the_old_checkpoint(ranks, tmp_path):
    ranks(2).run(_save, tmp_path, 2)
    before = contents(tmp_path)
    assert all(SHARD in error and "Make room" in error for error in ranks(2).run(_save_on_a_full_disk, tmp_path))
    assert contents(tmp_path) == before


def _command_on_a_full_disk(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        limit_file_size(1500)
        try:
            return cli.main([*map(str, arguments)]), errors.getvalue()
        finally:
            limit_file_size(resource.RLIM_INFINITY)


@pytest.mark.parametrize("name", ["export", "reshard"])
def test_the_commands_overwrite_nothing_unasked_and_survive_a_full_disk(ranks, command, tmp_path, name):
    folder, out = tmp_path / "saved", tmp_path / "out"
    ranks(2).run(_save, folder, 2)
    out.mkdir()
    (out / "mine.txt").write_text("mine")
    before = contents(tmp_path)
    assert "--overwrite" in command(name, folder, out)[2]
    assert "would delete" in command(name, folder, folder, "--overwrite")[2]
    ((status, error),) = ranks(1).run(_command_on_a_full_disk, name, folder, out, "--overwrite")
    assert (status, "Make room" in error) == (1, True)
    assert contents(tmp_path) == before
    assert command(name, folder, out, "--overwrite")[0] == 0
    assert not (out / "mine.txt").exists()


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("name", ["export", "reshard"])
def test_a_checkpoint_cannot_run_code(ranks, command, tmp_path, name):
    folder = tmp_path / "saved"
    ranks(2).run(_save, folder, 2)
    model_file = folder / "global_step3" / "mp_rank_00_model_states.pt"
    torch.save({**torch.load(model_file, weights_only=False), "extra": MakesAFolder(tmp_path / "ran")}, model_file)
    checksums.write(model_file.parent, model_file)
    status, _, error = command(name, folder, tmp_path / "out")
    assert (status, "could run code" in error, "mkdir" in error) == (1, True, True)
    assert not (tmp_path / "ran").exists()


def _train_and_save_until_killed(folder, tag, moment):
    """The first rank kills both just before its file operation number `moment`, whatever the second is writing."""
    engine = toy.engine(2)
    toy.train(engine, 1)
    engine.save_checkpoint(folder, "first")
    toy.train(engine, 1)
    processes, operations = [None, None], itertools.count()
    torch.distributed.all_gather_object(processes, os.getpid())

    def kill_at_the_moment(event, _arguments):
        if event in ("open", "os.rename", "os.mkdir", "os.remove", "os.rmdir") and next(operations) == moment:
            for process in reversed(processes):
                os.kill(process, signal.SIGKILL)

    if engine.global_rank == 0:
        sys.addaudithook(kill_at_the_moment)
    engine.save_checkpoint(folder, tag)
    moment = None


def _step_that_survived(folder, tag):
    loader, twin = toy.engine(2, module=toy.model(seed=1)), toy.engine(2)
    loader.load_checkpoint(folder)
    toy.train(twin, loader.global_steps)
    assert_same_bits(toy.everything(loader), toy.everything(twin))
    loader.save_checkpoint(folder, tag)  # what the kill left behind is not in the way
    return loader.global_steps


@pytest.mark.parametrize(("tag", "first_moment"), [("second", 0), ("first", 1)])
@pytest.mark.slow
def test_a_kill_in_the_middle_of_a_save_loses_nothing(ranks, tmp_path, tag, first_moment):
    """With real kills, before every third file operation. test_clusters.py simulates one before each."""
    survivor, steps, finished = ranks(2), [], False
    while not finished:
        folder, victim = tmp_path / str(len(steps)), Ranks(2)
        finished = victim.survives(_train_and_save_until_killed, folder, tag, first_moment + 3 * len(steps))
        steps.append(survivor.run(_step_that_survived, folder, tag)[0])
    print(f"{len(steps) - 1} kills")
    assert len(steps) > 10
    assert (steps[0], steps[-1]) == (1, 2)
    assert steps == sorted(steps)


def _step_and_save(engine, folder, log):
    toy.train(engine, 1)
    state, step = toy.everything(engine), engine.global_steps
    if engine.global_rank == 0:
        torch.save(state, log / "partial")
        (log / "partial").rename(log / f"state-{step}")
    engine.save_checkpoint(folder, "again" if step % 3 else None)
    if engine.global_rank == 0:
        (log / f"finished-{step}").touch()


def _save_at_every_step(folder, log):
    engine = toy.engine(2, width=100)
    engine.load_checkpoint(folder)
    (log / "running").touch()
    while True:
        _step_and_save(engine, folder, log)


def _resume_and_go_on(folder, log, stage):
    engine = toy.engine(stage, width=100, seed=1)
    if engine.load_checkpoint(folder)[0]:
        assert_same_bits(toy.everything(engine), torch.load(log / f"state-{engine.global_steps}", weights_only=False))
    finished = [int(path.name.partition("-")[2]) for path in log.glob("finished-*")]
    assert engine.global_steps >= max(finished, default=0)
    torch.distributed.barrier()
    _step_and_save(engine, folder, log)
    return finished


def _frozen_in_a_save(victim, folder):
    processes = [psutil.Process(process.pid) for process in victim.processes]
    for process in processes:
        process.suspend()
    while any(process.status() != psutil.STATUS_STOPPED for process in processes):
        time.sleep(0)
    if any(folder.glob(".partial-*")):
        return True
    for process in processes:
        process.resume()
    return False


@pytest.mark.slow
def test_kills_at_random_moments_lose_no_finished_checkpoint(ranks, command, tmp_path):
    """DS_COLLAGE_KILLS=100 is the full series."""
    folder, moments, kills = tmp_path / "saved", random.Random(0), int(os.environ.get("DS_COLLAGE_KILLS", 4))
    in_a_save = 0
    for kill in range(kills):  # every other one waits for a save to begin, so that a short series hits some
        victim, deadline = Ranks(2), time.monotonic() + TIMEOUT
        try:
            victim.submit(_save_at_every_step, folder, tmp_path)
            while not (tmp_path / "running").exists():
                assert time.monotonic() < deadline and not victim.connections[0].poll(0.01)
            assert not victim.connections[0].poll(moments.uniform(0, 0.5))
            while kill % 2 and not _frozen_in_a_save(victim, folder):
                assert time.monotonic() < deadline and not victim.connections[0].poll(moments.uniform(0, 0.02))
        finally:
            victim.kill()
        (tmp_path / "running").unlink()
        in_a_save += any(folder.glob(".partial-*"))
        finished = ranks(1 + kill % 2).run(_resume_and_go_on, folder, tmp_path, kill % 4)[0]
    for step in (step for step in finished if step % 3 == 0):
        assert command("verify", folder / f"global_step{step}")[0] == 0
    assert in_a_save >= kills // 2

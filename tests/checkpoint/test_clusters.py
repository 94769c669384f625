"""Saves on two nodes, beside another job, and on file systems and writers that lack something."""

import contextlib
import errno
import hashlib
import itertools
import json
import multiprocessing
import os
import shutil
import stat
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

from ds_collage import CheckpointError
from ds_collage.checkpoint import checksums, commit, files
from support import toy
from support.oracle import assert_same_bits
from support.ranks import TIMEOUT, Ranks

FILE_OPERATIONS = ("open", "os.rename", "os.mkdir", "os.remove", "os.rmdir", "os.chmod")
SHARD = "bf16_zero_pp_rank_1_mp_rank_00_optim_states.pt"
_hook, _one_at_a_time = SimpleNamespace(installed=False, listener=None), threading.RLock()


def _audit(event, arguments):
    if event in FILE_OPERATIONS:
        with _one_at_a_time:  # a save flushes its files in a second thread
            listener, _hook.listener = _hook.listener, None  # so that its own file operations do not call it
            try:
                if listener:
                    listener(event, arguments)
            finally:
                _hook.listener = listener


@contextlib.contextmanager
def _before_file_operations(listener):
    if not _hook.installed:  # an audit hook cannot be removed
        sys.addaudithook(_audit)
    with _one_at_a_time:
        _hook.installed, _hook.listener = True, listener
    try:
        yield
    finally:
        with _one_at_a_time:
            _hook.listener = None


def _node(seed=0, node_local=True):
    """An engine whose every rank is a node of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOCAL_RANK", "0")
        return toy.engine(2, seed=seed, checkpoint={"use_node_local_storage": node_local})


@contextlib.contextmanager
def _on_its_disk(cluster, node_local=True):
    """Within this, the same relative path leads each node to its own disk."""
    (disk := cluster / f"disk {torch.distributed.get_rank() if node_local else 0}").mkdir(parents=True, exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(disk)
        yield


def _resumed_step(loader, cluster, node_local, states):
    with _on_its_disk(cluster, node_local):
        loader.load_checkpoint("run")
    assert_same_bits(toy.everything(loader), states[loader.global_steps], str(cluster))
    return loader.global_steps


def _two_steps_and_one_save(cluster, node_local):
    engine, states = _node(node_local=node_local), {}
    for step in (1, 2):
        toy.train(engine, 1)
        states[step] = toy.everything(engine)
        if step == 1:
            with _on_its_disk(cluster, node_local):
                engine.save_checkpoint("run", "first")
    return engine, states


def _copy_while_frozen(peer, cluster, copies):
    """What a kill of both nodes would leave now, unless that has been seen."""
    peer.suspend()
    try:
        while peer.status() != psutil.STATUS_STOPPED:
            time.sleep(0)
        sizes = [(str(path), path.stat().st_size * path.is_file()) for path in sorted(cluster.rglob("*"))]
        digest = hashlib.sha256(repr([sizes, *map(Path.read_text, sorted(cluster.rglob("latest")))]).encode())
        if digest.hexdigest() not in copies:
            copies[digest.hexdigest()] = shutil.copytree(cluster, cluster.with_name(f"kill {len(copies)}"))
    finally:
        peer.resume()


def _steps_after_each_kill(folder, node_local, tag, node):
    cluster, copies, pids = folder / "cluster", {}, [None, None]
    engine, states = _two_steps_and_one_save(cluster, node_local)
    torch.distributed.all_gather_object(pids, os.getpid())
    peer = psutil.Process(pids[1 - node])
    listener = (lambda *_: _copy_while_frozen(peer, cluster, copies)) if engine.global_rank == node else lambda *_: None
    with _on_its_disk(cluster, node_local), _before_file_operations(listener):
        engine.save_checkpoint("run", tag)
    torch.distributed.broadcast_object_list(shared := [[*copies.values(), cluster]], node)
    loader, steps = _node(1, node_local), []
    for copy in shared[0]:
        steps.append(_resumed_step(loader, copy, node_local, states))
        with _on_its_disk(copy, node_local):
            loader.save_checkpoint("run", tag)  # what the kill has left is not in the way
        assert _resumed_step(loader, copy, node_local, states) == steps[-1]
    return steps


EVERY_CLUSTER = pytest.mark.parametrize(
    ("node_local", "tag", "node"), list(itertools.product([False, True], ["second", "first"], [0, 1]))
)


@EVERY_CLUSTER
@pytest.mark.slow
def test_a_kill_before_any_file_operation_leaves_all_nodes_one_whole_save(ranks, tmp_path, node_local, tag, node):
    first, second = ranks(2).run(_steps_after_each_kill, tmp_path, node_local, tag, node)
    assert first == second == sorted(first) and (first[0], first[-1]) == (1, 2) and len(first) > 4


def _outcomes_of_each_failure(folder, node_local, tag, node):
    engine, states = _two_steps_and_one_save(folder / "start", node_local)
    loader, outcomes = _node(1, node_local), []
    for moment in itertools.count():
        cluster, operations, error = folder / str(moment), itertools.count(), None
        if engine.global_rank == 0:
            shutil.copytree(folder / "start", cluster)
        torch.distributed.barrier()

        def fail(_event, arguments, operations=operations, moment=moment):
            if engine.global_rank == node and next(operations) == moment:
                raise OSError(errno.EIO, "Input/output error", str(arguments[0]))

        with _on_its_disk(cluster, node_local), _before_file_operations(fail):
            try:
                engine.save_checkpoint("run", tag)
            except CheckpointError as raised:
                error = str(raised)
        outcomes.append((error, _resumed_step(loader, cluster, node_local, states)))
        torch.distributed.broadcast_object_list(has_failed := [next(operations) > moment], node)
        if not has_failed[0]:
            return outcomes


@EVERY_CLUSTER
@pytest.mark.slow
def test_a_failure_of_any_file_operation_is_one_error_or_a_whole_save(ranks, tmp_path, node_local, tag, node):
    first, second = ranks(2).run(_outcomes_of_each_failure, tmp_path, node_local, tag, node)
    assert first == second and first[-1] == (None, 2) and any(error for error, _ in first)
    assert all(step == 2 for error, step in first if error is None)
    assert not [error for error, _ in first if error and "Make room" in error]


def _load_after(cluster, damage):
    engine, _ = _two_steps_and_one_save(cluster, node_local=True)
    with _on_its_disk(cluster):
        shutil.copytree("run", "earlier")
        engine.save_checkpoint("run", "first")
        if engine.global_rank == 1:
            shutil.rmtree("run")
            if damage == "an earlier save":
                shutil.copytree("earlier", "run")
        with pytest.raises(CheckpointError) as refusal:
            engine.load_checkpoint("run")
    return str(refusal.value)


@pytest.mark.parametrize(("damage", "message"), [("empty", "rank 1 has none"), ("an earlier save", "different saves")])
def test_nodes_that_share_no_save_all_raise_the_same_error(ranks, tmp_path, damage, message):
    first, second = ranks(2).run(_load_after, tmp_path, damage)
    assert first == second and message in first


def _stock_resumes_after_a_kill(cluster):
    """The job has died between setting the earlier save aside and renaming the new one."""
    engine, states = _two_steps_and_one_save(cluster, node_local=False)
    with _on_its_disk(cluster, node_local=False):
        if engine.global_rank == 0:
            os.rename("run/first", files.set_aside(Path("run/first"), commit.new_save_id()))
        (stock := toy.engine(2, "stock", seed=1)).load_checkpoint("run")
    assert_same_bits(toy.weights(stock), states[1]["weights"])


def test_a_stock_engine_too_finds_a_save_that_was_set_aside(ranks, tmp_path):
    ranks(2).run(_stock_resumes_after_a_kill, tmp_path)


def _save_twice(folder):
    engine = toy.engine(2)
    for name in ("earlier", "run"):
        toy.train(engine, 1)
        engine.save_checkpoint(folder / name, "tag")


def _refusal(folder):
    with pytest.raises(CheckpointError) as refusal:
        toy.engine(2).load_checkpoint(folder)
    return str(refusal.value)


def test_a_file_of_an_earlier_save_is_refused_even_with_its_checksums(ranks, command, tmp_path):
    ranks(2).run(_save_twice, tmp_path)
    for name in (SHARD, f"{checksums.FOLDER}/{SHARD}.xxh3"):
        shutil.copy(tmp_path / "earlier" / "tag" / name, tmp_path / "run" / "tag" / name)
    errors = [*ranks(2).run(_refusal, tmp_path / "run"), command("verify", tmp_path / "run")[2]]
    assert all(f"{SHARD} is from another save" in error for error in errors)


def _save_often(folder, job):
    engine = toy.engine(2)
    (folder.parent / f"{job} is ready").touch()
    deadline = time.monotonic() + TIMEOUT
    while len(list(folder.parent.glob("* is ready"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return [engine.save_checkpoint(folder, f"{job}-{number}") for number in range(50)]


def test_two_jobs_save_into_one_folder(ranks, command, tmp_path):
    folder, first, second = tmp_path / "run", ranks(1), Ranks(1)
    try:
        second.submit(_save_often, folder, "b")
        assert first.run(_save_often, folder, "a") == [[True] * 50]
        assert second.connections[0].poll(TIMEOUT) and second.connections[0].recv()[0]
    finally:
        second.kill()
    saved = [path for path in folder.iterdir() if path.is_dir()]
    assert [command("verify", path)[0] for path in saved] == [0] * 100


def test_only_the_staging_folders_of_ended_jobs_are_removed(tmp_path):
    stagings = {
        name: commit.Staging(tmp_path, "tag", commit.new_save_id()) for name in ["live", "dead", "far", "old", "own"]
    }
    for staging in stagings.values():
        staging.open(0)
    namespace, _ = json.loads((stagings["live"].root / ".rank-0").read_text())
    for name, owner in {"dead": [namespace, 2**22 + 1], "far": ["another node", 1], "old": ["another node", 1]}.items():
        (stagings[name].root / ".rank-0").write_text(json.dumps(owner))
    os.utime(stagings["old"].root / ".rank-0", (0, time.time() - 7 * 3600))
    stagings["own"].remove_abandoned()
    assert [name for name, staging in stagings.items() if staging.root.exists()] == ["live", "far", "own"]


def _lacking(what):
    """A stand-in for a file system, as a listener that refuses operations."""

    def refuse(event, arguments):
        renames = event == "os.rename" and (
            what == "renames" or what == "folder renames" and os.path.isdir(arguments[0])
        )
        if renames or (event, what) == ("os.chmod", "chmod"):
            raise OSError(errno.EPERM if what == "chmod" else errno.ENOTSUP, "Not supported", str(arguments[0]))

    return refuse


def _saves_and_resumes(folder, lacks=None, writer=None, resumes=True):
    """Twice under one tag. Returns the warnings."""
    engine, pending = toy.engine(2), []
    if writer:
        writer(engine.checkpoint_engine, pending)
    with warnings.catch_warnings(record=True) as caught, _before_file_operations(_lacking(lacks)):
        warnings.simplefilter("always")
        for _ in range(2):
            toy.train(engine, 1)
            assert engine.save_checkpoint(folder, "tag")
            while pending:
                pending.pop(0)()
            torch.distributed.barrier()
    if resumes:
        (loader := toy.engine(2, seed=1)).load_checkpoint(folder)
        assert_same_bits(toy.everything(loader), toy.everything(engine))
    return [str(warning.message) for warning in caught if "ds-collage" in str(warning.message)]


@pytest.mark.parametrize(("lacks", "said"), [("folder renames", 1), ("renames", 1), ("chmod", 0)])
def test_a_file_system_that_lacks_an_operation_saves_with_checksums(ranks, command, tmp_path, lacks, said):
    assert list(map(len, ranks(2).run(_saves_and_resumes, tmp_path, lacks))) == [said, 0]
    assert "match their checksums" in command("verify", tmp_path)[1]
    assert sorted(os.listdir(tmp_path)) == ["latest", "tag", "zero_to_fp32.py"]


def test_a_tag_stays_a_link_and_keeps_its_mode(ranks, tmp_path):
    for name in ("linked", "shared/tag", "target"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "linked" / "tag").symlink_to(tmp_path / "target")
    (tmp_path / "shared" / "tag").chmod(0o2770)
    for name in ("linked", "shared"):
        ranks(2).run(_saves_and_resumes, tmp_path / name)
    assert (tmp_path / "linked" / "tag").is_symlink() and (tmp_path / "target" / SHARD).exists()
    assert stat.S_IMODE((tmp_path / "shared" / "tag").stat().st_mode) == 0o2770


def _save_under_a_protected_tag(folder):
    """Root may write anywhere, so this rank takes another user's rights."""
    engine = toy.engine(2)
    engine.save_checkpoint(folder / "open", "tag")  # which imports what a save needs
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            engine.save_checkpoint("run", "tag")
            before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
            for path in [*Path("run/tag").rglob("*"), Path("run/tag")]:
                path.chmod(0o555)
            toy.train(engine, 1)
            with pytest.raises(CheckpointError, match="Permission denied"), pytest.warns(match="write-protected"):
                engine.save_checkpoint("run", "tag")
            assert {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()} == before
        finally:
            os.seteuid(user)


def test_a_write_protected_tag_is_not_replaced(ranks):
    with tempfile.TemporaryDirectory() as folder:  # pytest's own is closed to other users
        os.chmod(folder, 0o777)
        ranks(1).run(_save_under_a_protected_tag, Path(folder))


def _with_deepspeeds_writer(folder, stage, writer):
    multiprocessing.current_process().daemon = False  # or it could not start the decoupled writer's process
    engine = toy.engine(stage, "exact", checkpoint={"writer": writer})
    toy.train(engine, 1)
    saved = toy.everything(engine)
    engine.save_checkpoint(folder)
    toy.train(engine, 1)  # which commits a decoupled save
    engine.destroy()
    (loader := toy.engine(stage, "exact", seed=1)).load_checkpoint(folder)
    assert_same_bits(toy.everything(loader), saved)


@pytest.mark.parametrize(("stage", "decoupled"), [(2, False), (3, False), (0, True), (2, True), (3, True)])
def test_deepspeeds_python_and_decoupled_writers_save_and_resume(ranks, command, tmp_path, stage, decoupled):
    writer = {"type": "python", "decoupled": decoupled, "data_parallel": "replica"}
    ranks(2).run(_with_deepspeeds_writer, tmp_path, stage, writer)
    assert command("verify", tmp_path)[0] == 0


def _late(writer, pending):
    writer.save = lambda state, path: pending.append(lambda: torch.save(state, path))


def test_a_writer_whose_files_arrive_later_saves_and_resumes(ranks, tmp_path):
    (said,), _ = ranks(2).run(_saves_and_resumes, tmp_path, writer=_late)
    assert "asynchronous" in said


def _in_parts(writer, _):
    writer.save = lambda state, path: torch.save(state, f"{path}-{torch.distributed.get_rank()}.2")


def test_a_writer_that_adds_a_suffix_saves(ranks, tmp_path):
    (said,), _ = ranks(2).run(_saves_and_resumes, tmp_path, writer=_in_parts, resumes=False)
    assert "no checksums" in said and (tmp_path / "tag" / f"{SHARD}-1.2").exists()


def _out_of_memory(folder, function, error):
    engine = toy.engine(2)
    engine.save_checkpoint(folder)

    def fail(*_, **__):
        raise error

    with pytest.MonkeyPatch.context() as patch, pytest.raises(CheckpointError) as refusal:
        if engine.global_rank == 1:
            patch.setattr(torch, function, fail)
        getattr(engine, f"{function}_checkpoint")(folder)
    return str(refusal.value)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")], ids=repr)
@pytest.mark.parametrize("function", ["save", "load"])
def test_out_of_memory_is_neither_damage_nor_a_full_disk(ranks, tmp_path, function, error):
    for message in ranks(2).run(_out_of_memory, tmp_path / "run", function, error):
        words = message.replace(str(tmp_path), "").lower()
        assert "out of memory" in words and "damaged" not in words and "disk" not in words

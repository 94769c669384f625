"""Flipped bits and zeroed pages: refused by name on every rank, or of no effect on what is loaded."""

import random
import shutil
from contextlib import contextmanager

import pytest
import torch

from ds_collage import CheckpointError
from ds_collage.checkpoint import checksums
from support import experts, toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline

PAGE = 4096
SHARD = "bf16_zero_pp_rank_1_mp_rank_00_optim_states.pt"


def _engine(kind, seed, width=200):
    """So wide that a weight has checksums of its own."""
    if kind == "pipeline":
        return pipeline(2, 1, "plus")
    if kind == "experts":
        return experts.engine(0, 2, seed)
    return toy.engine(kind, "exact", module=toy.partly_frozen(seed, width=width))


def _step(engine):
    train_pipeline(engine, 1) if engine.pipeline_parallelism else toy.train(engine, 1)


def _save(folder, kind, **sizes):
    _step(engine := _engine(kind, 0, **sizes))
    engine.save_checkpoint(folder, client_state={"noise": torch.arange(40_000.0)})


def _saved_files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _damaged(content, seed):
    generator, content = random.Random(seed), bytearray(content)
    place = generator.randrange(len(content))
    page = slice(place // PAGE * PAGE, place // PAGE * PAGE + PAGE)
    if seed % 2 and any(content[page]):
        content[page] = bytes(len(content[page]))
    else:
        content[place] ^= 1 << generator.randrange(8)
    return content


@contextmanager
def _damage(path, seed, writes=True):
    whole = path.read_bytes() if writes else None
    if writes:
        path.write_bytes(_damaged(whole, seed))
    yield
    if writes:
        path.write_bytes(whole)


def _trials(folder, count):
    """Every kind of file in turn, and the tensors' files twice."""
    kinds = {}
    for path in _saved_files(folder):
        kinds.setdefault("".join(filter(str.isalpha, path.name)), []).append(path)
    turns = [*kinds.values(), *(paths for paths in kinds.values() if paths[0].suffix == ".pt")]
    assert count >= len(kinds)
    return [(seed, random.Random(seed).choice(turns[seed % len(turns)])) for seed in range(count)]


def _state(engine):
    return {**toy.everything(engine), "step": engine.global_steps}


def _load_damaged(folder, kind, trials):
    engine, refused = _engine(kind, 1), []
    noise = engine.load_checkpoint(folder)[1]["noise"]
    saved = _state(engine)
    _step(engine)
    before = _state(engine)
    for seed, path in trials:
        torch.distributed.barrier()
        with _damage(path, seed // 2 + seed % 3, writes=engine.global_rank == 0):
            torch.distributed.barrier()
            try:
                assert_same_bits(engine.load_checkpoint(folder)[1]["noise"], noise)
                assert_same_bits(_state(engine), saved, str(path))
                _step(engine)
                before = _state(engine)
            except CheckpointError as error:
                assert str(path) in str(error)
                assert_same_bits(_state(engine), before, str(path))
                refused.append(seed)
            torch.distributed.barrier()
    return refused


@pytest.mark.parametrize(
    ("saved", "loader", "count"),
    [
        (0, 0, 20),
        (2, 2, 40),
        (3, 3, 35),
        (3, 1, 25),
        ("experts", "experts", 25),
        ("pipeline", "pipeline", 25),
        (1, 3, 30),
    ],
)
def test_damage_is_refused_or_changes_nothing(ranks, command, tmp_path, saved, loader, count):
    ranks(2).run(_save, folder := tmp_path / "saved", saved)
    if saved == 1:
        assert command("reshard", folder, folder := tmp_path / "universal")[0] == 0
    trials = _trials(folder, count)
    first, second = ranks(2).run(_load_damaged, folder, loader, trials)
    assert first == second and len(first) > count / 2
    print(f"{len(first)} of {count} were refused")
    for seed, path in trials:
        with _damage(path, seed // 2 + seed % 3):
            if path != folder / "zero_to_fp32.py":  # which belongs to no one checkpoint
                status, _, error = command("verify", folder)
                assert (status, str(path) in error) == (1, True)
            for name in (
                ("export", "reshard") if saved != 1 and path.suffix != ".py" and ".py." not in path.name else ()
            ):
                status, _, error = command(name, folder, tmp_path / "out")
                assert (status, str(path) in error, (tmp_path / "out").exists()) == (1, True, False)
    assert command("verify", folder)[0] == 0


def _flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def _refusal(folder, stage, mode, **options):
    engine = toy.engine(stage, mode, module=toy.partly_frozen(1, width=200))
    with pytest.raises(CheckpointError) as refusal:
        engine.load_checkpoint(folder, **options)
    return str(refusal.value)


def test_a_stock_engine_refuses_damage_too_and_may_overwrite_our_checkpoint(ranks, command, tmp_path):
    ranks(2).run(_save, tmp_path, 2)
    _flip(tmp_path / "global_step1" / SHARD, 50_000)
    assert all(SHARD in error for error in ranks(2).run(_refusal, tmp_path, 2, "stock"))
    ranks(2).run(_stock_saves_and_loads, tmp_path)
    assert "CRC-32" in command("verify", tmp_path)[1]
    _flip(tmp_path / "global_step1" / SHARD, 2_000)
    assert SHARD in command("verify", tmp_path)[2]
    (tmp_path / "global_step1" / SHARD).unlink()
    assert SHARD in command("verify", tmp_path)[2]


def _stock_saves_and_loads(folder):
    toy.train(engine := toy.engine(2, "stock"), 1)
    engine.save_checkpoint(folder)
    engine.load_checkpoint(folder)


def _save_in_place(folder, tag):
    toy.train(engine := toy.engine(2, module=toy.partly_frozen(0, width=200)), 1)
    for _ in range(2):
        engine.save_checkpoint(folder, tag)
        toy.train(engine, 1)
    engine.load_checkpoint(folder)
    assert engine.global_steps == 2


def test_a_tag_that_is_a_path_has_checksums_too(ranks, tmp_path):
    ranks(2).run(_save_in_place, tmp_path, "epoch/1")
    _flip(tmp_path / "epoch" / "1" / SHARD, 50_000)
    assert all(SHARD in error for error in ranks(2).run(_refusal, tmp_path, 2, "plus"))


def _load(folder, **options):
    engine = _engine(2, 1)
    engine.load_checkpoint(folder, **options)
    return toy.visible(engine)


def _load_unchecked(folder):
    with pytest.warns(UserWarning, match="unchecked"):
        return _load(folder)


def test_a_tools_own_files_and_pruning_are_no_damage(ranks, command, tmp_path):
    ranks(2).run(_save, tmp_path / "saved", 2)
    folder, (saved,) = tmp_path / "saved" / "global_step1", ranks(1).run(_load, tmp_path / "saved")
    for name in ("scheduler.pt", "rng_state_0.pth", "notes.txt"):
        (folder / name).write_text("not ours")
    (folder / "zero_to_fp32.py").unlink()
    assert command("verify", folder)[0] == command("export", folder, tmp_path / "out")[0] == 0
    assert_same_bits(ranks(1).run(_load, folder.parent)[0], saved)

    shutil.copytree(folder.parent, tmp_path / "bare", ignore=shutil.ignore_patterns(checksums.FOLDER))
    assert_same_bits(ranks(1).run(_load_unchecked, tmp_path / "bare")[0], saved)
    for path in folder.glob("*optim_states.pt"):
        path.unlink()
    assert_same_bits(ranks(1).run(_load, folder.parent, load_module_only=True)[0], saved)
    assert command("verify", folder)[2].count("optim_states.pt") == 2


def _bytes_checked(folder, stage):
    engine, checked, of_block = _engine(stage, 1, width=2500), [], checksums.of_block
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checksums, "of_block", lambda data: checked.append(len(data)) or of_block(data))
        engine.load_checkpoint(folder)
    frozen = engine.optimizer.storage_of(engine.module.layers[0].weight).nbytes
    return sum(checked) / (frozen + sum(10 * shard.size for shard in engine.optimizer.shards))


def test_a_rank_reads_little_more_than_its_own_part(ranks, tmp_path):
    ranks(1).run(_save, tmp_path, 2, width=2500)
    for stage in (2, 3):
        assert all(1 <= share < 1.4 for share in ranks(2).run(_bytes_checked, tmp_path, stage))

"""Saving and loading through the engine: the same run, other modes, stock AdamW, and old checkpoints."""

import itertools
import warnings
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support import toy
from support.oracle import assert_same_bits, movement_error
from support.ranks import Ranks

SCHEDULED = {"scheduler": {"type": "WarmupLR", "params": {"warmup_num_steps": 20}}, "gradient_clipping": 0.5}
FIXTURES = Path(__file__).parents[1] / "fixtures"
MOMENTS = ("exp_avg", "exp_avg_sq")


def _save_halfway(folder, stage, zero):
    engine = toy.engine(stage, zero=zero, **SCHEDULED)
    toy.train(engine, 5)
    engine.save_checkpoint(folder, client_state={"epoch": 3})
    toy.train(engine, 5)
    return toy.everything(engine)


def _resume(folder, stage, zero):
    engine = toy.engine(stage, module=toy.model(seed=1), zero=zero, **SCHEDULED)
    assert engine.load_checkpoint(folder)[1]["epoch"] == 3
    toy.train(engine, 5)
    assert {state["exp_avg"].dtype for state in engine.basic_optimizer.state.values()} == {torch.bfloat16}
    return toy.everything(engine)


@pytest.fixture(scope="module")
def new_processes(rank_device):
    pool = Ranks(2, second_device=rank_device == "sim")
    yield pool
    pool.kill()


@pytest.mark.parametrize(
    ("stage", "zero"),
    [(0, {}), (1, {}), (2, {}), (3, {"sub_group_size": 100}), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD)],
)
def test_a_run_resumed_in_new_processes_equals_an_unbroken_one(ranks, new_processes, tmp_path, stage, zero):
    unbroken = ranks(2).run(_save_halfway, tmp_path, stage, zero)
    for resumed in new_processes.run(_resume, tmp_path, stage, zero):
        assert_same_bits(resumed, unbroken[0])


def _convert(folder, stage, saved_mode, mode):
    saver = toy.engine(stage, saved_mode, **SCHEDULED)
    toy.train(saver, 5)
    saver.save_checkpoint(folder)
    loader = toy.engine(stage, mode, module=toy.model(seed=1), **SCHEDULED)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loader.load_checkpoint(folder)
    start = toy.weights(saver)
    assert loader.get_lr() == saver.get_lr()
    torch.testing.assert_close(toy.weights(loader), start, rtol=2**-16 if saved_mode == "stock" else 0, atol=0)
    loaded, saved = toy.everything(loader, MOMENTS), toy.everything(saver, MOMENTS)
    for key in MOMENTS:
        torch.testing.assert_close(loaded[key], saved[key], rtol=2**-8, atol=0)
    toy.train(saver, 5), toy.train(loader, 5)
    assert {int(step) for step in toy.steps(loader)} == {10}
    assert movement_error(toy.weights(loader), toy.weights(saver), start) < 0.05
    return [str(found.message) for found in caught if "lost precision" in str(found.message)]


@pytest.mark.parametrize("stage", [1, 2, 3])
@pytest.mark.parametrize(
    ("saved_mode", "mode", "lost"),
    [
        ("light", "plus", None),
        ("plus", "light", "in: exp_avg_sq."),
        ("stock", "plus", "in: exp_avg, exp_avg_sq, weight."),
        ("stock", "light", "in: exp_avg, exp_avg_sq, weight."),
        ("plus", "stock", None),
    ],
)
def test_modes_and_stock_adamw_switch_in_mid_run_and_a_loss_is_announced(
    ranks, tmp_path, stage, saved_mode, mode, lost
):
    for announced in ranks(2).run(_convert, tmp_path, stage, saved_mode, mode):
        assert [lost in message for message in announced] == ([True] if lost else [])


def _without_optimizer_states(folder, stage):
    saver, loader = toy.engine(stage), toy.engine(stage, module=toy.model(seed=1))
    toy.train(saver, 3)
    saver.save_checkpoint(folder)
    loader.load_checkpoint(folder, load_optimizer_states=False)
    assert_same_bits(toy.weights(loader), toy.weights(saver))
    assert toy.steps(loader) == {0}
    assert not any(moment.any() for moment in toy.everything(loader)["exp_avg"].values())


@pytest.mark.parametrize("stage", [2, 3])
def test_without_optimizer_states_the_weights_still_keep_delta(ranks, tmp_path, stage):
    ranks(2).run(_without_optimizer_states, tmp_path, stage)


def _same_tag_twice(folder):
    engine = toy.engine(2)
    engine.save_checkpoint(folder, "last")
    (folder / "last" / "notes.txt").write_text("mine")
    toy.train(engine, 2)
    engine.save_checkpoint(folder, "last")
    loader = toy.engine(2)
    loader.load_checkpoint(folder)
    assert_same_bits(toy.everything(loader), toy.everything(engine))


def test_saving_under_the_same_tag_replaces_the_checkpoint_and_keeps_the_users_files(ranks, tmp_path):
    ranks(2).run(_same_tag_twice, tmp_path)
    assert (tmp_path / "last" / "notes.txt").read_text() == "mine"
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["last", "latest", "zero_to_fp32.py"]


def _without_a_shared_file_system(folder):
    """Each rank is the first of its node, and the same relative path leads each to another place."""
    engine, loader = toy.engine(3), toy.engine(3, module=toy.model(seed=1))
    toy.train(engine, 2)
    (own := folder / f"node{engine.global_rank}").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(own)
        engine.local_rank = 0
        engine.save_checkpoint("saved")
        loader.load_checkpoint("saved")
    assert_same_bits(toy.everything(loader), toy.everything(engine))
    return sorted(entry.name for entry in (own / "saved").iterdir())


def test_nodes_without_a_shared_file_system_each_finish_their_own_part(ranks, tmp_path):
    assert ranks(2).run(_without_a_shared_file_system, tmp_path) == [["global_step2", "latest", "zero_to_fp32.py"]] * 2


def _saved_size(folder, stage, mode):
    engine = toy.engine(stage, mode, module=toy.model(width=256, depth=20))
    toy.train(engine, 1)
    engine.save_checkpoint(folder)
    count = sum(weight.numel() for weight in toy.weights(engine).values())
    return sum(path.stat().st_size for path in folder.rglob("*.pt")) / count


@pytest.mark.parametrize(
    ("stage", "mode", "size"),
    [(2, "stock", 14), (2, "plus", 12), (2, "light", 10), (3, "stock", 12), (3, "plus", 10), (3, "light", 8)],
)
def test_checkpoint_bytes_per_parameter(ranks, tmp_path, stage, mode, size):
    assert ranks(2).run(_saved_size, tmp_path, stage, mode)[0] == pytest.approx(size, rel=0.02)


def _kind_of(name):
    kind = name.partition("-")[0]
    if kind.startswith("muon"):
        return {"optimizer": toy.MUON | {"params": {"mode": kind.removeprefix("muon_")}}}
    return toy.KINDS.get(kind, {})


def _save_kind(folder, kind, stage):
    engine = toy.engine(stage, **toy.KINDS[kind])
    toy.train(engine, 5)
    engine.save_checkpoint(folder)
    saved = toy.everything(engine)
    toy.train(engine, 4)
    return saved, toy.everything(engine)


def _load_kind(folder, kind, stage):
    engine = toy.engine(stage, seed=1, **toy.KINDS[kind])
    engine.load_checkpoint(folder)
    loaded = toy.everything(engine)
    toy.train(engine, 4)
    return loaded, toy.everything(engine)


@pytest.mark.parametrize(("kind", "stage"), [*zip(toy.KINDS, itertools.cycle([2, 3, 0, 1])), ("exact", 3), ("fp16", 0)])
def test_every_kind_of_state_resumes_reshards_and_exports(ranks, new_processes, command, tmp_path, kind, stage):
    saved, later = ranks(2).run(_save_kind, tmp_path / "saved", kind, stage)[0]
    assert_same_bits(new_processes.run(_load_kind, tmp_path / "saved", kind, stage)[0][1], later)
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    assert_same_bits(ranks(1).run(_load_kind, tmp_path / "universal", kind, (stage + 1) % 4)[0][0], saved)
    for dtype, expected in [("fp32", saved["weights"]), ("fp16" if kind == "fp16" else "bf16", saved["visible"])]:
        assert command("export", tmp_path / "saved", tmp_path / dtype, "--dtype", dtype)[0] == 0
        exported = load_file(tmp_path / dtype / "model.safetensors")
        assert_same_bits({name: exported[name] for name in expected}, expected)


def _open_fixture(folder, stage):
    engine = toy.engine(stage, seed=1, width=5, **_kind_of(folder.name))
    engine.load_checkpoint(folder)
    found = toy.everything(engine)
    if folder.name.startswith("muon"):  # these were read through a sum over the ranks, which turns -0 into 0
        found["exp_avg"] = {name: value + 0.0 for name, value in found["exp_avg"].items()}
    return found


@pytest.mark.parametrize(
    "folder",
    sorted(filter(Path.is_dir, FIXTURES.glob("format-*/*"))),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_checkpoints_of_every_released_format_open_whole(ranks, command, folder):
    """Never change or remove a fixture. A new format gets a new folder."""
    expected = torch.load(folder.parent / "expected.pt", weights_only=True)
    stage = 1 if folder.name.endswith("universal") else int(folder.name[-1])
    assert_same_bits(ranks(2).run(_open_fixture, folder, stage)[0], expected[folder.name])
    assert_same_bits(ranks(1).run(_open_fixture, folder, (stage + 1) % 4)[0], expected[folder.name])
    assert command("verify", folder)[0] == 0

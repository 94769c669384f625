"""The version has one source, and checkpoints record it."""

import importlib.metadata
import re

import pytest
import torch

import ds_collage
from support import processes, toy


def test_the_metadata_the_command_and_the_changelog_agree(command, capsys):
    with pytest.raises(SystemExit):
        command("--version")
    assert capsys.readouterr().out == f"ds-collage {ds_collage.__version__}\n"
    assert importlib.metadata.version("ds-collage") == ds_collage.__version__
    assert re.search(r"(?m)^## (\S+)", (processes.ROOT / "CHANGELOG.md").read_text())[1] == ds_collage.__version__


def _save(folder, stage):
    engine = toy.engine(stage)
    toy.train(engine, 1)
    engine.save_checkpoint(folder, "tag")


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_an_engines_checkpoint_and_its_resharded_copy_have_it(ranks, command, tmp_path, stage):
    ranks(1).run(_save, tmp_path / "run", stage)
    pattern, key = ("*optim_states.pt", "optimizer_state_dict") if stage else ("*model_states.pt", "optimizer")
    (shard,) = (tmp_path / "run" / "tag").glob(pattern)
    assert torch.load(shard, weights_only=False)[key]["collage_version"] == ds_collage.__version__
    assert command("reshard", tmp_path / "run", tmp_path / "any")[0] == 0
    assert torch.load(tmp_path / "any/tag/zero/optimizer_state.pt")["collage_version"] == ds_collage.__version__


def test_a_state_dict_has_it_without_a_key_that_older_checkpoints_would_lack(tmp_path):
    optimizer = ds_collage.CollageAdamW([torch.ones(3, dtype=torch.bfloat16)])
    torch.save(optimizer.state_dict(), tmp_path / "optimizer.pt")
    loaded = torch.load(tmp_path / "optimizer.pt", weights_only=True)
    assert set(loaded) == {"state", "param_groups", "collage_format"}
    assert loaded._metadata["collage_version"] == ds_collage.__version__

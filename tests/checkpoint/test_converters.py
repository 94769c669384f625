"""DeepSpeed's own converters on our checkpoints."""

import json
import sys
from types import SimpleNamespace

import pytest
import torch
from deepspeed.checkpoint import ds_to_universal
from deepspeed.utils import zero_to_fp32
from safetensors.torch import load_file

from ds_collage import CheckpointError
from support import processes, toy
from support.oracle import assert_same_bits


class Settings:
    """What only a trusting reader opens."""


def _save(folder, stage, mode="exact"):
    toy.train(engine := toy.engine(stage, mode, module=toy.partly_frozen(0)), 3)
    engine.save_checkpoint(folder, client_state={"settings": Settings()} if stage == 1 else {})
    exact = {name: tensor.float() for name, tensor in toy.visible(engine).items()} | toy.weights(engine)
    return exact | {"head.weight": exact["embedding.weight"]}


@pytest.mark.parametrize(("stage", "mode"), [(0, "exact"), (1, "plus"), (2, "light"), (3, "exact")])
def test_the_three_functions_give_weight_plus_delta(ranks, tmp_path, stage, mode):
    folder = str(tmp_path / "saved")
    expected = ranks(2).run(_save, folder, stage, mode)[0]
    assert_same_bits(dict(zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(folder)), expected)
    lazy = zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(folder, "global_step3", True, lazy_mode=True)
    trained = {name: expected[name] for name in expected if name != "layers.0.weight"}
    assert_same_bits({name: tensor.contiguous() for name, tensor in lazy.items()}, trained)
    module = zero_to_fp32.load_state_dict_from_zero_checkpoint(toy.model(1, torch.float32), folder)
    assert_same_bits(dict(module.state_dict()), expected)
    zero_to_fp32.convert_zero_checkpoint_to_fp32_state_dict(folder, str(tmp_path / "out"))
    assert_same_bits(dict(torch.load(tmp_path / "out" / "pytorch_model.bin")), expected)

    shard = max((tmp_path / "saved").rglob("*.pt"))
    shard.write_bytes(shard.read_bytes()[:-1] + b"!")
    with pytest.raises(CheckpointError, match=shard.name):
        zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(folder)


@pytest.mark.parametrize("stage", [2, 3])
def test_lightnings_converter_gives_weight_plus_delta(ranks, tmp_path, stage):
    from pytorch_lightning.utilities.deepspeed import convert_zero_checkpoint_to_fp32_state_dict

    expected = ranks(2).run(_save, tmp_path / "saved", stage)[0]
    convert_zero_checkpoint_to_fp32_state_dict(tmp_path / "saved", tmp_path / "model.pt")
    assert_same_bits(dict(torch.load(tmp_path / "model.pt", weights_only=False)["state_dict"]), expected)


def test_the_scripts_convert_or_say_what_to_run(ranks, tmp_path):
    expected = ranks(2).run(_save, folder := tmp_path / "saved", 3)[0]
    script, out = (sys.executable, "zero_to_fp32.py", "."), tmp_path / "the weights"
    flags = "--safe_serialization", "--max_shard_size", "1KB"
    converting = processes.start(*script, out, *flags, cwd=folder / "global_step3", DS_COLLAGE_AUTOLOAD=0)
    places = "--input_folder", folder / "global_step3", "--output_folder", tmp_path / "universal"
    universal = processes.start(sys.executable, "-m", "deepspeed.checkpoint.ds_to_universal", *places)
    processes.finish(converting)
    index = json.loads((out / "model.safetensors.index.json").read_text())["weight_map"]
    assert_same_bits({name: load_file(out / file)[name] for name, file in index.items()}, expected)
    assert "ds-collage reshard" in processes.finish(universal, succeeds=False)
    with pytest.raises(CheckpointError, match="ds-collage reshard"):
        ds_to_universal.main(SimpleNamespace(input_folder=folder / "global_step3"))
    assert not (tmp_path / "universal").exists()
    without_packages = processes.run(sys.executable, "-IS", *script[1:], out, cwd=folder, succeeds=False)
    assert "Install it with pip" in without_packages and "Traceback" not in without_packages

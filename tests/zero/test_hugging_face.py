"""The Trainer, Accelerate and PEFT, where only the optimizer's type is changed."""

import pytest
import torch
from accelerate import Accelerator, DeepSpeedPlugin
from accelerate.utils import DummyOptim
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from ds_collage import CollageAdamW
from support import toy
from support.oracle import assert_same_bits
from support.trainer import forget_earlier_cases, run_trainer


@pytest.mark.parametrize(
    ("stage", "optimizer", "options"),
    [
        (2, "config", {}),
        (3, "config", {}),
        (2, "object", {"zero": toy.CPU_OFFLOAD}),
        (2, "object", {"lora": True}),
        (3, "config", {"lora": True}),
    ],
)
def test_the_trainer_matches_its_own_adamw_resumes_and_saves(ranks, command, tmp_path, stage, optimizer, options):
    ours = ranks(2).run(run_trainer, tmp_path / "ours", stage, optimizer, **options)[0]
    stock = ranks(2).run(run_trainer, tmp_path / "stock", stage, f"stock {optimizer}", lora="lora" in options)[0]
    assert (ours["optimizer"], ours["copies"], stock["optimizer"]) == ("CollageAdamW", [], "AdamW")
    assert ours["rates"] == stock["rates"]
    assert ours["losses"] == pytest.approx(stock["losses"], rel=5e-3)
    assert ours["losses"][-1] < ours["losses"][0]

    halfway = str(tmp_path / "ours" / "checkpoint-4")
    resumed = ranks(2).run(run_trainer, tmp_path / "resumed", stage, optimizer, resume=halfway, **options)[0]
    assert_same_bits(resumed["weights"], ours["weights"])

    if "lora" in options:
        assert any("lora_B" in name for name in load_file(tmp_path / "ours" / "final" / "adapter_model.safetensors"))
        return
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "ours" / "final", dtype=torch.float32)
    torch.testing.assert_close(dict(saved.named_parameters()), ours["weights"], rtol=2**-8, atol=0)
    assert command("export", tmp_path / "ours" / "checkpoint-8", tmp_path / "exported")[0] == 0
    assert_same_bits(
        dict(AutoModelForCausalLM.from_pretrained(tmp_path / "exported").named_parameters()), ours["weights"]
    )


def _accelerate(from_config, stage, zero):
    forget_earlier_cases()
    config, module = toy.config(stage, zero=zero, block=True), toy.model()
    if from_config:
        optimizer = DummyOptim(toy.two_groups(module))
    else:
        del config["optimizer"]
        optimizer = CollageAdamW(toy.two_groups(module), **toy.ADAMW)
    accelerator = Accelerator(deepspeed_plugin=DeepSpeedPlugin(hf_ds_config=config, zero3_init_flag=False))
    engine, prepared = accelerator.prepare(module, optimizer)
    assert isinstance(engine.basic_optimizer, CollageAdamW)
    assert from_config or engine.basic_optimizer is optimizer
    for _ in range(4):
        accelerator.backward(engine(toy.batch(engine)))
        prepared.step()
    forget_earlier_cases()
    plain = toy.engine(stage)
    toy.train(plain, 4)
    assert_same_bits(toy.everything(engine), toy.everything(plain))


@pytest.mark.parametrize(
    ("from_config", "stage", "zero"), [(True, 2, {}), (False, 2, toy.CPU_OFFLOAD), (False, 3, toy.CPU_OFFLOAD)]
)
def test_accelerate_keeps_our_optimizer_and_changes_no_bit(ranks, from_config, stage, zero):
    ranks(2).run(_accelerate, from_config, stage, zero)

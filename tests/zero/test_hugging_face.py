"""The Trainer, Accelerate and PEFT, where only the optimizer's type is changed."""

import os

import pytest
import torch
from accelerate import Accelerator, DeepSpeedPlugin
from accelerate.state import AcceleratorState
from accelerate.utils import DummyOptim
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, Trainer, TrainingArguments
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from ds_collage import CollageAdamW
from ds_collage.training import models
from support import toy
from support.oracle import assert_same_bits

AUTO = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"), "auto")
AUTO_PARAMS = dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto")


def _forget_earlier_cases():
    AcceleratorState._reset_state(reset_partial_state=True)
    unset_hf_deepspeed_config()
    for name in [name for name in os.environ if name.startswith("ACCELERATE_")]:
        del os.environ[name]


def _trainer(folder, stage, optimizer, lora=False, zero=None):
    _forget_earlier_cases()
    config = {**AUTO, "gradient_clipping": "auto", "bf16": {"enabled": "auto"}}
    config["zero_optimization"] = {
        "stage": stage,
        "reduce_bucket_size": "auto",
        "stage3_gather_16bit_weights_on_model_save": True,
        **(zero or {}),
    }
    if optimizer == "config":
        config["optimizer"] = {"type": "CollageAdamW", "params": dict(AUTO_PARAMS)}
    if optimizer == "stock config":
        config["optimizer"] = {"type": "AdamW", "params": {**AUTO_PARAMS, "torch_adam": True}}
    arguments = TrainingArguments(
        str(folder),
        deepspeed=config,
        use_cpu=not torch.cuda.is_available(),
        bf16=True,
        max_steps=8,
        save_steps=4,
        logging_steps=1,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        gradient_checkpointing=True,
        learning_rate=2e-3,
        lr_scheduler_type="cosine",
        warmup_steps=2,
        report_to=[],
        disable_tqdm=True,
    )
    torch.manual_seed(0)
    model = models.find("llama-tiny").build()
    if lora:
        model = get_peft_model(model, LoraConfig(r=4, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM"))
    rows = torch.arange(128)[:, None] * 3 + torch.arange(16)
    data = [{"input_ids": row % 40, "labels": row % 40} for row in rows]
    made = {"optimizer_cls_and_kwargs": (CollageAdamW, {"lr": 2e-3})} if optimizer == "object" else {}
    return Trainer(model, arguments, train_dataset=data, **made)


def _run_trainer(folder, *args, resume=None, **options):
    trainer = _trainer(folder, *args, **options)
    trainer.train(resume_from_checkpoint=resume)
    trainer.save_model(str(folder / "final"))
    engine, log = trainer.model_wrapped, [entry for entry in trainer.state.log_history if "loss" in entry]
    result = {
        "optimizer": type(engine.basic_optimizer).__name__,
        "copies": engine.optimizer.copied_shards() if isinstance(engine.basic_optimizer, CollageAdamW) else None,
        "losses": [entry["loss"] for entry in log],
        "rates": [entry["learning_rate"] for entry in log],
        "weights": toy.weights(engine),
    }
    _forget_earlier_cases()
    return result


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
    ours = ranks(2).run(_run_trainer, tmp_path / "ours", stage, optimizer, **options)[0]
    stock = ranks(2).run(_run_trainer, tmp_path / "stock", stage, f"stock {optimizer}", lora="lora" in options)[0]
    assert (ours["optimizer"], ours["copies"], stock["optimizer"]) == ("CollageAdamW", [], "AdamW")
    assert ours["rates"] == stock["rates"]
    assert ours["losses"] == pytest.approx(stock["losses"], rel=5e-3)
    assert ours["losses"][-1] < ours["losses"][0]

    halfway = str(tmp_path / "ours" / "checkpoint-4")
    resumed = ranks(2).run(_run_trainer, tmp_path / "resumed", stage, optimizer, resume=halfway, **options)[0]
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
    _forget_earlier_cases()
    config, module = toy.config(stage, zero=zero), toy.model()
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
    _forget_earlier_cases()
    plain = toy.engine(stage)
    toy.train(plain, 4)
    assert_same_bits(toy.everything(engine), toy.everything(plain))


@pytest.mark.parametrize(
    ("from_config", "stage", "zero"), [(True, 2, {}), (False, 2, toy.CPU_OFFLOAD), (False, 3, toy.CPU_OFFLOAD)]
)
def test_accelerate_keeps_our_optimizer_and_changes_no_bit(ranks, from_config, stage, zero):
    ranks(2).run(_accelerate, from_config, stage, zero)

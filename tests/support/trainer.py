"""A short run of the Hugging Face Trainer, on a rank."""

import os

import torch
from accelerate.state import AcceleratorState
from deepspeed.accelerator import get_accelerator
from transformers import Trainer, TrainingArguments
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from ds_collage import CollageAdamW
from ds_collage.training import models
from support import toy
from support.second_device import take_it_for_a_gpu

AUTO = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"), "auto")
AUTO_PARAMS = dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto")


def forget_earlier_cases():
    AcceleratorState._reset_state(reset_partial_state=True)
    unset_hf_deepspeed_config()
    for name in [name for name in os.environ if name.startswith("ACCELERATE_")]:
        del os.environ[name]


def _trainer(folder, stage, optimizer, lora=False, zero=None, batch_size=2, collage=None):
    forget_earlier_cases()
    take_it_for_a_gpu()
    config = {**AUTO, "gradient_clipping": "auto", "bf16": {"enabled": "auto"}}
    config["zero_optimization"] = {
        "stage": stage,
        "reduce_bucket_size": "auto",
        "stage3_gather_16bit_weights_on_model_save": True,
        **(zero or {}),
    }
    if optimizer == "config":
        config["optimizer"] = {"type": "CollageAdamW", "params": dict(AUTO_PARAMS)}
    if optimizer == "key":
        config["collage"] = collage or {}
    if optimizer == "stock config":
        config["optimizer"] = {"type": "AdamW", "params": {**AUTO_PARAMS, "torch_adam": True}}
    arguments = TrainingArguments(
        str(folder),
        deepspeed=config,
        use_cpu=get_accelerator().device_name() == "cpu",
        dataloader_pin_memory=torch.cuda.is_available(),
        bf16=True,
        max_steps=8,
        save_steps=4,
        logging_steps=1,
        per_device_train_batch_size=batch_size,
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
        from peft import LoraConfig, get_peft_model  # which the oldest environment lacks

        model = get_peft_model(model, LoraConfig(r=4, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM"))
    rows = torch.arange(128)[:, None] * 3 + torch.arange(16)
    data = [{"input_ids": row % 40, "labels": row % 40} for row in rows]
    made = {"optimizer_cls_and_kwargs": (CollageAdamW, {"lr": 2e-3})} if optimizer == "object" else {}
    return Trainer(model, arguments, train_dataset=data, **made)


def run_trainer(folder, *args, resume=None, **options):
    trainer = _trainer(folder, *args, **options)
    trainer.train(resume_from_checkpoint=resume)
    trainer.save_model(str(folder / "final"))
    engine, log = trainer.model_wrapped, [entry for entry in trainer.state.log_history if "loss" in entry]
    result = {
        "optimizer": type(engine.basic_optimizer).__name__,
        "copies": engine.optimizer.copied_shards() if isinstance(engine.basic_optimizer, CollageAdamW) else None,
        "log": log,
        "losses": [entry["loss"] for entry in log],
        "rates": [entry["learning_rate"] for entry in log],
        "weights": toy.weights(engine),
    }
    forget_earlier_cases()
    return result

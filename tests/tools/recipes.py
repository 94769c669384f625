"""Data for a tiny model, and each framework's command line: the manual's, with later flags that override it."""

import json

from support import manual

STEPS, RATE, DECAY = 8, 2e-3, 0.1
AUTO = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"), "auto")
STOCK = {**AUTO, "gradient_clipping": "auto", "bf16": {"enabled": "auto"}, "zero_optimization": {"stage": 2}}
TRAINER_FLAGS = {
    "bf16": "true",
    "use_cpu": "true",
    "max_steps": STEPS,
    "save_steps": STEPS // 2,
    "logging_steps": 1,
    "per_device_train_batch_size": 2,
    "gradient_accumulation_steps": 1,
    "learning_rate": RATE,
    "weight_decay": DECAY,
    "report_to": "none",
}


def write_data(folder, repeats=1):
    rows = [(f"What is {n} + {n}? ", f"It is {2 * n}." * repeats, f"No idea, maybe {n}?" * repeats) for n in range(32)]
    forms = {
        "sft": [
            {"messages": [{"role": "user", "content": q}, {"role": "assistant", "content": a}]} for q, a, _ in rows
        ],
        "dpo": [{"prompt": q, "chosen": a, "rejected": b} for q, a, b in rows],
    }
    for name, records in forms.items():
        (folder / name).mkdir(parents=True)
        (folder / name / "train.jsonl").write_text("\n".join(map(json.dumps, records)))
    pairs = {"prompt": "prompt", "query": None, "response": None, "chosen": "chosen", "rejected": "rejected"}
    info = {
        "sft": {"file_name": "dpo/train.jsonl", "columns": {"prompt": "prompt", "query": None, "response": "chosen"}},
        "dpo": {"file_name": "dpo/train.jsonl", "ranking": True, "columns": pairs},
    }
    (folder / "dataset_info.json").write_text(json.dumps(info))


def _flags(**values):
    return [word for key, value in (TRAINER_FLAGS | values).items() if value for word in (f"--{key}", value)]


def trl(task, inputs, **run):
    documented = manual.command("frameworks.md" if "deepspeed" in run else "without-deepspeed.md", "trl")[2:]
    flags = _flags(model_name_or_path=inputs / "model", dataset_name=inputs / "data" / task, **run)
    return ["trl", task, *documented, *flags]


def llamafactory(task, inputs, **run):
    stage, lora = task.removesuffix("-lora+"), task.endswith("lora+")
    method = {"finetuning_type": "lora", "loraplus_lr_ratio": 16} if lora else {"finetuning_type": "full"}
    data = {"dataset_dir": inputs / "data", "dataset": stage, "template": "default", "stage": stage}
    flags = _flags(model_name_or_path=inputs / "model", do_train="true", **data, **method, **run)
    documented = manual.command("frameworks.md", "llamafactory-cli")
    return [*(documented if "deepspeed" in run else documented[:2]), *flags]


def swift(task, inputs, **run):
    model = {"model": inputs / "model", "model_type": "llama", "template": "default"}
    data = {"dataset": inputs / "data" / task / "train.jsonl", "add_version": "false", "dataloader_num_workers": "0"}
    return [*manual.command("frameworks.md", "swift"), *_flags(**model, **data, **run)]

"""A tiny model, its data, and each tool's command line for them."""

import json

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM

STEPS, RATE, DECAY = 8, 2e-3, 0.1
TEMPLATE = (
    "{% for m in messages %}{{ m.role }}: {{ m.content }}</s>{% endfor %}{{ 'assistant: ' if add_generation_prompt }}"
)
AUTO = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"), "auto")
STOCK = {**AUTO, "gradient_clipping": "auto", "bf16": {"enabled": "auto"}, "zero_optimization": {"stage": 2}}
TRAINER_FLAGS = {
    "bf16": "true",
    "use_cpu": str(not torch.cuda.is_available()).lower(),
    "max_steps": STEPS,
    "save_steps": STEPS // 2,
    "logging_steps": 1,
    "per_device_train_batch_size": 2,
    "gradient_accumulation_steps": 1,
    "learning_rate": RATE,
    "weight_decay": DECAY,
    "report_to": "none",
}


def write_model(folder, **changes):
    letters = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(letters)}, []))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    tokenizer.add_special_tokens(letters[:2])
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 4}
    config = LlamaConfig(bos_token_id=0, eos_token_id=1, **(sizes | {"vocab_size": len(letters)} | changes))
    LlamaForCausalLM(config).bfloat16().save_pretrained(folder)
    tokenizer.save(str(folder / "tokenizer.json"))
    settings = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "</s>", "chat_template": TEMPLATE}
    (folder / "tokenizer_config.json").write_text(
        json.dumps({"tokenizer_class": "PreTrainedTokenizerFast", **settings})
    )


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
    return ["trl", task, *_flags(model_name_or_path=inputs / "model", dataset_name=inputs / "data" / task, **run)]


def llamafactory(task, inputs, **run):
    stage, lora = task.removesuffix("-lora+"), task.endswith("lora+")
    method = {"finetuning_type": "lora", "loraplus_lr_ratio": 16} if lora else {"finetuning_type": "full"}
    data = {"dataset_dir": inputs / "data", "dataset": stage, "template": "default", "stage": stage}
    flags = _flags(model_name_or_path=inputs / "model", do_train="true", **data, **method, **run)
    return ["llamafactory-cli", "train", *flags]


def swift(task, inputs, **run):
    model = {"model": inputs / "model", "model_type": "llama", "template": "default", "tuner_type": "full"}
    data = {"dataset": inputs / "data" / task / "train.jsonl", "add_version": "false", "dataloader_num_workers": "0"}
    return ["swift", task, *_flags(torch_dtype="bfloat16", **model, **data, **run)]

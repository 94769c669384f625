"""Exports of transformers models: PEFT runs, what goes with the weights, and never a folder of random ones."""

import json
import shutil

import deepspeed
import peft
import pytest
import torch
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig, PreTrainedTokenizerFast

from ds_collage.checkpoint import checksums, metadata
from ds_collage.training import models
from support import toy

TOKENS = torch.arange(32).view(2, 16) * 3 % 40
ADAPTERS = {
    "lora": lambda: peft.LoraConfig(r=4, lora_alpha=12, target_modules=["q_proj", "down_proj"], task_type="CAUSAL_LM"),
    "tied": lambda: peft.LoraConfig(r=2, target_modules=["v_proj", "embed_tokens"], modules_to_save=["norm"]),
    "dora": lambda: peft.LoraConfig(r=4, use_dora=True, use_rslora=True, target_modules="all-linear"),
    "prompt": lambda: peft.PromptTuningConfig(num_virtual_tokens=3, task_type="CAUSAL_LM"),
}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("base"), models.find("llama-tiny").config
    config.tie_word_embeddings = True
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    GenerationConfig(max_new_tokens=77).save_pretrained(folder)
    words = Tokenizer(WordLevel({"?": 0, "word": 1}, unk_token="?"))
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    return folder


def _train(base, folder, stage, adapter, without_frozen):
    torch.manual_seed(0)  # for the adapter's first weights
    model = AutoModelForCausalLM.from_pretrained(base)
    if adapter:
        model = peft.get_peft_model(model, ADAPTERS[adapter]())
    else:
        model.model.norm.weight.requires_grad_(False)
    trained = [param for param in model.parameters() if param.requires_grad]
    config = toy.config(stage, "exact", params={"lr": 1e-2})
    engine = deepspeed.initialize(model=model, model_parameters=trained, config=config)[0]
    tokens, logits = TOKENS.to(engine.device), []
    for _ in range(5):
        output = engine(input_ids=tokens, labels=tokens)
        logits.append(output.logits.detach().float().cpu())
        if len(logits) < 5:
            engine.backward(output.loss)
            engine.step()
    engine.save_checkpoint(folder, exclude_frozen_parameters=without_frozen)
    return logits[0], logits[-1]


def assert_gives(model, logits):
    """To bf16's rounding, which is far less than training has moved them."""
    untrained, trained = logits
    with torch.no_grad():
        error = (model(input_ids=TOKENS).logits - trained).norm() / trained.norm()
    assert error < 2**-6 and (untrained - trained).norm() / trained.norm() > 10 * error


@pytest.mark.parametrize(
    ("adapter", "stage", "without_frozen"),
    [("lora", 2, True), ("lora", 3, False), ("tied", 3, True), ("dora", 1, False)],
)
def test_a_peft_run_exports_merged_or_as_an_adapter(ranks, command, base, tmp_path, adapter, stage, without_frozen):
    logits = ranks(2).run(_train, base, tmp_path / "saved", stage, adapter, without_frozen)[0]
    assert command("export", tmp_path / "saved", tmp_path / "merged")[0] == 0
    merged, report = AutoModelForCausalLM.from_pretrained(tmp_path / "merged", output_loading_info=True)
    assert not any(report.values())
    assert_gives(merged, logits)
    assert merged.generation_config.max_new_tokens == 77
    assert command("export", tmp_path / "saved", tmp_path / "adapter", "--adapter")[0] == 0
    assert_gives(
        peft.PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), tmp_path / "adapter"), logits
    )
    for name in ("merged", "adapter"):
        assert AutoTokenizer.from_pretrained(tmp_path / name).convert_tokens_to_ids("word") == 1
        (ordinary := tmp_path / "ordinary").touch()
        assert {file.stat().st_mode for file in (tmp_path / name).iterdir()} == {ordinary.stat().st_mode}


def test_a_prompt_cannot_be_merged_and_exports_as_an_adapter(ranks, command, base, tmp_path):
    (logits,) = ranks(1).run(_train, base, tmp_path / "saved", 2, "prompt", True)
    assert "Pass --adapter" in command("export", tmp_path / "saved", tmp_path / "out")[2]
    assert command("export", tmp_path / "saved", tmp_path / "out", "--adapter")[0] == 0
    assert_gives(peft.PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), tmp_path / "out"), logits)


def test_a_base_that_has_moved_or_is_another_is_asked_for(ranks, command, base, tmp_path):
    shutil.copytree(base, tmp_path / "base")
    (logits,) = ranks(1).run(_train, tmp_path / "base", tmp_path / "saved", 2, "lora", True)
    shutil.rmtree(tmp_path / "base")
    export = "export", tmp_path / "saved", tmp_path / "out"
    assert "Pass --base" in command(*export)[2]
    shallow = AutoModelForCausalLM.from_pretrained(base)
    del shallow.model.layers[-1]
    shallow.save_pretrained(tmp_path / "shallow")
    assert "Pass the right --base" in command(*export, "--base", tmp_path / "shallow")[2]
    assert not (tmp_path / "out").exists()
    assert command(*export, "--base", base)[0] == 0
    assert_gives(AutoModelForCausalLM.from_pretrained(tmp_path / "out"), logits)


def test_a_peft_run_of_an_earlier_format_merges_with_the_trainers_adapter_config(ranks, command, base, tmp_path):
    (logits,) = ranks(1).run(_train, base, tmp_path / "saved", 2, "lora", True)
    path = tmp_path / "saved" / "global_step4" / "mp_rank_00_model_states.pt"
    saved = torch.load(path, weights_only=False)
    settings = saved.pop(metadata.MODEL_KEY)["adapter_config"]
    torch.save(saved, path)
    shutil.rmtree(path.with_name(checksums.FOLDER))
    path.with_name("collage_files.json").unlink()
    assert "does not hold the config's model" in command("export", path.parent, tmp_path / "out", "--config", base)[2]
    (tmp_path / "saved" / "adapter_config.json").write_text(settings)
    assert command("export", tmp_path / "saved", tmp_path / "out")[0] == 0
    assert_gives(AutoModelForCausalLM.from_pretrained(tmp_path / "out"), logits)


def test_names_that_do_not_cover_the_model_are_an_error(ranks, command, base, tmp_path):
    (logits,) = ranks(1).run(_train, base, tmp_path / "whole", 2, None, False)
    assert command("export", tmp_path / "whole", tmp_path / "out")[0] == 0
    assert_gives(model := AutoModelForCausalLM.from_pretrained(tmp_path / "out"), logits)
    assert model.generation_config.max_new_tokens == 77 and (tmp_path / "out" / "tokenizer.json").exists()
    assert "for a PEFT run" in command("export", tmp_path / "whole", tmp_path / "never", "--adapter")[2]

    config = json.loads((base / "config.json").read_text())
    for change, fault in [
        ({"tie_word_embeddings": False, "vocab_size": 300}, "in shape"),
        ({"mlp_bias": True}, "lacks"),
    ]:
        (tmp_path / "other.json").write_text(json.dumps(config | change))
        assert (
            fault in command("export", tmp_path / "whole", tmp_path / "never", "--config", tmp_path / "other.json")[2]
        )
    ranks(1).run(_train, base, tmp_path / "part", 2, None, True)
    assert "lacks model.norm.weight" in command("export", tmp_path / "part", tmp_path / "never")[2]
    assert not (tmp_path / "never").exists()

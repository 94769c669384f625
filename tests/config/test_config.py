"""Configs as people write and save them, through deepspeed.initialize and `ds-collage convert-config`."""

import argparse
import functools
import json
import warnings

import deepspeed
import pytest
import torch

from ds_collage import CollageAdamW
from ds_collage.zero.optimizer import stage12
from support import toy
from support.oracle import assert_same_bits

CLEAN = json.dumps(
    {**toy.config(2, block=True), "gradient_clipping": 0.5, "note": "Grüße"}, indent=2, ensure_ascii=False
)
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252 and CRLF": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "comments and trailing commas": ("// top\n" + CLEAN.replace("true\n", "true, # why\n /* more */")).encode(),
    "numbers as text": CLEAN.replace("0.001", '"1e-3"').replace("0.999", '"0.999"').replace("0.5", '"0.5"').encode(),
    "counts as text or with a point": CLEAN.replace('"stage": 2', '"stage": "2"').replace(": 8,", ": 8.0,").encode(),
    "letter case": CLEAN.replace("CollageAdamW", "COLLAGEadamw").replace("plus", "Plus").encode(),
}


def _weights_from(config=None, **how):
    engine = deepspeed.initialize(model=toy.model(), config=config, **how)[0]
    assert isinstance(engine.basic_optimizer, CollageAdamW)
    toy.train(engine, 2)
    return toy.everything(engine)


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_config_gives_the_same_run_and_conversion_however_it_was_saved(ranks, command, tmp_path, form):
    path = tmp_path / "ds config.json"
    path.write_bytes(AS_SAVED[form])
    (clean,) = ranks(1).run(_weights_from, json.loads(CLEAN))
    assert_same_bits(ranks(1).run(_weights_from, str(path))[0], clean)
    assert_same_bits(ranks(1).run(_weights_from, args=argparse.Namespace(deepspeed_config=str(path)))[0], clean)
    assert json.loads(command("convert-config", path)[1].lower()) == json.loads(json.dumps(json.loads(CLEAN)).lower())


@pytest.mark.parametrize("zero", [{}, toy.CPU_OFFLOAD])
def test_a_factory_needs_no_flags_either(ranks, zero):
    config = toy.config(2, zero=zero, block=True)
    (from_config,) = ranks(1).run(_weights_from, config)
    del config["optimizer"]
    factory = functools.partial(CollageAdamW, **toy.ADAMW)
    assert_same_bits(ranks(1).run(_weights_from, config, optimizer=factory)[0], from_config)


def _refusal(config):
    with pytest.raises(ValueError) as refusal:
        deepspeed.initialize(model=toy.model(), config=config)
    return str(refusal.value)


def with_params(**params):
    return {"optimizer": {"type": "CollageAdamW", "params": params}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_params(lr="auto"), '"auto" for optimizer.params.lr'),
        ({"train_batch_size": "auto", "bf16": {"enabled": "auto"}}, '"auto" for train_batch_size, bf16.enabled'),
        (with_params(wieght_decay=0.1), "Did you mean 'weight_decay'"),
        (with_params(mode="heavy"), "unknown mode 'heavy'"),
        (with_params(amsgrad=True), "amsgrad"),
        (with_params(max_grad_norm=1), "gradient_clipping"),
        ({"optimizer": {"type": "ColageAdamW"}}, "Did you mean 'CollageAdamW'"),
        ({"optimizer": {"type": "CollageAdamW", "parms": {}}}, "Did you mean 'params'"),
        ({"zero": {"ofload_optimizer": {}}}, "Did you mean 'offload_optimizer'"),
        ({"bf16": {"enabled": False}}, 'add "bf16"'),
        ({"bf16": {"enabled": False}, "fp16": {"enabled": True}, **with_params(mode="exact")}, "'exact' is for bf16"),
        (with_params(metrics_interval=-1), "metrics_interval must be"),
        ({"optimizer": {"type": "CollageSGD", "params": {"betas": [0.9, 0.9]}}}, "CollageSGD: unknown key"),
        ({"optimizer": {"type": "ColageSGD"}}, "Did you mean 'CollageSGD'"),
        ({"torch_autocast": {"enabled": True}, "bf16": {"enabled": False}}, "torch_autocast alone"),
        ({"torch_autocast": {"enabled": True, "dtype": "float16"}}, "second loss scaler"),
        ({"compile": {"deepcompile": True}}, "deepcompile"),
        ({"zero": {"zenflow": {}}}, "zenflow"),
        ({"zero": {"stage": 3, "offload_optimizer": {"device": "cpu", "ratio": 0.5}}}, "ratio"),
        ({"zero": {"stage": 3, "offload_optimizer": {"device": "cpu", "super_offload": True}}}, "super_offload"),
        ({"zero": {"stage": 0}, "data_types": {"grad_accum_dtype": "fp32"}}, "stage to 1"),
    ],
)
def test_what_cannot_work_is_refused_at_start_up_by_name(ranks, changes, message):
    assert message in ranks(1).run(_refusal, toy.config(2, **changes))[0]


def _warnings_of(config):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        deepspeed.initialize(model=toy.model(), config=config)
    return " ".join(str(found.message) for found in caught)


def test_a_misspelt_key_that_deepspeed_would_ignore_gets_a_suggestion(ranks):
    assert "Did you mean 'gradient_clipping'" in ranks(1).run(_warnings_of, toy.config(2, gradient_cliping=1))[0]


def _with_a_master_copy():
    with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="made a copy of the weights"):
        patch.setattr(stage12._NeverCloned, "clone", lambda self: self.as_subclass(torch.Tensor).clone())
        toy.engine(2)


def test_a_master_copy_that_slips_through_stops_the_start(ranks):
    ranks(1).run(_with_a_master_copy)


@pytest.fixture
def convert(command, tmp_path):
    def run(content):
        path = tmp_path / "in.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        status, out, err = command("convert-config", path)
        return (json.loads(out) if status == 0 else None), err

    return run


def test_conversion_changes_what_it_must_keeps_the_rest_and_says_so(ranks, convert):
    kept = {"train_micro_batch_size_per_gpu": 8, "zero_optimization": {"stage": 1}, "mine": [1, {"a": "<b>"}]}
    params = {"lr": 1e-3, "adam_w_mode": True, "bias_correction": False, "max_grad_norm": 2.0}
    converted, said = convert({**kept, "fp16": {"enabled": True}, "optimizer": {"type": "Adam", "params": params}})
    added = {"bf16": {"enabled": True}, "gradient_clipping": 2.0}
    assert converted == {**kept, **added, **with_params(lr=1e-3, weight_decay=0.0, mode="plus")}
    assert all(word in said for word in ("fp16", "weight_decay is 0", "corrects Adam's bias", "max_grad_norm"))
    assert "--mode exact" in said
    assert convert(converted) == (converted, "Changed:\n  - nothing\n")
    assert ranks(1).run(_weights_from, converted)[0]["steps"] == {2}


def test_conversion_takes_sgd_and_keeps_fp16_if_asked(command, tmp_path):
    fp16, sgd = {"enabled": True, "loss_scale_window": 50}, {"lr": 0.1, "momentum": 0.9, "nesterov": True}
    (path := tmp_path / "in.json").write_text(json.dumps({"fp16": fp16, "optimizer": {"type": "SGD", "params": sgd}}))
    converted = json.loads(command("convert-config", path, "--dtype", "fp16")[1])
    assert converted == {"fp16": fp16, "optimizer": {"type": "CollageSGD", "params": sgd | {"mode": "plus"}}}
    assert "is for bf16 weights" in command("convert-config", path, "--dtype", "fp16", "--mode", "exact")[2]


def test_a_trainer_config_without_an_optimizer_gets_auto_values_and_a_word_on_decay(convert):
    converted, said = convert({"train_batch_size": "auto", "fp16": {"enabled": "auto"}, "bf16": {"enabled": "auto"}})
    assert set(converted["optimizer"]["params"].values()) == {"auto", "plus"}
    assert "decays norms and biases" in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"optimizer": {"type": "Lamb"}}, "Lamb is another algorithm"),
        ({"optimizer": {"type": "Adam", "params": {"adam_w_mode": False, "weight_decay": 0.1}}}, "L2"),
        ({"optimizer": {"type": "AdamW", "params": {"lr": "fast"}}}, "lr must be"),
        ({"optimizer": {"params": {}}}, 'no "type"'),
        ({"gradient_clipping": "n/a"}, "gradient_clipping must be a number"),
        ({"optimizer": "AdamW"}, "must be a {...} block"),
        ({"optimizer": True}, "must be a {...} block"),
        (b'{"a": 1, "a": 2}', "appears twice"),
        (b'{"a": {"b": 1}', "not valid JSON"),
        (b"[1]", "block of settings"),
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary"),
        (b'{"a":' * 33 + b"1" + b"}" * 33, "limit of 32 levels"),
        (b"[" * 500_000, "limit of 32 levels"),
        (b" " * (2**20 + 1), "limit of 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_converted_is_refused_with_the_cause(convert, content, message):
    converted, said = convert(content)
    assert converted is None
    assert message in said

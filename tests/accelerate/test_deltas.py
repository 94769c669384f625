"""Without an engine, δ belongs to its parameter."""

import copy
import pickle

import pytest
import torch
from safetensors.torch import load_file

from support import without_engine as jobs


def _assert_weights(model, optimizer, expected, rtol=0):
    torch.testing.assert_close(jobs.snapshot(model, optimizer)["weights"], expected["weights"], rtol=rtol, atol=0)


def _with_a_second_optimizer(mode):
    accelerator, model, first = jobs.prepared()
    trained = jobs.train(accelerator, model, first, range(3))
    accelerator = jobs.accelerator("one", mode)
    model, second = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=1e-4))
    _assert_weights(model, second, trained, 0 if mode == "exact" else 2**-15)
    trained = jobs.train(accelerator, model, second, range(2))
    first.param_groups[0]["lr"] = 0  # and back to the first
    jobs.train(accelerator, model, first, range(1))
    _assert_weights(model, first, trained)


@pytest.mark.parametrize("mode", ["exact", "compact8"])
def test_it_passes_from_one_optimizer_to_another_and_back(ranks, mode):
    jobs.pool(ranks, "one").run(_with_a_second_optimizer, mode)


def _with_a_second_trainer(folder, layout):
    first = jobs.trainer(
        folder, "one" if layout == "one" else "ddp", "exact", jobs.llama(torch.bfloat16), save_strategy="no"
    )
    first.train()
    trained = jobs.snapshot(first.model, first.optimizer)
    second = jobs.trainer(folder, layout, "exact", first.model, learning_rate=0.0, max_steps=1, save_strategy="no")
    second.train()
    _assert_weights(second.model, second.optimizer, trained)


@pytest.mark.parametrize("layout", ["one", "fsdp2"])
def test_it_passes_to_a_second_trainer(ranks, tmp_path, layout):
    jobs.pool(ranks, layout).run(_with_a_second_trainer, tmp_path, layout)


def _loaded_by_hand(optimizer_first, frozen):
    accelerator, model, optimizer = jobs.prepared()
    saved = jobs.train(accelerator, model, optimizer, range(3))
    loads = [(model, copy.deepcopy(model.state_dict())), (optimizer, copy.deepcopy(optimizer.state_dict()))]
    expected = jobs.train(accelerator, model, optimizer, range(3, 20))
    model[0].requires_grad_(not frozen)
    for target, state in reversed(loads) if optimizer_first else loads:
        target.load_state_dict(state)
    _assert_weights(model, optimizer, saved)
    model[0].requires_grad_(True)
    jobs.assert_same(jobs.train(accelerator, model, optimizer, range(3, 20)), expected)

    model[0].requires_grad_(not frozen)
    model.load_state_dict(other := jobs.layers(torch.float32, seed=1).state_dict())
    _assert_weights(model, optimizer, {"weights": other})


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("optimizer_first", [False, True])
def test_a_load_gives_the_saved_values_in_either_order_and_in_a_frozen_layer(ranks, optimizer_first, frozen):
    jobs.pool(ranks, "one").run(_loaded_by_hand, optimizer_first, frozen)


def _back_to_before_the_first_step():
    accelerator, model, optimizer = jobs.prepared()
    model.load_state_dict(jobs.layers(torch.float32).state_dict())  # so that there is a δ
    weights, state = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    expected = jobs.train(accelerator, model, optimizer, range(3))
    model.load_state_dict(weights), optimizer.load_state_dict(state)
    jobs.assert_same(jobs.train(accelerator, model, optimizer, range(3)), expected)


def test_a_state_dict_from_before_the_first_step_stays_as_it_was(ranks):
    jobs.pool(ranks, "one").run(_back_to_before_the_first_step)


def _copied():
    accelerator, model, optimizer = jobs.prepared(mixed_precision="no")
    trained, clone = jobs.train(accelerator, model, optimizer, range(2)), copy.deepcopy(model)
    assert b"ds_collage" not in (pickled := pickle.dumps(model))
    for other in (clone, pickle.loads(pickled)):
        other.load_state_dict(jobs.layers(torch.float32, seed=1).state_dict())
    _assert_weights(model, optimizer, trained)


def test_a_copy_or_a_pickle_of_the_model_has_nothing_of_ours(ranks):
    ranks(1).run(_copied)


def _with_a_layer_that_casts_itself():
    accelerator, model, optimizer = jobs.prepared(mixed_precision="no")
    model[2].register_forward_pre_hook(lambda layer, inputs: layer.float() and (inputs[0].float(),))
    return jobs.train(accelerator, model, optimizer, range(2))["state"]


def test_a_layer_that_casts_itself_to_fp32_in_its_first_forward_trains_so(ranks):
    (state,) = ranks(1).run(_with_a_layer_that_casts_itself)
    assert "0.weight/param_delta" in state and "2.weight/param_delta" not in state and state["2.weight/step"] == 2


def _saved_under_fsdp2(folder):
    accelerator, model = jobs.accelerator("fsdp2"), jobs.llama(torch.bfloat16)
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=1e-5))
    tokens = torch.arange(8, device=accelerator.device)[None]
    accelerator.backward(model(tokens, labels=tokens).loss)
    optimizer.step()
    accelerator.save_model(model, folder / "save_model")
    whole = accelerator.get_state_dict(model)
    model.save_pretrained(folder / "pretrained", accelerator.is_main_process, whole)
    return jobs.snapshot(model, optimizer)["weights"]


def test_under_fsdp2_a_script_saves_the_fp32_weights_that_it_would_have_had(ranks, tmp_path):
    weights = jobs.pool(ranks, "fsdp2").run(_saved_under_fsdp2, tmp_path)[0]
    loaded = jobs.LlamaForCausalLM.from_pretrained(tmp_path / "pretrained", dtype="auto").state_dict()
    for found in (loaded, load_file(tmp_path / "save_model" / "model.safetensors")):
        torch.testing.assert_close(dict(found), weights, rtol=0, atol=0)

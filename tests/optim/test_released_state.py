"""The optimizer's state_dict, its pickle and torch's distributed checkpoint, as each released commit wrote them.

To add a commit, run this file as a script with the arguments COMMIT MODE..., and that commit's ds_collage on the path.
"""

import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

from ds_collage import CollageAdamW

FIXTURES = Path(__file__).parents[1] / "fixtures" / "optimizer"
FORMS = ("state_dict", "pickle", "nested", "flattened")
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


def _built(mode, lr, own_groups=False):
    torch.manual_seed(0)
    module = torch.nn.Linear(5, 3).bfloat16()
    params = [{"params": list(module.parameters())}] if own_groups else module.parameters()
    return module, CollageAdamW(params, lr=lr, mode=mode)


def _train(optimizer, steps):
    """Returns each weight with its δ."""
    params = optimizer.param_groups[0]["params"]
    for step in steps:
        for param in params:
            param.grad = torch.arange(param.numel()).add(step).sin().view_as(param).to(param)
        optimizer.step()
    optimizer.zero_grad()
    return [optimizer.full_precision(param) for param in params]


def _save(folder, mode):
    module, optimizer = _built(mode, 3e-3)
    saved = _train(optimizer, range(3))
    folder.mkdir(parents=True)
    torch.save(optimizer.state_dict(), folder / "state_dict")
    torch.save(optimizer, folder / "pickle")
    for form in FORMS[2:]:
        options = StateDictOptions(flatten_optimizer_state_dict=form == "flattened")
        dcp.save(get_optimizer_state_dict(module, optimizer, options=options), checkpoint_id=folder / form)
    model = {name: value.clone() for name, value in module.state_dict().items()}
    torch.save({"model": model, "saved": saved, "later": _train(optimizer, range(3, 6))}, folder / "expected")


def _check_resumes(folder, mode, form, own_groups=False):
    expected, (module, optimizer) = torch.load(folder / "expected"), _built(mode, 1.0, own_groups)
    module.load_state_dict(expected["model"])
    if form == "pickle":
        optimizer = torch.load(folder / form, weights_only=False)
    elif form == "state_dict":
        optimizer.load_state_dict(torch.load(folder / form))
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=form == "flattened")
        dcp.load(state := get_optimizer_state_dict(module, optimizer, options=options), checkpoint_id=folder / form)
        set_optimizer_state_dict(module, optimizer, state, options=options)
    torch.testing.assert_close(_train(optimizer, []), expected["saved"], rtol=0, atol=0)
    # A later kernel may round the last bits otherwise, which now and then turns one of compact7's coarse roundings the
    # other way. A lost moment or step count would be off by 1e-3.
    limit = 2e-4 if mode == "compact7" else 2e-5
    torch.testing.assert_close(_train(optimizer, range(3, 6)), expected["later"], rtol=0, atol=limit)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*-*")), ids=lambda path: path.name)
def test_what_a_released_commit_saved_resumes(folder, form):
    _check_resumes(folder, folder.name.partition("-")[2], form)


@pytest.mark.parametrize("own_groups", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_so_does_what_this_one_saves(tmp_path, form, own_groups):
    _save(tmp_path / "saved", "compact8")
    _check_resumes(tmp_path / "saved", "compact8", form, own_groups)


def test_torchs_switches_can_still_be_read_and_the_users_groups_stay_the_optimizers():
    optimizer = CollageAdamW([weight := torch.nn.Parameter(torch.ones(2).bfloat16())], foreach=True)
    for _ in range(2):
        assert [optimizer.param_groups[0][key] for key in ("amsgrad", "maximize", "foreach")] == [False, False, True]
        optimizer.load_state_dict(optimizer.state_dict())
    assert CollageAdamW([group := {"params": [weight]}]).param_groups[0] is group


if __name__ == "__main__":
    os.chdir(FIXTURES)  # a distributed checkpoint records its own path
    for name in sys.argv[2:]:
        _save(Path(f"{sys.argv[1]}-{name}"), name)

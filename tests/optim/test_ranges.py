"""An engine may update a shard range by range, in any order."""

import pytest
import torch

from ds_collage import CollageAdamW
from ds_collage.optim.batch import Segment, segment_table
from ds_collage.optim.updater import Range, Update, Updater
from support.oracle import assert_same_bits


def _stepped(mode, bounds, device):
    torch.manual_seed(0)
    weight = torch.nn.Parameter(torch.randn(1000).to(device, torch.bfloat16))
    optimizer = CollageAdamW([weight], mode=mode)
    for _ in range(3):
        grad = torch.randn(1000).to(device, torch.bfloat16)
        for start, stop in bounds:
            part = Range(slice(start, stop), segment_table([Segment(stop - start, 7 + start, True)]))
            with torch.no_grad():
                Updater(optimizer).update(optimizer.param_groups[0], [Update(weight, [grad[start:stop]], part)], None)
        Updater(optimizer).finish_step([weight])
    return {"weight": weight.detach(), **optimizer.state_dict()["state"][0]}


@pytest.mark.parametrize("mode", ["plus", "light", "exact", "stochastic", "kahan", "compact7"])
def test_ranges_give_the_bits_of_the_whole(mode, device):
    whole = _stepped(mode, [(0, 1000)], device)
    assert whole["step"] == 3
    assert_same_bits(_stepped(mode, [(333, 1000), (0, 5), (5, 333)], device), whole)

"""What the results are judged by: torch's own optimizers in fp64."""

import torch


class Fp64AdamW:
    kind = torch.optim.AdamW

    def __init__(self, groups, **options):
        """groups: dicts whose "params" map names to starting weights."""
        self.start = {
            name: w.detach().double().cpu().clone() for group in groups for name, w in group["params"].items()
        }
        self.weights = {name: weight.clone() for name, weight in self.start.items()}
        own_groups = [{**group, "params": [self.weights[name] for name in group["params"]]} for group in groups]
        self.optimizer = self.kind(own_groups, **options)

    def step(self, grads, clip=0.0):
        """Returns the gradient norm."""
        for name, weight in self.weights.items():
            weight.grad = grads[name].double().cpu().clone()
        norm = torch.nn.utils.clip_grad_norm_(self.weights.values(), clip or float("inf"))
        self.optimizer.step()
        return norm.item()

    def error(self, weights):
        """Relative to the total movement, which is far smaller than the weights."""
        return movement_error(weights, self.weights, self.start)


class Fp64SGD(Fp64AdamW):
    kind = torch.optim.SGD


def movement_error(weights, reference, start):
    def flat(tensors):
        return torch.cat([tensors[name].detach().double().cpu().flatten() for name in reference])

    return ((flat(weights) - flat(reference)).norm() / (flat(reference) - flat(start)).norm()).item()


def bits(tensor):
    return (
        tensor.detach().cpu().contiguous().view({1: torch.int8, 2: torch.int16, 4: torch.int32}[tensor.element_size()])
    )


def assert_same_bits(ours, theirs, where=""):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys(), where
        for key in ours:
            assert_same_bits(ours[key], theirs[key], f"{where}/{key}")
    elif isinstance(ours, list):
        assert_same_bits(dict(enumerate(ours)), dict(enumerate(theirs)), where)
    elif torch.is_tensor(ours):
        assert ours.dtype == theirs.dtype, where
        assert torch.equal(bits(ours), bits(theirs)), where
    else:
        assert ours == theirs, where

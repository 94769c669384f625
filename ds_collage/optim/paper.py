"""arithmetic="paper": Algorithm 2 of Yu et al., with every tensor operation rounded to bf16."""

from ds_collage import mcf
from ds_collage.optim.batch import Batch
from ds_collage.optim.modes import WEIGHT


def adamw(batch: Batch) -> None:
    lr, eps, decay = (float(batch.group[key]) for key in ("lr", "eps", "weight_decay"))
    beta1, beta2 = map(float, batch.group["betas"])
    for stored, raw_grad in batch.pieces():
        grad = (raw_grad if batch.grad_scale is None else raw_grad * batch.grad_scale).bfloat16()
        weight, m, v = stored[WEIGHT], stored["exp_avg"], stored["exp_avg_sq"]

        m.copy_(beta1 * m + (1 - beta1) * grad)
        fresh = (1 - beta2) * (grad * grad)
        if batch.layout == "plus":
            v_delta = stored["exp_avg_sq_delta"]
            v[:], v_delta[:] = mcf.grow(mcf.mul((v, v_delta), mcf.split_scalar(beta2)), fresh)
        else:
            v.copy_(beta2 * v + fresh)

        # ε goes after the root, as in the authors' code, PyTorch and DeepSpeed; the paper prints it under the root.
        denominator = (v / (1 - beta2**batch.step)).sqrt() + eps
        update = -lr * (m / (1 - beta1**batch.step) / denominator + decay * weight)
        weight[:], stored["param_delta"][:] = mcf.grow((weight, stored["param_delta"]), update)

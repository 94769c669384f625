"""The real gradients of some weights of a small GPT, recorded while it trains."""

import torch
from transformers import AutoModelForCausalLM, GPTNeoXConfig

STEPS, WEIGHTS = 2000, 4096


def record(text):
    """The weights at the start, and their gradient in each step, all in bf16."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 2, "num_hidden_layers": 2}
    model = AutoModelForCausalLM.from_config(GPTNeoXConfig(vocab_size=256, use_cache=False, **sizes))
    params, tokens = list(model.parameters()), torch.tensor(list(text))
    optimizer = torch.optim.AdamW(params, 3e-4, weight_decay=0.1, fused=True)
    flat = torch.nn.utils.parameters_to_vector(params).detach()
    chosen, grads = torch.randperm(len(flat))[:WEIGHTS], []
    for _ in range(STEPS):
        batch = tokens[torch.randint(len(tokens) - 32, (4, 1)) + torch.arange(32)]
        model(batch, labels=batch).loss.backward()
        grads.append(torch.cat([param.grad.view(-1) for param in params])[chosen].bfloat16())
        optimizer.step()
        optimizer.zero_grad()
    return flat[chosen].bfloat16(), torch.stack(grads)

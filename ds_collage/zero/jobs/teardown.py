"""Frees an engine's memory, so that one process can run several in turn."""

from deepspeed.accelerator import get_accelerator

from ds_collage.zero.engine import Engine


def release(engine: Engine) -> None:
    """The engine and its model are of no use afterwards."""
    params = list(engine.module.parameters())
    engine.destroy()
    # Hooks and DeepSpeed's module variables may still point at these objects, so they are emptied, not just dropped.
    for param in params:
        param.data, param.grad = param.data.new_empty(0), None
        vars(param).clear()
    engine.basic_optimizer.state.clear()
    getattr(engine.basic_optimizer, "_records", {}).clear()
    engine.basic_optimizer.param_groups.clear()
    get_accelerator().empty_cache()

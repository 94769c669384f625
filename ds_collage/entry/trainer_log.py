"""Puts ds-collage's metrics into the Trainer's log, and so into TensorBoard and all else in `report_to`."""

from typing import Any

from ds_collage._patching import Original
from ds_collage.entry.detect import collage_optimizer_in

_LOGGED = "_collage_logged_metrics"  # on the Trainer


def on_train_begin(original: Original, handler: Any, args: Any, state: Any, *rest: Any, **kwargs: Any) -> Any:
    from ds_collage.config import rules
    from ds_collage.optim.updater import Updater

    optimizer = collage_optimizer_in(handler.optimizer)
    if not args.deepspeed_plugin and args.should_log:  # the Trainer accumulates by itself, unknown to Accelerate
        dtypes = (param.dtype for group in optimizer.param_groups for param in group["params"])
        rules.warn_of_long_sum(args.gradient_accumulation_steps, dtypes, has_engine=False)
    meter = Updater(optimizer).meter
    if meter.follows_trainer and args.logging_strategy == "steps":
        meter.interval = int(state.logging_steps)
    return original(handler, args, state, *rest, **kwargs)


def log(original: Original, trainer: Any, logs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    if "loss" in logs:  # and not an evaluation's entry or the final summary
        optimizer = collage_optimizer_in(trainer.optimizer)
        if (metrics := optimizer.metrics) and metrics is not vars(trainer).get(_LOGGED):
            vars(trainer)[_LOGGED] = metrics
            logs.update({f"collage/{key}": value for key, value in metrics.items() if key != "step"})
        counter = trainer.model_wrapped if trainer.is_deepspeed_enabled else optimizer
        if hasattr(counter, "skipped_steps"):
            logs["collage/skipped_steps"] = counter.skipped_steps
    return original(trainer, logs, *args, **kwargs)

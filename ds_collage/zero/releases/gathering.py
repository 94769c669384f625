"""Up to 0.19.6, stage 3 starts an all-gather for each parameter and waits only for the last.

NCCL runs them in order. gloo runs two at a time, so the model could compute with memory that was not yet filled.
"""

import pkgutil
from typing import Any

from deepspeed import comm
from deepspeed.accelerator import get_accelerator

from ds_collage.zero.engine import Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import reading, requirements

_WAITS_ONLY_FOR_THE_LAST = reading.source_has(
    getattr(pkgutil.resolve_name(requirements.INIT), "_allgather_params_coalesced", None), "launch_handles[-1].wait()"
)


def wait_for_every_gather(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    if not _WAITS_ONLY_FOR_THE_LAST or get_accelerator().communication_backend_name() != "gloo":
        return stock(*args, **kwargs)
    started = []

    def noting(gather: Stock) -> Stock:
        def start(*args: Any, **kwargs: Any) -> Any:
            started.append(handle := gather(*args, **kwargs))
            return handle

        return start

    with replaced(comm, all_gather_into_tensor=noting(comm.all_gather_into_tensor), all_gather=noting(comm.all_gather)):
        result = stock(*args, **kwargs)
    for handle in filter(None, started):
        handle.wait()
    return result

"""DeepSpeed's own converters, which expect fp32 master weights, on our checkpoints."""

from pathlib import Path
from typing import Any

import torch

from ds_collage.checkpoint import description, files, model_files, reader, weights
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.zero.engine import Stock
from ds_collage.zero.saved.universal import merge_tensor_parallel

# Saved beside each checkpoint, as DeepSpeed saves its own. So what it calls must stay in every later release.
SCRIPT = '''#!/usr/bin/env python
"""Writes this ds-collage checkpoint's weights in fp32, δ included. Run: python zero_to_fp32.py . OUT"""
try:
    import ds_collage.zero_to_fp32
except ImportError as error:
    raise SystemExit(
        f"This checkpoint was saved by ds-collage, which is needed to read it ({error}). Install it with pip, from its "
        "wheel or its repository, and run this again. DeepSpeed's own script would lose the weights' low bits."
    )
from deepspeed.utils.zero_to_fp32 import *  # for those who import this file

if __name__ == "__main__":
    raise SystemExit(ds_collage.zero_to_fp32.main())
'''


def fp32_state_dict(_stock: Stock, ds_checkpoint_dir: str, exclude_frozen_parameters: bool = False) -> dict[str, Any]:
    """As trusting as the function that it stands in for."""
    if files.is_universal(folder := reader.find(Path(ds_checkpoint_dir))):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Convert the one that it was made from.")
    checkpoint = reader.Checkpoint(folder, merge_tensor_parallel, with_moments=False, trusted=True)
    sources, state_dict = model_files.Sources(folder, description.in_saved(checkpoint.common), None), dict[str, Any]()
    for name, tensor in weights.by_name(checkpoint, sources.config).items():
        if not isinstance(tensor, weights.LazyWeight):
            state_dict[name] = tensor.to(torch.float32 if tensor.is_floating_point() else tensor.dtype, copy=True)
        elif not exclude_frozen_parameters or any(source in checkpoint.steps for source in tensor.sources):
            state_dict[name] = tensor
    return state_dict

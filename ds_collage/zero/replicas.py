"""Which of the ranks that hold the same parameter stands for all of them."""

from deepspeed.runtime.utils import is_model_parallel_parameter
from deepspeed.utils.bwc import bwc_tensor_model_parallel_rank, bwc_tensor_model_parallel_world_size
from torch import Tensor

from ds_collage.zero.engine import Engine


def tensor_parallel_place(engine: Engine) -> tuple[int, int]:
    """This rank among those that split the layers, and their number."""
    mpu = None if hasattr(engine.mpu, "initialize_sequence_parallel") else engine.mpu
    return bwc_tensor_model_parallel_rank(mpu), bwc_tensor_model_parallel_world_size(mpu)


def is_counted(param: Tensor, tensor_rank: int) -> bool:
    """Not a pipeline's second copy of a tied weight, nor one that tensor parallelism repeats whole."""
    return not getattr(param, "ds_pipe_replicated", False) and (not tensor_rank or is_model_parallel_parameter(param))

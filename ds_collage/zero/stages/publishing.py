"""How the ranks at stages 1 and 2 get each other's parts of the new weights."""

from typing import Any

from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.utils import all_gather_dp_groups
from torch import Tensor


def gather_partitions(
    groups_flat: list[Tensor],
    partitioned_param_groups: list[list[Tensor]],
    dp_process_group: list[Any],
    start_alignment_factor: int,
    allgather_bucket_size: int,
) -> None:
    """In place. The arguments are those of all_gather_dp_groups, so that the benchmark can give this to stock too."""
    if get_accelerator().device_name() != "cpu":
        all_gather_dp_groups(
            groups_flat, partitioned_param_groups, dp_process_group, start_alignment_factor, allgather_bucket_size
        )
        return
    # gloo's all-gather goes through a temporary as large as the model, which NCCL's does not.
    transfers = [
        comm.broadcast(partition, comm.get_global_rank(group, rank), group=group, async_op=True)
        for partitions, group in zip(partitioned_param_groups, dp_process_group, strict=True)
        for rank, partition in enumerate(partitions)
        if len(partitions) > 1
    ]
    for transfer in transfers:
        transfer.wait()

"""Restores a `collage_state` folder, in which format 5 kept the state of a job without an engine a second time."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import names, optimizer_files, state_folders
from ds_collage.checkpoint.experts import Location
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.saved_ranks import SavedRanks
from ds_collage.checkpoint.saved_shards import ANOTHER_MODEL
from ds_collage.optim import saved_state
from ds_collage.state import restoring
from ds_collage.state.parameters import ParameterStage
from ds_collage.state.stage import Stored
from ds_collage.storage.modes import WEIGHT, value_of


class StateFolder:
    """This rank's part of the folder. All of it is verified on opening, which changes nothing."""

    def __init__(self, stage: ParameterStage, folder: Path, rank: int, ranks: int) -> None:
        self._stage = stage
        self.changed = state_folders.checked(folder, rank, ranks)
        saved = SavedRanks(Folder(folder), names.model_file(folder, 0), 0, with_moments=True)
        wanted = [part for shard in stage.shards for part in restoring.wanted_by(shard, self._locate)]
        saved.find_trained(wanted, (rank + 0.5) / ranks)
        self._saved, self.skipped_steps = saved.trained, saved.model["skipped_steps"]
        if unknown := self._saved.names() - {part.name for part in wanted}:
            raise CheckpointError(f"{folder} has state for {min(unknown)}, which this job lacks. {ANOTHER_MODEL}")
        stage.shards = [shard for shard in stage.shards if stage.param_names[shard.weight] in self._saved]
        restoring.check(stage, self._saved, True, self._locate)

    def _locate(self, param: Tensor) -> Location:
        return Location(self._stage.param_names[param], tuple(param.shape))

    @staticmethod
    def without_state(_optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """A load_state_dict hook for the optimizer's own file, whose moments are rounded."""
        return saved | {"state": {}}

    def restore(self, model_has_changed: bool) -> None:
        def takes_weight(own: Stored, saved: Stored) -> bool:
            """The model's file counts. But frameworks also write it again with the same weights."""
            weight = own[WEIGHT]
            forms = (each.to(weight) for each in (saved[WEIGHT], value_of(saved, WEIGHT)))
            if not (is_same := not model_has_changed or any(map(weight.equal, forms))):
                optimizer_files.warn_of_changed_weights()
            return is_same

        saved_state.warn_of_rounding(restoring.fill(self._stage, self._saved, True, True, self._locate, takes_weight))

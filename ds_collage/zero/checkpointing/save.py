"""engine.save_checkpoint: the steps of a save, which all ranks take together. See docs/checkpoint-format.md."""

import contextlib
import glob
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from deepspeed import DeepSpeedEngine

from ds_collage import _atomic
from ds_collage._errors import CheckpointError, warn
from ds_collage._patching import Original, replaced, replaced_if_present
from ds_collage.checkpoint import checksums, commit, files, metadata
from ds_collage.checkpoint.output import cannot_write
from ds_collage.compat import versions
from ds_collage.compat.versions import config_of
from ds_collage.config import rules
from ds_collage.state.ranks import gather_from_ranks, raise_on_all_ranks
from ds_collage.zero.checkpointing import load

_IS_ASYNC = "_collage_is_async"  # kept on a checkpoint engine whose files were not whole after its commit
_WARNED = "_collage_warned_of_saves"  # kept on the engine


def _layer_file_names(engine: DeepSpeedEngine) -> dict[str, str]:
    """Maps the names in a pipeline's layer files, which go by position, to the optimizer's parameter names."""
    pipeline = engine.module
    return {
        f"{index}.{key}": engine.param_names[tensor]
        for index, layer in enumerate(pipeline.forward_funcs, pipeline.parts[pipeline.stage_id])
        if isinstance(layer, torch.nn.Module)
        for key, tensor in layer.named_parameters(remove_duplicate=False)
    }


def tag_or_default(engine: DeepSpeedEngine, tag: object) -> str:
    return f"global_step{engine.global_steps}" if tag is None else str(tag)


def save_checkpoint(original: Original, engine: DeepSpeedEngine, *args: Any, **kwargs: Any) -> Any:
    call = load.arguments("save_checkpoint", engine, *args, **kwargs)
    if not call["save_dir"]:
        return original(engine, **call)  # DeepSpeed raises the error
    call["tag"] = tag_or_default(engine, call["tag"])
    if names := engine.optimizer.weights.overwritten_names():
        warn(
            f"ds-collage: {names[0]} has been overwritten since the last step. There is no master copy, so this "
            "checkpoint holds the weights as they are now, and a resumed run goes on from them. If they are an "
            "average, put the trained weights back before save_checkpoint."
        )
    ours = {metadata.MODEL_KEY: metadata.describe_model(engine.module, engine.param_names, config_of(engine))}
    if engine.pipeline_parallelism:
        ours[files.LAYER_NAMES_KEY] = _layer_file_names(engine)
    call["client_state"] = {**call["client_state"], **ours}
    # NVMe state is in our state_dict, so DeepSpeed need not copy its swap files.
    with (
        replaced(engine, zero_nvme_offload_optimizer=lambda: False, _copy_recovery_script=lambda _: None),
        versions.optimizer_state_in_model_file(engine),
    ):
        if not _Save(original, engine, call).run():
            _Save(original, engine, call).run()  # now in place, since the writer has turned out to be asynchronous
    return True


def _signature(path: Path) -> tuple[int, ...] | None:
    """Returns a value that changes when the file is written, to tell this save's file from an earlier one's."""
    with contextlib.suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_size, found.st_mtime_ns
    return None


def _is_whole(path: Path) -> bool:
    """Whether the file is completely written. torch writes a zip archive's directory last."""
    with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        start = file.read(2)
        return zipfile.is_zipfile(file) if start == b"PK" else bool(start)
    return False


def _is_in_parts(path: Path) -> bool:
    """Whether DeepSpeed's fast writer has shared the file among ranks, each of which adds a suffix to its name."""
    return any(path.parent.glob(f"{glob.escape(path.name)}-*"))


class _Save:
    """One save, on one rank."""

    def __init__(self, original: Original, engine: DeepSpeedEngine, call: dict[str, Any]) -> None:
        self._original, self._engine, self._call, self.writer = original, engine, call, engine.checkpoint_engine
        directory, tag = Path(call["save_dir"]), call["tag"]
        ids, placements = zip(*gather_from_ranks((commit.new_save_id(), (str(directory), tag))), strict=True)
        self._staging, self._same_folder = commit.Staging(directory, tag, ids[0]), len(set(placements)) == 1
        self._is_leader = False  # the lowest rank on each file system does what must be done once there
        self._in_place = False
        self._own_files: list[str] = []

    @contextmanager
    def _step(self) -> Iterator[None]:
        """Makes all ranks finish the block before any goes on. If one fails, all raise the same error."""
        with raise_on_all_ranks():
            try:
                yield
            except OSError as error:
                raise self._cannot_write(Path(error.filename or self._staging.final), error) from error

    def _cannot_write(self, path: Path, error: Exception) -> CheckpointError:
        if path.is_relative_to(self._staging.folder):
            path = self._staging.final / path.relative_to(self._staging.folder)
        return cannot_write(path, error, self._staging.directory, changed_nothing=not self._in_place)

    def run(self) -> bool:
        """Saves. Returns False if that must be done again, because the files did not arrive in the staging folder."""
        staging, is_async = self._staging, self.writer.is_decoupled() or vars(self.writer).get(_IS_ASYNC, False)
        try:
            self._open(is_async)
            if is_async:
                self._write_asynchronously()
            elif not self._write_and_finish():
                vars(self.writer)[_IS_ASYNC] = True
                if not self._in_place:
                    return False  # the staging folder stays, since the writer may still be at work in it
        except BaseException:
            if self._is_leader:
                staging.remove()
            raise
        self._commit(moves_latest=self._call["save_latest"] and not is_async)
        return True

    def _open(self, is_async: bool) -> None:
        staging, rank = self._staging, self._engine.global_rank
        opens = self._engine.local_rank <= 0 or not self._same_folder
        with self._step():
            if opens:
                staging.open(rank)
        self._is_leader, reason = opens and staging.is_led_by(rank), None
        with self._step():
            if self._is_leader:
                staging.remove_abandoned()
            if is_async:
                reason = "the checkpoint engine is asynchronous (only DeepSpeed's decoupled one gets checksums)"
            elif not self._same_folder or Path(staging.tag).name != staging.tag or staging.tag in ("", ".."):
                reason = "the tag is a path, or the ranks name different folders"
            elif self._is_leader:
                reason = staging.prepare()
        reason = next(filter(None, gather_from_ranks(reason)), None)
        self._in_place = reason is not None
        if reason:
            self._warn_once(
                f"ds-collage saves straight into the checkpoint's folder, as DeepSpeed does, because {reason}. So a "
                "kill during a save can ruin an earlier checkpoint of the same tag. Use a new tag for each save."
            )

    def _warn_once(self, message: str) -> None:
        if self._engine.global_rank == 0 and not vars(self._engine).get(_WARNED):
            vars(self._engine)[_WARNED] = True
            warn(message)

    def _another_rank_writes(self, path: str) -> bool:
        """Whether another rank has claimed this file. DeepSpeed's python writer has several write one file at once."""
        writer = rules.block(rules.block(config_of(self._engine), "checkpoint"), "writer")
        return str(writer.get("type")).lower() == "python" and not self._staging.claim(Path(path).name)

    def _remove_checksums(self) -> None:
        with self._step():
            if self._is_leader:
                checksums.remove(self._staging.final)

    def _write_and_finish(self) -> bool:
        """Lets DeepSpeed write, and adds the checksums and the manifest. Returns whether every file has arrived."""
        staging, stock_write = self._staging, self.writer.save
        directory = staging.directory if self._in_place else staging.root
        folder, before, failures = directory / staging.tag, dict[Path, Any](), list[CheckpointError]()

        def write(state_dict: Any, path: str) -> None:
            """Does not raise: the other ranks are waiting in DeepSpeed's barrier."""
            try:
                if not self._another_rank_writes(path):
                    before[folder / Path(path).name] = _signature(Path(path))
                    stock_write(state_dict, path)
            except Exception as error:
                failures.append(self._cannot_write(folder / Path(path).name, error))

        with replaced(self.writer, save=write), replaced_if_present(self.writer, zipfile_serialization=True):
            self._original(self._engine, **{**self._call, "save_dir": str(directory), "save_latest": False})
        with self._step():
            if failures:
                raise failures[0]
            whole = [path for path in before if _is_whole(path) and _signature(path) != before[path]]
            others = before.keys() - whole
            arrived = all(map(_is_in_parts, others))
        reports = gather_from_ranks(([path.name for path in whole], bool(others), arrived))
        if any(has_others for _, has_others, _ in reports):  # files of an asynchronous writer have no checksums
            if self._in_place:
                self._remove_checksums()
            if arrived := all(arrived for *_, arrived in reports):
                self._warn_once("ds-collage saves no checksums, because the checkpoint engine writes files in parts.")
            return arrived
        with self._step():
            for path in whole:
                checksums.seal(folder, path, staging.save_id)
        with self._step():
            if self._is_leader:
                commit.finish(folder, staging.save_id, {name for names, *_ in reports for name in names})
        self._own_files = [path.name for path in whole]
        return True

    def _write_asynchronously(self) -> None:
        """Saves with an asynchronous writer. Only DeepSpeed's decoupled one says when its files are whole."""
        writer, folder, paths = self.writer, self._staging.final, []
        stock_write, save_id = writer.save, self._staging.save_id

        def write(state_dict: Any, path: str) -> None:
            if not self._another_rank_writes(path):
                stock_write(state_dict, path)
                paths.append(folder / Path(path).name)

        def seal_on_commit(*args: Any, **kwargs: Any) -> Any:
            del writer.commit
            result = writer.commit(*args, **kwargs)
            for path in filter(Path.exists, paths):
                checksums.seal(folder, path, save_id)
            return result

        self._remove_checksums()
        with replaced(writer, save=write):
            self._original(self._engine, **self._call)
        if writer.is_decoupled():
            writer.commit = seal_on_commit

    def _commit(self, moves_latest: bool) -> None:
        staging = self._staging
        with raise_on_all_ranks():
            if self._is_leader and not self._in_place:
                staging.install()
        with self._step():
            if missing := [name for name in self._own_files if not (staging.final / name).exists()]:
                raise CheckpointError(f"{staging.final / missing[0]} was written, and is gone. Save again.")
        with self._step():
            if self._is_leader and moves_latest:
                _atomic.write_text(staging.directory / "latest", staging.tag, staging.root)
            if self._is_leader:
                _atomic.write_text(staging.directory / files.SCRIPT, commit.SCRIPT, staging.root, 0o777)
        with self._step():
            if self._is_leader:
                staging.clean_up()

"""A run's folder. Nothing here is pickled, every write is atomic, and what is read comes in today's format."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from zosga_torch.atomic import PARTIAL_PATTERN, atomic_write
from zosga_torch.checks import InputError
from zosga_torch.io.migrate import FORMAT, migrated_run, migrated_state, migrated_sweep
from zosga_torch.text import for_a_shell

SUMMARY = "summary.json"
RESULTS = "results.npz"
CHECKPOINT = "checkpoint.npz"
FIGURE = "curve.png"
LOCK = ".lock"
SWEEP = "sweep.json"
"""The file in a sweep's folder that lists its planned jobs."""


class Checkpoint(NamedTuple):
    """The state from which a run resumes: a JSON header, and arrays by name."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def require_format(path: Path, version: Any) -> None:
    """Refuse a file that has no format version, or one that is too new."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by zosga-torch: it has no format version")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than this release's {FORMAT}; upgrade zosga-torch")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps({"format": FORMAT, **content}, indent=2).encode() + b"\n")


def job_order(path: Path) -> list[tuple[int, str]]:
    """Return a key that sorts the job numbers in a path as numbers, so that 9 comes before 10."""
    return [(len(part.split("_")[0]) if part[0].isdigit() else 0, part) for part in path.parts]


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is unreadable or damaged ({error}); restore it from a copy") from None
    require_format(path, content.get("format") if isinstance(content, dict) else None)
    return content


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez(file, format=FORMAT, **arrays)


def _read_arrays(path: Path, remedy: str) -> tuple[int, dict[str, np.ndarray]]:
    """Return the format and the arrays of one of our .npz files. `remedy` is for a damaged one."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); {remedy}") from None
    version = arrays.pop("format").item() if "format" in arrays else 0
    require_format(path, version)
    return version, arrays


@contextmanager
def try_lock(path: Path) -> Iterator[bool | None]:
    """Yield True if the lock is ours, False if another process has it, and None on a file system without locks."""
    lock = filelock.FileLock(path, blocking=False, fallback_to_soft=False)  # a soft lock would outlive a killed run
    try:
        is_ours: bool | None = bool(lock.acquire())
    except OSError as error:
        is_ours = False if isinstance(error, filelock.Timeout) else None
    try:
        yield is_ours
    finally:
        lock.release()


class RunFolder:
    """The folder with one run's summary, results and checkpoint."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def resume_command(self) -> str:
        return f"zosga resume={for_a_shell(self.path)}"

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @property
    def holds_a_run(self) -> bool:
        """Whether the folder has a checkpoint or a finished run, which a new run must not overwrite."""
        if self.has(CHECKPOINT) or self.has(RESULTS):
            return True
        return self.has(SUMMARY) and self.read_summary().get("status") == "finished"

    @contextmanager
    def created(self) -> Iterator[None]:
        """Create the folder, and remove it on exit if it is still empty, as when a setting is refused."""
        if self.has(SWEEP):
            raise InputError(f"{self.path} holds a sweep; choose another folder")
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; give a folder for the run")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            yield
        finally:
            self.remove_if_empty()

    def remove_if_empty(self) -> None:
        with suppress(OSError, InputError):
            if self.path != Path.cwd() and {path.name for path in self.path.iterdir()} <= {LOCK}:
                with self.locked():  # raises if a run is starting here, and the folder then stays
                    pass
                (self.path / LOCK).unlink(missing_ok=True)
                self.path.rmdir()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder, and delete half-written files.

        The system drops the lock when its holder dies, so a killed run can be resumed.
        """
        with try_lock(self.path / LOCK) as is_ours:
            if is_ours is False:
                raise InputError(f"another process is running in {self.path}; wait for it, or stop it")
            for leftover in self.path.glob(PARTIAL_PATTERN):
                leftover.unlink()
            yield

    def read_summary(self) -> dict[str, Any]:
        summary = read_json(self.path / SUMMARY)
        return migrated_run(summary, summary["format"])

    def read_sweep(self) -> dict[str, Any]:
        return migrated_sweep(read_json(self.path / SWEEP), self.path)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_json(self.path / SUMMARY, summary)

    def read_results(self) -> dict[str, np.ndarray]:
        return _read_arrays(self.path / RESULTS, f"delete it, and {self.resume_command} writes it again")[1]

    def write_results(self, results: Mapping[str, np.ndarray]) -> None:
        _write_arrays(self.path / RESULTS, results)

    def read_checkpoint(self) -> Checkpoint:
        remedy = "nothing was changed. Restore it from a copy, or delete it to repeat the run from step 0"
        version, arrays = _read_arrays(self.path / CHECKPOINT, remedy)
        if "header" not in arrays:
            raise InputError(f"{self.path / CHECKPOINT} is not a checkpoint; {remedy}")
        header = migrated_run(json.loads(arrays.pop("header").tobytes()), version)
        return Checkpoint(header | {"format": version}, migrated_state(arrays, header["config"]))

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        header = np.frombuffer(json.dumps(checkpoint.header).encode(), np.uint8)
        _write_arrays(self.path / CHECKPOINT, {"header": header, **checkpoint.arrays})

"""Names for run folders, and what a sweep records about its jobs."""

import hashlib
import math
import os
import re
import secrets
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from zosga_torch.storage.folder import CHECKPOINT, SWEEP, write_json

MOST_NAME_LENGTH = 120
GROUPS = ("scenario", "amplitude", "method", "curve")


def stamp() -> str:
    """Under Slurm, a requeued command must find its folder again. Every other start is new."""
    if job := os.environ.get("SLURM_JOB_ID"):
        command = repr((sys.orig_argv, os.environ.get("SLURM_PROCID")))
        name = f"slurm-{job}_{hashlib.sha256(command.encode()).hexdigest()[:6]}"
        if os.environ.get("SLURM_RESTART_COUNT") or not any(
            Path(top, name).exists() for top in ("outputs", "multirun")
        ):
            return name
    return f"{datetime.now():%Y-%m-%d/%H-%M-%S}_{secrets.token_hex(2)}"


def job_name(number: int, overrides: Sequence[str], swept: Sequence[str]) -> str:
    """Short enough for TensorBoard's list, and with no `=` or `,`, which Hydra would refuse in `resume=DIR`."""
    parts = [str(number)]
    for key, _, value in (text.lstrip("+~").partition("=") for text in overrides):
        if key in swept:
            parts += [value] if key in GROUPS else [key.removeprefix("scenario."), value]
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", re.sub(r"[]['\"]", "", "_".join(parts)))[:MOST_NAME_LENGTH]


def _name_jobs_by(swept: Sequence[str]) -> None:
    # Hydra sends its resolvers along to the workers of every launcher.
    OmegaConf.register_new_resolver("zosga_job", lambda number, texts: job_name(number, texts, swept), replace=True)


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("zosga_stamp", stamp, use_cache=True, replace=True)
    # A resumed run works in its own folder, so Hydra must not make another.
    OmegaConf.register_new_resolver("zosga_unless", lambda resume, new: new if resume is None else ".", replace=True)
    _name_jobs_by([])


def _count_jobs(overrides: list[Override]) -> int | None:
    """Unknown where a sweeper draws the values itself, or takes them from a config group."""
    sweeps = [override for override in overrides if override.is_sweep_override()]
    if not all(override.is_choice_sweep() or override.is_range_sweep() for override in sweeps):
        return None
    if any(override.value_type == ValueType.GLOB_CHOICE_SWEEP for override in sweeps):
        return None
    return math.prod(len(list(override.sweep_iterator())) for override in sweeps)


class SweepRecord(Callback):
    """Names the jobs by what the sweep varies, and counts them so that a missing one is noticed."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        texts = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*texts, *config.hydra.overrides.task])
        by_key = {override.key_or_group: override for override in parsed}
        swept = [key for key, override in by_key.items() if override.is_sweep_override()]
        _name_jobs_by(swept)
        if "resume" in by_key:
            return
        folder = Path(config.hydra.sweep.dir).absolute()
        if any(folder.glob(f"*/{CHECKPOINT}")) and not os.environ.get("SLURM_RESTART_COUNT"):
            raise SystemExit(
                f"error: {folder} already holds a sweep, which was left as it is; choose another hydra.sweep.dir, or "
                "continue its runs with resume=RUN"
            )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / SWEEP, {"swept": swept, "jobs": _count_jobs(list(by_key.values()))})
        except OSError as error:
            raise SystemExit(f"error: cannot write to hydra.sweep.dir={folder}: {error.strerror}") from None
        SweepRecord.folder = folder

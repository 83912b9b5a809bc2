"""Names for run folders, and what a sweep records about its jobs."""

import hashlib
import os
import re
import secrets
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write

from zosga_torch.cli.job_settings import as_written
from zosga_torch.cli.sweep_plan import as_typed, drawn_once, explain_optional_keys, name_bad_jobs, plan_jobs
from zosga_torch.cli.sweep_resume import RESOLVED_BY_JOB
from zosga_torch.settings.keys import override_key, stored_form
from zosga_torch.storage.folder import CHECKPOINT, SWEEP, RunFolder, write_json

MOST_NAME_LENGTH = 60 if os.name == "nt" else 120
"""A whole path on Windows may have only 260 characters."""
NAMED_BY_VALUE = ("scenario", "amplitude", "method", "curve")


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
    for key, _, value in (as_written(text).lstrip("+~").partition("=") for text in overrides):
        if key in swept:
            parts += [value] if key in NAMED_BY_VALUE else [key.removeprefix("scenario."), value]
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", re.sub(r"[]['\"]", "", "_".join(parts)))[:MOST_NAME_LENGTH]


def _name_jobs_by(swept: Sequence[str]) -> None:
    # Hydra sends its resolvers along to the workers of every launcher.
    OmegaConf.register_new_resolver("zosga_job", lambda number, texts: job_name(number, texts, swept), replace=True)


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("zosga_stamp", stamp, use_cache=True, replace=True)
    # A resumed run works in its own folder, so Hydra must not make another.
    OmegaConf.register_new_resolver("zosga_unless", lambda resume, new: new if resume is None else ".", replace=True)
    _name_jobs_by([])


def _swept_and_fixed(hydra: Any, is_grid: bool) -> dict[str, Override]:
    """The sweeper's own parameters and the command line's overrides, by key."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    params = {key: v for key, v in (hydra.sweeper.get("params") or {}).items() if isinstance(v, str | int | float)}
    own = [f"{key}={value}" for key, value in params.items()]
    texts = [*own, *as_typed(hydra.overrides.task)]
    if is_grid:
        texts = list(map(drawn_once, parser.parse_overrides(texts)))
        with read_write(hydra):
            hydra.overrides.task = texts[len(own) :]
            for key, old, new in zip(params, own, texts, strict=False):
                if new != old:
                    hydra.sweeper.params[key] = new.removeprefix(f"{key}=")
    return {override.get_key_element(): override for override in parser.parse_overrides(texts)}


class SweepRecord(Callback):
    """Names the jobs by what the sweep varies, checks them, and stores them so that any can be run later."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            self._record(config)
        except Exception as error:  # Hydra would only warn, and run a sweep that cannot be resumed
            raise SystemExit(f"error: the sweep cannot be planned: {error}") from error

    def _record(self, config: DictConfig) -> None:
        hydra = config.hydra
        is_grid = hydra.sweeper._target_.endswith("BasicSweeper")  # any other draws its own values
        by_key = _swept_and_fixed(hydra, is_grid)
        swept = [override_key(as_written(key)) for key, override in by_key.items() if override.is_sweep_override()]
        _name_jobs_by(swept)
        if "resume" in by_key:
            return
        folder = Path(hydra.sweep.dir).absolute()
        if any(folder.glob(f"*/**/{CHECKPOINT}")) and not os.environ.get("SLURM_RESTART_COUNT"):
            raise SystemExit(
                f"error: {folder} already holds a sweep, which was left as it is; choose another hydra.sweep.dir, or "
                f"finish it with {RunFolder(folder).resume_command}"
            )
        launcher = [
            text
            for text in as_typed(hydra.overrides.hydra)
            if override_key(text).startswith(("hydra/launcher", "hydra.launcher"))
        ]
        record: dict[str, Any] = {"swept": swept, "jobs": None, "launcher": launcher}
        if is_grid:
            jobs = plan_jobs(config, list(by_key.values()))
            explain_optional_keys(jobs, as_typed(hydra.overrides.task))
            name_bad_jobs(jobs, runs_here=hydra.launcher._target_.endswith(("BasicLauncher", "JoblibLauncher")))
            planned = [{"folder": name, "overrides": job.overrides, "config": job.tree} for name, job in jobs]
            record |= {"jobs": len(jobs), "planned": stored_form(planned), RESOLVED_BY_JOB: True}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / SWEEP, record)
        except OSError as error:
            raise SystemExit(f"error: cannot write to hydra.sweep.dir={folder}: {error.strerror}") from None
        SweepRecord.folder = folder

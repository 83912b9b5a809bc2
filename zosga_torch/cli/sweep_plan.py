"""A sweep's jobs, worked out and checked before the first one starts."""

import itertools
import json
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.cli.hydra_errors import missing_key, short_message
from zosga_torch.cli.job_settings import OPTIONAL, JobSettings, as_written, job_settings
from zosga_torch.settings.keys import override_key, stored_form
from zosga_torch.settings.parsing import literal, parse


class KeyIsMissing(BaseException):
    """Some job lacks a key that the command sets. Hydra would make a warning of any Exception in a callback."""


class PlannedJob(NamedTuple):
    folder: str
    """Within the sweep's."""
    settings: JobSettings


def as_typed(overrides: Any) -> list[str]:
    """Reading them one by one would resolve their interpolations, and against the sweep's config, not a job's."""
    return list(OmegaConf.to_container(overrides, resolve=False))  # type: ignore[arg-type]


def drawn_once(override: Override) -> str:
    """Its text, with the order of a shuffle settled: Hydra's sweeper parses it again, and would draw another."""
    if override.is_discrete_sweep() and getattr(override.value(), "shuffle", False):
        return f"{override.get_key_element()}=choice({','.join(override.sweep_string_iterator())})"
    return str(override.input_line)


def _each_jobs_overrides(overrides: list[Override]) -> Iterator[list[str]]:
    """In the order and the words of Hydra's basic sweeper."""
    choices = [
        [
            f"{override.get_key_element()}={value}"
            for value in (
                override.sweep_string_iterator()
                if override.is_sweep_override()
                else [override.get_value_element_as_str()]
            )
        ]
        for override in overrides
    ]
    return map(list, itertools.product(*choices))


def _plan_job(config: DictConfig, texts: list[str], number: int) -> PlannedJob:
    """As a launcher composes it, so that `${hydra:...}` means what it will mean in the job."""
    composed = GlobalHydra.instance().config_loader().load_sweep_config(config, texts)
    with open_dict(composed):
        composed.hydra.job.id = composed.hydra.job.num = number
    outer = HydraConfig.instance().cfg
    try:
        HydraConfig.instance().set_config(composed)
        folder = str(composed.hydra.sweep.subdir)
        with read_write(composed.hydra):
            composed.hydra.runtime.output_dir = os.path.abspath(os.path.join(composed.hydra.sweep.dir, folder))
        HydraConfig.instance().set_config(composed)
        return PlannedJob(folder, job_settings(composed, composed.hydra))
    finally:
        HydraConfig.instance().cfg = outer


def plan_jobs(config: DictConfig, overrides: list[Override]) -> list[PlannedJob]:
    """If a job cannot even be composed, Hydra runs none. This names all such."""
    jobs, errors, typed = [], [], as_typed(config.hydra.overrides.task)
    for number, texts in enumerate(_each_jobs_overrides(overrides)):
        try:
            jobs.append(_plan_job(config, texts, number))
        except (HydraException, InputError, OmegaConfBaseException) as error:
            if (key := missing_key(error)) and any(text.startswith(f"{key}=") for text in typed):
                raise KeyIsMissing(key) from None
            errors.append(short_message(error))
    if errors:
        raise SystemExit("\n".join(dict.fromkeys(errors)))
    return jobs


def explain_optional_keys(jobs: list[PlannedJob], overrides: list[str]) -> None:
    for key in [override_key(as_written(text)) for text in overrides if text.startswith(f"+{OPTIONAL}.")]:
        group = key.partition(".")[0]
        names: dict[bool, dict[str, None]] = {True: {}, False: {}}
        for job in jobs:
            choice = job.settings.tree[group]
            names[key in job.settings.skipped][str(choice.get("name") or choice.get("_target_"))] = None
        if not names[False]:
            raise SystemExit(f"error: {key} is not a setting of {' or '.join(names[True])}; zosga --help lists them")
        if names[True]:
            print(f"{key} applies to {', '.join(names[False])}, and not to {', '.join(names[True])}", file=sys.stderr)


def name_bad_jobs(jobs: list[PlannedJob], runs_here: bool) -> None:
    """A device and its memory are judged only where the jobs will run."""
    from zosga_torch.settings.scenario import build_source  # loads torch
    from zosga_torch.simulation.chunking import check_settings

    built: dict[str, Any] = {}
    bad = 0
    for job in jobs:
        try:
            settings = parse(job.settings.tree)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the job will say it
                if (key := json.dumps(stored_form(settings.scenario))) not in built:
                    built = {key: build_source(literal(settings.scenario))}
                check_settings(settings, built[key], runs_here)
        except Exception as error:  # a plug-in may fail in any way
            print(f"job {job.folder} will fail: {error}", file=sys.stderr, flush=True)
            bad += 1
    if bad:
        print(f"{bad} of {len(jobs)} jobs have a bad setting. The others start now.", file=sys.stderr, flush=True)

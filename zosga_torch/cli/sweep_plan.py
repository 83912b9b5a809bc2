"""A sweep's jobs, worked out and checked before the first one starts."""

import itertools
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, open_dict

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


def _each_jobs_overrides(overrides: list[Override]) -> Iterator[list[str]]:
    """In the order of Hydra's basic sweeper."""
    choices = [
        [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
        if o.is_sweep_override()
        else [o.input_line]
        for o in overrides
    ]
    return map(list, itertools.product(*choices))  # type: ignore[arg-type]


def plan_jobs(config: DictConfig, overrides: list[Override]) -> list[PlannedJob]:
    """If a job cannot even be composed, Hydra runs none. This names all such."""
    loader, jobs, errors = GlobalHydra.instance().config_loader(), [], []
    for number, texts in enumerate(_each_jobs_overrides(overrides)):
        try:
            composed = loader.load_sweep_config(config, texts)
            with open_dict(composed):
                composed.hydra.job.id = composed.hydra.job.num = number
            jobs.append(PlannedJob(str(composed.hydra.sweep.subdir), job_settings(composed, composed.hydra)))
        except (HydraException, InputError) as error:
            if (key := missing_key(error)) and any(t.startswith(f"{key}=") for t in config.hydra.overrides.task):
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
    from zosga_torch.settings.scenario import Scenario  # loads torch
    from zosga_torch.simulation.chunking import check_settings

    built: dict[str, Any] = {}
    bad = 0
    for job in jobs:
        try:
            settings = parse(job.settings.tree)
            if (key := json.dumps(stored_form(settings.scenario))) not in built:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the job will say it
                    built = {key: Scenario(literal(settings.scenario))}
            check_settings(settings, built[key], runs_here)
        except Exception as error:  # a plug-in may fail in any way
            print(f"job {job.folder} will fail: {error}", file=sys.stderr, flush=True)
            bad += 1
    if bad:
        print(f"{bad} of {len(jobs)} jobs have a bad setting. The others start now.", file=sys.stderr, flush=True)

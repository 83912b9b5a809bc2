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
from zosga_torch.cli.hydra_errors import short_message
from zosga_torch.cli.job_settings import JobSettings, job_settings
from zosga_torch.config.keys import stored_form
from zosga_torch.config.parsing import literal, parse


class PlannedJob(NamedTuple):
    """One job of a sweep, before it runs."""

    folder: str
    """The job's folder, relative to the sweep's."""
    settings: JobSettings


def unresolved_overrides(overrides: Any) -> list[str]:
    """Return Hydra's list of overrides with their interpolations unresolved.

    Reading them one by one would resolve them, and against the sweep's config, not a job's.
    """
    return list(OmegaConf.to_container(overrides, resolve=False))  # type: ignore[arg-type]


def with_fixed_shuffle(override: Override) -> str:
    """Return an override's text, with the order of a shuffle fixed.

    Hydra's sweeper parses the text again, and would draw another order.
    """
    if override.is_discrete_sweep() and getattr(override.value(), "shuffle", False):
        return f"{override.get_key_element()}=choice({','.join(override.sweep_string_iterator())})"
    return str(override.input_line)


def _each_jobs_overrides(overrides: list[Override]) -> Iterator[list[str]]:
    """Yield the overrides of each job of the grid, in the order and the spelling of Hydra's basic sweeper."""
    choices = []
    for override in overrides:
        if override.is_sweep_override():
            values = list(override.sweep_string_iterator())
        else:
            values = [override.get_value_element_as_str()]
        choices.append([f"{override.get_key_element()}={value}" for value in values])
    for combination in itertools.product(*choices):
        yield list(combination)


def _plan_job(config: DictConfig, texts: list[str], number: int) -> PlannedJob:
    """Compose one job's config as a launcher does, so that `${hydra:...}` means what it will mean in the job."""
    composed = GlobalHydra.instance().config_loader().load_sweep_config(config, texts)
    with open_dict(composed):
        composed.hydra.job.id = number
        composed.hydra.job.num = number
    outer = HydraConfig.instance().cfg
    try:
        HydraConfig.instance().set_config(composed)
        folder = str(composed.hydra.sweep.subdir)
        with read_write(composed.hydra):
            composed.hydra.runtime.output_dir = os.path.abspath(os.path.join(composed.hydra.sweep.dir, folder))
        HydraConfig.instance().set_config(composed)  # again, as Hydra keeps a copy, which lacks the folder
        return PlannedJob(folder, job_settings(composed, composed.hydra))
    finally:
        HydraConfig.instance().cfg = outer


def plan_jobs(config: DictConfig, overrides: list[Override]) -> list[PlannedJob]:
    """Return every job of a grid sweep. If some cannot be composed, Hydra runs none, so exit with all their errors."""
    jobs = []
    errors = []
    for number, texts in enumerate(_each_jobs_overrides(overrides)):
        try:
            jobs.append(_plan_job(config, texts, number))
        except (HydraException, InputError, OmegaConfBaseException) as error:
            errors.append(short_message(error))
    if errors:
        raise SystemExit("\n".join(dict.fromkeys(errors)))
    return jobs


def explain_skipped_keys(jobs: list[PlannedJob]) -> None:
    """Print which choices an option applies to, where that is not all. Exit if it applies to none."""
    for key in dict.fromkeys(key for job in jobs for key in job.settings.skipped):
        names: dict[bool, dict[str, None]] = {False: {}, True: {}}
        for job in jobs:
            choice = job.settings.tree[key.partition(".")[0]]
            names[key not in job.settings.skipped][str(choice.get("name") or choice.get("_target_"))] = None
        if not names[True]:
            raise SystemExit(f"error: {key} is not a setting of {' or '.join(names[False])}; zosga --help lists them")
        print(f"{key} applies to {', '.join(names[True])}, and not to {', '.join(names[False])}", file=sys.stderr)


def print_bad_jobs(jobs: list[PlannedJob], runs_here: bool) -> None:
    """Print the jobs whose settings will be refused. A device and its memory are checked only if `runs_here`."""
    from zosga_torch.scenario.scenario import build_source  # loads torch
    from zosga_torch.simulation.devices import check_settings

    built: dict[str, Any] = {}  # only the last scenario, which the next job often shares
    bad = 0
    for job in jobs:
        try:
            settings = parse(job.settings.tree)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the job will say it
                key = json.dumps(stored_form(job.settings.tree["scenario"]))
                if key not in built:
                    built = {key: build_source(literal(job.settings.tree["scenario"]))}
                check_settings(settings, built[key], runs_here)
        except Exception as error:  # a plug-in may fail in any way
            print(f"job {job.folder} will fail: {error}", file=sys.stderr, flush=True)
            bad += 1
    if bad:
        print(f"{bad} of {len(jobs)} jobs have a bad setting. The others start now.", file=sys.stderr, flush=True)

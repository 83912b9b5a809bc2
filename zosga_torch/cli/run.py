"""`zosga`: the Hydra application."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.cli.config_folder import UsersSearchPath, register_options, require_nothing_hidden
from zosga_torch.cli.errors import prepare_output
from zosga_torch.cli.sweep_plan import SWEEP_OPTIONS, short_message
from zosga_torch.cli.sweeps import SweepRecord, launcher_overrides, register_resolvers, stamp, unfinished_jobs
from zosga_torch.io.folder import SWEEP
from zosga_torch.readers.axes import SPLIT_AXIS
from zosga_torch.scenario.composing import builtin_folder
from zosga_torch.scenario.keys import is_file_key, override_key, require_one_spelling, with_surface
from zosga_torch.scenario.settings import GROUPS
from zosga_torch.text import for_a_shell

PATH_KEYS = ("resume", "hydra.run.dir", "hydra.sweep.dir")


def task(config: DictConfig) -> float:
    """Run one job, and return its gain for a sweeper that optimises it."""
    from zosga_torch.cli.job import run_job  # loads torch, which --help does without

    return run_job(config)


def _quoted(paths: Iterable[str | Path]) -> str:
    """Return the paths as a list of quoted strings in Hydra's grammar."""
    escaped = [str(path).rstrip("\\").replace("'", "\\'") for path in paths]
    return ",".join(f"'{path}'" for path in escaped)


def _quote_path(argument: str, is_sweep: bool) -> str:
    """Quote a path or a file's axes, of which Hydra's grammar refuses much: spaces, brackets, `=`, accents."""
    key, _, value = argument.partition("=")
    is_path = key in PATH_KEYS or is_file_key(key.lstrip("+")) or (key.endswith(".axes") and SPLIT_AXIS.search(value))
    if not is_path or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return argument
    is_list = is_sweep and "," in value and not key.startswith("hydra.") and not os.path.exists(value)
    return f"{key}={_quoted(value.split(',') if is_list else [value])}"


def _resume_sweep(sweep: Path, others: list[str]) -> list[str]:
    """Return the arguments of a new sweep over the unfinished jobs of `sweep`. `others` are the user's further ones."""
    SweepRecord.folder = sweep
    keys = {override_key(argument) for argument in others}
    jobs = unfinished_jobs(sweep, extends="steps" in keys)
    print(f"{len(jobs)} job(s) of {sweep} are still to run.", file=sys.stderr)
    if not jobs:
        sys.exit(0)
    arguments = [f"resume={_quoted(jobs)}", *launcher_overrides(sweep, others)]
    if "hydra.sweep.dir" not in keys:
        logs = sweep / ".resumed" / stamp()
        arguments.append(f"hydra.sweep.dir={_quoted([logs])}")
    return arguments + others


def _with_options_forced(arguments: list[str]) -> list[str]:
    """Give each key within a group as `++KEY`, so that Hydra also composes the jobs that lack it. Those drop it."""
    options = [text for text in arguments if re.match(rf"({'|'.join(GROUPS)})\.[^=]+=", text)]
    forced = [f"++{text}" if text in options else text for text in arguments]
    if options:  # argparse wants the overrides side by side
        forced.insert(arguments.index(options[0]), f"+{SWEEP_OPTIONS}=[{_quoted(map(override_key, options))}]")
    return forced


def _prepare_arguments() -> list[str]:
    """Return the command line to give Hydra. `--check-gpu` runs here instead, and exits."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--check-gpu", nargs="?", const="cuda")
    known, rest = parser.parse_known_args()
    if known.check_gpu:
        from zosga_torch.cli.gpu_check import check_device

        sys.exit(0 if check_device(known.check_gpu) else 1)
    if any(argument.startswith("--e") for argument in rest):
        raise InputError("--experimental-rerun would unpickle a file; continue a run with resume=DIR")

    require_one_spelling([override_key(argument) for argument in rest])
    rest = [with_surface(argument) for argument in rest]
    is_sweep = known.multirun
    resumed = [argument for argument in rest if argument.startswith("resume=")]
    if resumed:
        typed_path = resumed[-1].removeprefix("resume=").strip("'\"")
        folder = Path(typed_path).expanduser().absolute()
        if os.path.isfile(folder / SWEEP):
            others = [argument for argument in rest if argument not in resumed]
            rest = _resume_sweep(folder, others)
            is_sweep = True

    UsersSearchPath.folder = known.config_dir
    if known.config_dir is not None:
        require_nothing_hidden(known.config_dir)
    arguments = [_quote_path(argument, is_sweep) for argument in rest]
    may_be_sweep = is_sweep or any(re.match(r"\+?experiment=|hydra.mode=MULTIRUN", argument) for argument in rest)
    return ["--multirun"] * is_sweep + (_with_options_forced(arguments) if may_be_sweep and not resumed else arguments)


def _report_sweep(folder: Path) -> bool:
    """Print a sweep's problems and how to view its runs, and return whether all its jobs have finished."""
    from zosga_torch.io.merging import find_runs

    problems = []
    with contextlib.suppress(InputError):
        problems = find_runs([folder]).problems
    for problem in problems:
        print(problem, file=sys.stderr)
    quoted = for_a_shell(folder)
    print(f"Compare the runs with: zosga-report {quoted}\nWatch them with: tensorboard --logdir {quoted}")
    return not problems


def main() -> None:
    shows_tracebacks = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra leaves the reporting to us
    if hasattr(argparse.ArgumentParser, "_check_help"):  # from Python 3.14 on; it refuses a help text of Hydra 1.3
        argparse.ArgumentParser._check_help = lambda *_: None  # noqa: SLF001
    prepare_output()
    register_resolvers()
    register_options()
    try:
        sys.argv[1:] = _prepare_arguments()
        hydra.main(str(builtin_folder()), "config", version_base="1.3")(task)()
    except BrokenPipeError:  # as in zosga --help | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
        if shows_tracebacks:
            raise
        print(short_message(error), file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if SweepRecord.folder is not None:
            ending = sys.exc_info()[1]
            is_failing = getattr(ending, "code", ending)  # an exit code other than 0, or any other exception
            has_finished = _report_sweep(SweepRecord.folder)
            if not has_finished and not is_failing:
                sys.exit(1)

"""`zosga`: the Hydra application."""

import argparse
import contextlib
import os
import shutil
import sys
from pathlib import Path

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.cli.config_folder import readable_copy, register_options
from zosga_torch.cli.errors import prepare_output
from zosga_torch.cli.sweeps import SweepRecord, register_resolvers
from zosga_torch.settings.config_files import builtin_folder
from zosga_torch.settings.keys import is_file_key

PATH_KEYS = ("resume", "hydra.run.dir", "hydra.sweep.dir")


def task(config: DictConfig) -> None:
    from zosga_torch.cli.job import run_job  # loads torch, which --help and a sweep's launcher do without

    run_job(config)


def _quote_path(argument: str, is_sweep: bool) -> str:
    """Hydra's grammar refuses much that a path may hold: spaces, brackets, `=`, accents."""
    key, _, value = argument.partition("=")
    is_path = key in PATH_KEYS or is_file_key(key.lstrip("+"))
    if not is_path or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return argument
    is_list = is_sweep and "," in value and not key.startswith("hydra.") and not os.path.exists(value)
    paths = [path.rstrip("\\").replace("'", "\\'") for path in (value.split(",") if is_list else [value])]
    return f"{key}=" + ",".join(f"'{path}'" for path in paths)


def _prepare_arguments(cleanup: contextlib.ExitStack) -> list[str]:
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
    flags = ["--multirun"] if known.multirun else []
    if known.config_dir is not None:
        # Beside the outputs, not in /tmp: a cluster's other nodes must see it too.
        scratch = Path(f".zosga-conf-{os.getpid()}").absolute()
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        flags += ["--config-dir", str(readable_copy(known.config_dir, scratch))]
    return flags + [_quote_path(argument, known.multirun) for argument in rest]


def _short_message(error: Exception) -> str:
    if isinstance(error, yaml.YAMLError):
        return f"error: a config file is not valid YAML: {error}"
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"error: {error.filename}: {error.strerror}; check hydra.run.dir or hydra.sweep.dir"
    message = str(error).split("\nConfig search path:")[0].strip()
    if isinstance(error.__cause__, OmegaConfBaseException):
        message += "\n" + str(error.__cause__).splitlines()[0]
    if "To append to your config use" in message:  # appending a misspelt key would only fail later
        message = f"{message.splitlines()[0]} There is no such setting; zosga --help lists them."
    return message if message.startswith("error:") else f"error: {message}"


def _report_sweep(folder: Path) -> None:
    from zosga_torch.report.merging import find_runs  # loads SciPy

    with contextlib.suppress(InputError):
        for problem in find_runs([folder]).problems:
            print(problem, file=sys.stderr)
    print(f"Compare the runs with: zosga-report {folder}\nWatch them with: tensorboard --logdir {folder}")


def main() -> None:
    shows_tracebacks = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra leaves the reporting to us
    prepare_output()
    register_resolvers()
    register_options()
    try:
        with contextlib.ExitStack() as cleanup:
            sys.argv[1:] = _prepare_arguments(cleanup)
            hydra.main(str(builtin_folder()), "config", version_base="1.3")(task)()
    except (InputError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
        if shows_tracebacks:
            raise
        print(_short_message(error), file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if SweepRecord.folder is not None:
            _report_sweep(SweepRecord.folder)

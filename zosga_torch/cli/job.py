"""One Hydra job: it hands its config to the simulator, and turns errors into short messages."""

import contextlib
import itertools
import math
import platform
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from zosga_torch.checks import InputError, KernelUnavailableError
from zosga_torch.cli.errors import prepare_output
from zosga_torch.cli.sweep_plan import is_grid, job_settings
from zosga_torch.io.folder import FIGURE, RESULTS, SUMMARY, RunFolder, try_lock
from zosga_torch.io.record import describe_error
from zosga_torch.plugins import Tree
from zosga_torch.result import describe_rates
from zosga_torch.run import Request, execute
from zosga_torch.scenario.keys import override_key
from zosga_torch.scenario.settings import GROUPS
from zosga_torch.signals import exit_on_signals
from zosga_torch.typed import flatten


@contextlib.contextmanager
def spread_over_gpus(sweep: Path | None) -> Iterator[str]:
    """Yield the GPU that `device=auto` tries in this job.

    The parallel jobs of a sweep each lock the lowest free slot, and the slots go round the GPUs.
    """
    if sweep is None or torch.cuda.device_count() < 2:
        yield "cuda"
        return
    for slot in itertools.count():
        with try_lock(sweep / f".gpu-slot-{platform.node()}-{slot}") as is_ours:
            if is_ours is False:
                continue
            # Where the file system has no locks, the job's number stands in for the slot.
            number = slot if is_ours else int(HydraConfig.get().job.num)
            yield f"cuda:{number % torch.cuda.device_count()}"
            return


def _named_settings(tree: Tree, overrides: list[str]) -> Tree:
    """Return the settings that the command line itself sets, by dotted key. `method=x` sets `method.name`."""
    keys = {f"{key}.name" if key in GROUPS else key for key in map(override_key, overrides)}
    if keys & {"experiment", "curve"} and tree.get("resume") is not None:
        raise InputError("resume continues with the stored config; leave out +experiment and +curve")
    prefixes = tuple(f"{key}." for key in keys)
    return {key: value for key, value in flatten(tree).items() if f"{key}.".startswith(prefixes)}


def run_job(composed: DictConfig) -> float:
    """Run one job, and return its gain.

    Optuna would end its sweep at the first job that raises, so there a failed job returns the worst gain instead.
    """
    direction = HydraConfig.get().sweeper.get("direction")
    if direction is None or HydraConfig.get().mode != RunMode.MULTIRUN:
        return _run(composed)
    try:
        return _run(composed)
    except CompactHydraException:
        pass  # it has been printed
    except Exception:
        traceback.print_exc()
    return -math.inf if "maximize" in str(direction) else math.inf


def _run(composed: DictConfig) -> float:
    """Run the job, print its rates, and return its gain. In a sweep, an error ends only this job."""
    prepare_output()
    hydra = HydraConfig.get()
    output = Path(hydra.runtime.output_dir)
    sweep = Path(hydra.runtime.cwd, hydra.sweep.dir) if hydra.mode == RunMode.MULTIRUN else None
    try:
        tree, overrides, skipped = job_settings(composed, hydra)
        if skipped and sweep is None:
            raise InputError(f"{skipped[0]} is not a setting; zosga --help lists them")
        if skipped and not is_grid(hydra):  # a grid's plan has said so
            print(f"warning: this job has no setting {', '.join(skipped)}", file=sys.stderr)
        with exit_on_signals(), spread_over_gpus(sweep) as device:
            named = _named_settings(tree, overrides)
            request = Request(tree, named, overrides, output, auto_device=device, records_refusal=sweep is not None)
            result, summary = execute(request)
        speed = f"{summary['steps_per_second']:,.0f} simulation-steps/s, {summary['backend']} backend"
        files = f"{result.folder} ({FIGURE}, {RESULTS}, {SUMMARY}, TensorBoard events)"
        print(describe_rates(result, ("speed", speed), ("files", files)), flush=True)
        return result.gain.mean
    except (InputError, KernelUnavailableError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        message = f"error: {describe_error(error)}"
        if sweep is None:
            raise SystemExit(message) from None
        print(message, file=sys.stderr, flush=True)  # Hydra shows only the first failure, at the very end
        raise CompactHydraException(message) from None
    finally:
        RunFolder(output).remove_if_empty()  # Hydra makes it before a job can refuse its settings

"""One Hydra job: it hands its config to the simulator, and turns errors into short messages."""

import contextlib
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from zosga_torch.checks import InputError, KernelUnavailableError
from zosga_torch.cli.errors import prepare_output
from zosga_torch.cli.signals import exit_on_signals
from zosga_torch.settings.keys import Tree, flatten, override_key
from zosga_torch.settings.parsing import resolved
from zosga_torch.settings.schema import GROUPS
from zosga_torch.simulation.record import describe_error
from zosga_torch.simulation.request import Request
from zosga_torch.simulation.run import execute
from zosga_torch.storage.folder import FIGURE, RESULTS, SUMMARY, RunFolder


@contextlib.contextmanager
def spread_over_gpus(sweep: Path | None) -> Iterator[str]:
    """What `device=auto` means. A sweep's parallel jobs each hold the lowest free slot, and slots go round the GPUs."""
    if sweep is None or torch.cuda.device_count() < 2:
        yield "auto"
        return
    slot, host = 0, platform.node()
    while True:
        lock = FileLock(sweep / f".gpu-slot-{host}-{slot}", timeout=0)
        try:
            lock.acquire()
            break
        except Timeout:
            slot += 1
        except NotImplementedError:  # a file system without locks
            slot = int(HydraConfig.get().job.num)
            break
    try:
        yield f"cuda:{slot % torch.cuda.device_count()}"
    finally:
        lock.release()


def _named_settings(tree: Tree, overrides: list[str]) -> Tree:
    """Those that the command line itself sets. A group stands for its name."""
    keys = {f"{key}.name" if key in GROUPS else key for key in map(override_key, overrides)}
    if keys & {"experiment", "curve"} and tree.get("resume") is not None:
        raise InputError("resume continues with the stored config; leave out +experiment and +curve")
    return {key: value for key, value in flatten(tree).items() if any(f"{key}.".startswith(f"{k}.") for k in keys)}


def run_job(composed: DictConfig) -> None:
    prepare_output()
    hydra = HydraConfig.get()
    overrides, output = list(hydra.overrides.task), Path(hydra.runtime.output_dir)
    sweep = Path(hydra.sweep.dir) if hydra.mode == RunMode.MULTIRUN else None
    try:
        tree = resolved(composed)
        with exit_on_signals(), spread_over_gpus(sweep) as device:
            named = _named_settings(tree, overrides)
            request = Request(tree, named, overrides, output, auto_device=device, records_refusal=sweep is not None)
            result, summary = execute(request)
        print(
            f"{result._describe_rates()}\n"
            f"speed             {summary['steps_per_second']:,.0f} simulation-steps/s, {summary['backend']} backend\n"
            f"files             {result.folder} ({FIGURE}, {RESULTS}, {SUMMARY}, TensorBoard events)",
            flush=True,
        )
    except (InputError, KernelUnavailableError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        message = f"error: {describe_error(error)}"
        if sweep is None:
            raise SystemExit(message) from None
        print(message, file=sys.stderr, flush=True)  # Hydra shows only the first failure, at the very end
        raise CompactHydraException(message) from None
    finally:
        RunFolder(output).remove_if_empty()  # Hydra makes it before a job can refuse its settings

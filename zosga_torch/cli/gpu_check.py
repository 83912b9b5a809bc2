"""`zosga --check-gpu`: compares a device's results with the CPU's, times it, and prints a report."""

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from zosga_torch import __version__, simulate, wmmse
from zosga_torch.compute import choose_device

WMMSE_SIZES = ((4, 6), (8, 4), (16, 16), (40, 64))
RUNS: dict[str, dict[str, Any]] = {
    "zosga": {"method": "zosga", "wmmse": {"init": "matched"}},
    "zosga_adaptive, noisy": {"method": "zosga_adaptive", "estimation_error_db": -20},
    "first_order, varactor": {"method": "first_order", "surface": "varactor"},
    "tts_ssco, two surfaces": {"method": "tts_ssco", "scenario": "two_irs"},
    "400 elements, double": {"scenario": {"name": "one_irs", "irs_shape": [20, 20]}, "precision": "double"},
}
TIMED_SIMULATIONS = (128, 2000, 20_000)
TOLERANCE = 1e-3


def _run(device: str, **settings: Any) -> Any:
    sizes: dict[str, Any] = {"simulations": 37, "steps": 20, "evaluation_draws": 2}
    return simulate(device=device, backend="fused", progress=False, **sizes | settings)


def _agreement(ours: torch.Tensor, expected: torch.Tensor) -> str:
    """Describe the relative error from the CPU, and raise if it is past the tolerance or NaN."""
    error = float((ours.cpu() - expected).abs().max() / expected.abs().max())
    if not error <= TOLERANCE:
        raise AssertionError(f"it differs from the CPU by {error:.1e}")
    return f"within {error:.0e} of the CPU"


def _microseconds(work: Callable[[], object], device: str) -> float:
    """Return the shortest time of three calls of `work`."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        if device != "cpu":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return min(times) * 1e6


def _check_wmmse(device: str, size: tuple[int, int], dtype: torch.dtype) -> str:
    h = torch.randn(500, *size, dtype=dtype, device="cpu", generator=torch.Generator().manual_seed(0))
    solve = partial(wmmse, h.to(device), 10.0, backend="fused")
    agreement = _agreement(solve().sum_rate[:20], wmmse(h[:20], 10.0, backend="torch").sum_rate)
    return f"{agreement}; {_microseconds(solve, device) / len(h):.3g} us per problem"


def _check_run(device: str, settings: dict[str, Any]) -> str:
    return _agreement(_run(device, **settings).sum_rate.values, _run("cpu", **settings).sum_rate.values)


def _check_chunks(device: str) -> str:
    whole = _run(device)
    in_chunks = _run(device, chunk=10, log_every=7, checkpoint_seconds=0)
    if not torch.equal(whole.theta, in_chunks.theta):
        raise AssertionError("chunks and blocks change the result")
    return "bit for bit the same"


def _time_steps(device: str, simulations: int) -> str:
    """Describe the time per step and simulation. The difference of two runs cancels the cost of starting one."""
    run = partial(_run, device, simulations=simulations)
    long = _microseconds(partial(run, steps=400), device)
    short = _microseconds(partial(run, steps=100), device)
    each = (long - short) / 300 / simulations
    return f"{each:.3g} us per simulation-step"


def _checks(device: str) -> Iterator[tuple[str, Callable[[], str]]]:
    """Yield each check's title, and a function that returns its result as text or raises."""
    for size in WMMSE_SIZES:
        for dtype in (torch.complex64, torch.complex128):
            yield f"wmmse {size[0]} x {size[1]}, {dtype}", partial(_check_wmmse, device, size, dtype)
    for name, settings in RUNS.items():
        yield name, partial(_check_run, device, settings)
    yield "chunks", partial(_check_chunks, device)
    for simulations in TIMED_SIMULATIONS:
        yield f"{simulations} simulations", partial(_time_steps, device, simulations)
    yield "the CPU, for comparison", partial(_time_steps, "cpu", TIMED_SIMULATIONS[0])


def _describe(device: torch.device) -> str:
    """Return the versions and the hardware, for the head of the report."""
    versions = [f"torch {torch.__version__} (CUDA {torch.version.cuda})"]
    for package in importlib.metadata.distributions():
        if "nvrtc" in package.name or package.name == "cuda-bindings":
            versions.append(f"{package.name} {package.version}")
    lines = [
        f"zosga-torch {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(versions),
    ]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        lines.append(f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB")
    return "\n".join(lines)


def check_device(name: str) -> bool:
    """Run and print every check, and return whether all passed. A fallback to a slower path counts as a failure."""
    device = choose_device(name)
    failures = 0
    print(_describe(device), flush=True)
    for title, check in _checks(str(device)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                print(f"ok      {title}: {check()}", flush=True)
        except Exception as error:  # the report should go on, whatever a driver does
            print(f"FAILED  {title}: {type(error).__name__}: {error}", flush=True)
            failures += 1
    verdict = f"{failures} checks failed." if failures else "All checks passed."
    print(verdict, "Please send us this report, as an issue.")
    return not failures

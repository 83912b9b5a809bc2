"""Checks what only a real GPU can show, and `make test` does not. Each check has a process of its own.

    python scripts/check_gpu.py [REGEX] [--device cpu]

The checks named `alone_*` take all of the GPU's memory, or measure a time, so they come last and one at a time.
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import zosga_torch as z
from zosga_torch import run as running

ZOSGA = [sys.executable, "-m", "zosga_torch"]
README = Path(__file__).parents[1] / "README.md"
LARGE_SURFACE = {"name": "one_irs", "irs_shape": [32, 32]}
"""Its team has several warps."""
KINDS = {"default": {}, "two_aps": {"scenario": "two_aps"}, "instantaneous": {"method": "instantaneous"}}


def simulate(device: str, **settings: Any) -> Any:
    sizes = {} if "resume" in settings else {"simulations": 300, "steps": 40, "evaluation_draws": 4}
    return z.simulate(device=device, progress=False, **sizes | settings)


def channels(device: str, *shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed)).to(device)


def zosga(*arguments: str) -> str:
    ended = subprocess.run([*ZOSGA, *arguments], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr[-1500:]
    assert "warning" not in ended.stderr.lower(), ended.stderr[-1500:]
    return ended.stderr + ended.stdout


def results_in(folder: str | Path) -> dict[str, np.ndarray]:
    with np.load(Path(folder) / "results.npz") as results:
        return dict(results)


def default_command(device: str) -> str:
    printed = zosga("hydra.run.dir=auto")
    assert re.search(f"on {device}.*, fused backend", printed), printed
    zosga("hydra.run.dir=cpu", "device=cpu")
    ours, of_cpu = (results_in(folder)["sum_rate"].mean() for folder in ("auto", "cpu"))
    assert abs(ours - of_cpu) < 2e-3
    return f"a sum rate of {ours:.4f}, and {of_cpu:.4f} on the CPU"


def same_bits(kind: str, device: str) -> None:
    """Shards, chunks, and a resume in another process."""
    run = partial(simulate, device, **KINDS[kind])
    run(folder="whole")
    run(folder="chunks", chunk=77)
    run(folder="resumed", steps=17)
    zosga("resume=resumed", "steps=40")
    for shard in range(3):
        run(folder=f"shard{shard}", shards=3, shard=shard)
    whole = results_in("whole")
    for name in ("theta", "sum_rate"):
        np.testing.assert_array_equal(results_in("chunks")[name], whole[name])
        np.testing.assert_array_equal(np.concatenate([results_in(f"shard{i}")[name] for i in range(3)]), whole[name])
    np.testing.assert_equal(results_in("resumed"), whole)


def other_device(device: str) -> None:
    expected = simulate("cpu").sum_rate.mean
    for number, (first, second) in enumerate([(device, "cpu"), ("cpu", device)]):
        simulate(first, steps=17, folder=f"run{number}")
        assert abs(simulate(second, resume=f"run{number}", steps=40).sum_rate.mean - expected) < 1e-3


def _training(device: str, loss_of: Callable[[Tensor, Tensor], Tensor] | None = None) -> Tensor:
    """Return the users' gains after a few steps of gradient descent."""
    gains = torch.ones(4, 1, device=device, requires_grad=True)
    for step in range(6):
        (gradient,) = torch.autograd.grad((loss_of or _loss)(gains, channels(device, 500, 4, 6, seed=step)), gains)
        with torch.no_grad():
            gains -= 0.1 * gradient
    return gains.detach().cpu()


def _loss(gains: Tensor, h: Tensor, gradient: str = "unrolled") -> Tensor:
    return -z.wmmse(gains * h, 10.0, gradient=gradient, check=False).sum_rate.mean()


def side_stream(device: str) -> None:
    expected = _training(device)
    torch.testing.assert_close(expected, _training("cpu"), rtol=1e-4, atol=0)
    h = channels(device, 500, 4, 6)
    rates = z.wmmse(2 * h, 7.0).rates.cpu()
    with torch.cuda.stream(torch.cuda.Stream()):
        assert torch.equal(_training(device), expected)
        torch.cuda._sleep(10**8)  # noqa: SLF001  # a launch on another stream would now overtake its input
        assert torch.equal(z.wmmse(2 * h, 7.0, check=False).rates.cpu(), rates)


def reduced_overhead(device: str) -> None:
    warnings.simplefilter("ignore")  # Inductor has its own words on complex numbers
    compiled = torch.compile(_loss, mode="reduce-overhead", fullgraph=True)
    for gradient in ("unrolled", "analytic"):
        ours, expected = (_training(device, partial(loss, gradient=gradient)) for loss in (compiled, _loss))
        torch.testing.assert_close(ours, expected, rtol=1e-4, atol=0)


def captured_graph(device: str) -> None:
    def work(h: Tensor) -> tuple[Tensor, ...]:
        leaf = h.detach().requires_grad_()
        gradient = torch.autograd.grad(z.wmmse(leaf, 10.0, check=False).sum_rate.sum(), leaf)
        of_antennas = z.wmmse(h, 1.0, transmitters=range(6), check=False)
        return *gradient, z.wmmse(h, 10.0, check=False).precoder, of_antennas.rates

    h = channels(device, 500, 4, 6)
    work(h)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        outputs = work(h)
    h.copy_(channels(device, 500, 4, 6, seed=1))
    graph.replay()
    torch.testing.assert_close(outputs, work(h), rtol=0, atol=0)


def no_waiting(device: str) -> None:
    h = channels(device, 500, 4, 6)
    z.wmmse(h, 10.0)
    torch.cuda.set_sync_debug_mode("error")
    z.wmmse(h, 3.0, check=False)
    z.wmmse(h, h.real[:, 0, 0].abs(), check=False)


def readme(device: str) -> None:
    def read_dbm(bits: Tensor) -> Tensor:
        assert bits.device.type == device
        return 20 * (paths * (1 - 2 * bits.real)).sum().abs().log10()

    paths = channels(device, 256)
    names: dict[str, Any] = {"read_dbm": read_dbm}
    with torch.device(device):
        for example in re.findall(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.S):
            exec(example, names)
    assert names["h"].device.type == names["optimiser"].result().device.type == device


def joblib_sweep(device: str) -> None:
    sweep = ["-m", "scenario.power_dbm=0,5,10", "simulations=300", "steps=40", f"device={device}"]
    zosga(*sweep, "hydra.sweep.dir=serial")
    zosga(*sweep, "hydra.sweep.dir=parallel", "hydra/launcher=joblib", "hydra.launcher.n_jobs=3")
    serial, parallel = (sorted(Path(name).glob("*/results.npz")) for name in ("serial", "parallel"))
    assert len(serial) == 3
    np.testing.assert_equal(*[[results_in(path.parent) for path in paths] for paths in (serial, parallel)])


def _gradient(device: str) -> None:
    z.wmmse(channels(device, 37, 4, 6).requires_grad_(), 10.0).sum_rate.sum().backward()


SANITIZED: dict[str, Callable[[str], object]] = {
    "default": partial(simulate, simulations=5, steps=3, evaluation_draws=1),
    "two_aps": partial(simulate, scenario="two_aps", simulations=2, steps=3, evaluation_draws=1),
    "1024_elements": partial(simulate, scenario=LARGE_SURFACE, simulations=2, steps=3, evaluation_draws=1),
    "wmmse_4x6": lambda device: z.wmmse(channels(device, 37, 4, 6), torch.logspace(0, 8, 37)),
    "wmmse_16x64": lambda device: z.wmmse(channels(device, 5, 16, 64), torch.logspace(0, 8, 5), tol=1e-2),
    "backward": _gradient,
    "optimize_surface": lambda device: z.optimize_surface(
        tuple(channels(device, 3, *shape) for shape in ((4, 6), (4, 32), (32, 6))), 10.0, iterations=5
    ),
    "active_budget": lambda device: z.optimize_surface(
        tuple(channels(device, 3, *shape) for shape in ((4, 6), (4, 32), (32, 6))),
        10.0,
        surface={"name": "active", "noise_dbm": 20, "budget_dbm": 59},
        iterations=2,
    ),
}


def sanitizer(name: str, device: str) -> str:
    SANITIZED[name](device)  # compiling is slow under the tool
    summaries = []
    for tool in ("memcheck", "racecheck") if device == "cuda" else ():
        options = ["--tool", tool, "--kernel-name", "kns=zosga", "--error-exitcode", "1"]
        options += ["--report-api-errors", "no"]  # cuda.bindings asks the driver for functions that it may lack
        command = ["compute-sanitizer", *options, sys.executable, __file__, "--only", name]
        # With torch's cache of memory, an access past a tensor's end would stay within a valid block.
        variables = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
        ended = subprocess.run(command, capture_output=True, text=True, env=variables)
        assert ended.returncode == 0, (ended.stdout + ended.stderr)[:1500]
        summaries += re.findall(r"\w+ SUMMARY.*", ended.stdout)
    return "; ".join(summaries)


def alone_interrupt(device: str) -> str:
    waits = []
    for number, job in enumerate([[], ["scenario=two_aps"]]):
        command = [*ZOSGA, *job, "steps=10000000", f"device={device}", f"hydra.run.dir=run{number}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            assert process.stderr
            next(line for line in process.stderr if "backend" in line)
            time.sleep(3)
            began = time.perf_counter()
            process.send_signal(signal.SIGINT)
            process.communicate()
            waits.append(time.perf_counter() - began)
        assert json.loads(Path(f"run{number}/summary.json").read_text())["steps_done"] > 0
    assert max(waits) < 2, waits
    return f"the process ended after {waits[0]:.2f} and {waits[1]:.2f} s"


def alone_little_memory(device: str) -> str:
    run = partial(simulate, device, simulations=100_000, steps=120)
    expected = run().theta
    torch.cuda.empty_cache()
    ballast = torch.empty(torch.cuda.mem_get_info()[0] - 2**30, dtype=torch.uint8, device=device)
    with mock.patch.object(running, "Learning", wraps=running.Learning) as learning:
        assert torch.equal(run().theta, expected)
    del ballast
    chunks = len(learning.call_args.args[1].ranges)
    assert chunks > 1
    return f"{chunks} chunks in 1 GiB"


CHECKS: dict[str, Callable[[str], str | None]] = {
    **{f"sanitizer_{name}": partial(sanitizer, name) for name in SANITIZED},
    **{f"same_bits_{kind}": partial(same_bits, kind) for kind in KINDS},
    **{check.__name__: check for check in (default_command, other_device, readme, joblib_sweep)},
    **{check.__name__: check for check in (side_stream, reduced_overhead, captured_graph, no_waiting)},
    **{check.__name__: check for check in (alone_interrupt, alone_little_memory)},
}


def passes(device: str, name: str) -> bool:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, Path(__file__).absolute(), "--only", name, "--device", device]
        ended = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    outcome = ended.stderr[-2000:] if ended.returncode else ended.stdout.splitlines()[-1]
    print(
        f"{'FAILED' if ended.returncode else 'ok':8}{name} ({time.perf_counter() - began:.0f} s) {outcome}", flush=True
    )
    return ended.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("regex", nargs="?", default="")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"], help="cpu tries the checks that it can")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        warnings.simplefilter("error", RuntimeWarning)  # that is how a run says that it takes a slower path
        said = (CHECKS | SANITIZED)[options.only](options.device)
        print(said if isinstance(said, str) else "")
        return
    names = [name for name in CHECKS if re.search(options.regex, name)]
    check = partial(passes, options.device)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = [*pool.map(check, [name for name in names if not name.startswith("alone")])]
    outcomes += [check(name) for name in names if name.startswith("alone")]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()

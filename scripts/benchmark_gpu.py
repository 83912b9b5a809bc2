"""Times runs, WMMSE and `optimize_surface` on a GPU, beside the same machine's CPU. Without a GPU it prints nothing.

python scripts/benchmark_gpu.py [REGEX]
"""

import argparse
import json
import multiprocessing
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from timing import print_header, print_row, seconds
from torch import Tensor

from zosga_torch import ZoSGA, optimize_surface, simulate, wmmse, wmmse_mimo

POWER = 10.0
RUN_SECONDS = 0.7
Job = Callable[[str, bool], tuple[float, float]]
"""From a device, and whether to take the time, to nanoseconds and a value that all devices should agree on."""


def channels(device: str, *shape: int, seed: int = 0) -> Tensor:
    """Rayleigh channels. Past the first 500 they repeat, as drawing them would take longer than all else."""
    generator = torch.Generator().manual_seed(seed)
    first = torch.randn(min(shape[0], 500), *shape[1:], dtype=torch.complex64, generator=generator).to(device)
    return first.repeat(shape[0] // len(first), *[1] * (len(shape) - 1))


def run_job(simulations: int = 2000, is_papers: bool = True, **settings: Any) -> Job:
    """The time of one simulation-step, as a run's summary gives it. That includes its logging."""
    if is_papers:
        settings |= {"method": "zosga", "wmmse": {"init": "matched"}}

    def run(device: str, steps: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            sizes = {"simulations": simulations, "steps": steps, "evaluation_draws": 2}
            result = simulate(device=device, folder=folder, progress=False, **sizes, **settings)
            return json.loads(Path(folder, "summary.json").read_text())["steps_per_second"], result.sum_rate.mean

    def job(device: str, is_timed: bool) -> tuple[float, float]:
        rate, value = run(device, 20)
        for share in (0.3, 1) if is_timed else ():
            rate, _ = run(device, min(20_000, max(20, round(share * RUN_SECONDS * rate / simulations))))
        return 1e9 / rate, value

    return job


def call_job(call: Callable[..., Tensor], problems: int, *shapes: tuple[int, ...]) -> Job:
    def job(device: str, is_timed: bool) -> tuple[float, float]:
        inputs = [channels(device, problems, *shape, seed=seed) for seed, shape in enumerate(shapes)]
        value = float(call(*[x[:64] for x in inputs]).mean())
        return (1e9 * seconds(partial(call, *inputs)) / problems if is_timed else 0.0), value

    return job


def textbook(h: Tensor) -> Tensor:
    return wmmse(h, POWER, init="matched").sum_rate


def default(h: Tensor) -> Tensor:
    return wmmse(h, POWER).sum_rate


def plain_torch(h: Tensor) -> Tensor:
    """The textbook's 20 iterations as one would write them for speed: in single precision, and without forming W."""
    gram = POWER * h @ h.mH
    eye = torch.eye(h.shape[1], device=h.device)

    def received(x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Y_kk and the interference for W = Hᴴ X, whose power stands in for the noise."""
        y = gram @ x
        own = y.diagonal(0, 1, 2)
        return own, torch.linalg.vecdot(y, y).real - own.abs() ** 2 + (x.conj() * y).real.sum((1, 2))[:, None]

    own, interference = received(eye.to(h.dtype))
    for _ in range(20):
        d = 1 / interference - 1 / (interference + own.abs() ** 2)
        system = d[..., None] * gram + d.sum(1)[:, None, None] * eye
        own, interference = received(torch.linalg.inv_ex(system).inverse * (own / interference)[:, None])
    return (1 + own.abs() ** 2 / interference).log2().sum(1)


def gradient(h: Tensor) -> Tensor:
    h = h.detach().requires_grad_()
    return torch.autograd.grad(default(h).sum(), h)[0].abs()


def best_surface(direct: Tensor, irs_user: Tensor, ap_irs: Tensor) -> Tensor:
    return optimize_surface((direct / 2, irs_user / 4, ap_irs / 2), POWER, progress=False).sum_rate


class StepByStep(ZoSGA):
    """A user's method that has not promised to be traceable."""

    traceable = False


def network(**changes: Any) -> dict[str, Any]:
    return {"name": "one_irs"} | changes


LARGE_WMMSE = [(20_000, (16, 64)), (2000, (32, 128)), (500, (64, 256)), (20_000, (32, 16))]
JOBS: dict[str, Job] = {
    "The default run": run_job(is_papers=False),
    "The paper's run": run_job(),
    **{f"The paper's run, {count:,} simulations": run_job(count) for count in (64, 256, 1040, 20_000)},
    **{f"A run step by step, {n:,} simulations": run_job(n, False, method=StepByStep) for n in (256, 640, 2000)},
    "The paper's run, in double": run_job(precision="double"),
    "A run with 400 elements": run_job(scenario=network(irs_shape=[20, 20])),
    "A run with 1,024 elements": run_job(scenario=network(irs_shape=[32, 32])),
    "A run of `two_aps`": run_job(scenario="two_aps"),
    "A run with 16 subcarriers": run_job(scenario=network(subcarriers=16, delay_spread_ns=50)),
    "A run of 512 with 16 users, 64 antennas and 256 elements": run_job(
        512, scenario=network(antennas=64, irs_shape=[16, 16], user_drop={"count": 16})
    ),
    "A run with two antennas at each user": run_job(scenario=network(user_antennas=2)),
    "A run of `response_fit`": run_job(is_papers=False, method="response_fit"),
    **{
        f"The textbook `wmmse`, {count:,} of {size[0]} × {size[1]}": call_job(textbook, count, size)
        for count, size in [(1, (4, 6)), (2000, (4, 6)), (1_000_000, (4, 6)), *LARGE_WMMSE]
    },
    **{
        f"The default `wmmse`, {count:,} of {size[0]} × {size[1]}": call_job(default, count, size)
        for count, size in [(2000, (4, 6)), LARGE_WMMSE[0], LARGE_WMMSE[2]]
    },
    "Its unrolled gradient, 100,000 of 4 × 6": call_job(gradient, 100_000, (4, 6)),
    "`wmmse_mimo`, 50,000 of 4 × 2 × 8": call_job(lambda h: wmmse_mimo(h, POWER).sum_rate, 50_000, (4, 2, 8)),
    **{
        f"`optimize_surface`, {count:,} of {n} elements": call_job(best_surface, count, (4, 6), (4, n), (n, 6))
        for count, n in ((10_000, 32), (2000, 256))
    },
}
IN_PLAIN_TORCH = {
    f"The textbook `wmmse`, {count:,} of {size[0]} × {size[1]}": call_job(plain_torch, count, size)
    for count, size in LARGE_WMMSE[:3]
}


def compile_kernels(name: str, device: str) -> None:
    torch.set_num_threads(1)
    JOBS[name](device, False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("regex", nargs="?", default="")
    parser.add_argument("--device", default="cuda", help="cpu tries the script where there is no GPU")
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        return
    names = [name for name in JOBS if re.search(options.regex, name)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        pool.starmap(compile_kernels, [(name, device) for device in (options.device, "cpu") for name in names], 1)
    print_header("Nanoseconds for one step or problem", "GPU", "CPU", "Plain torch on the GPU", "Relative difference")
    for name in names:
        (ours, value), (of_cpu, expected) = (JOBS[name](device, True) for device in (options.device, "cpu"))
        plain = IN_PLAIN_TORCH[name](options.device, True)[0] if name in IN_PLAIN_TORCH else ""
        print_row(name, ours, of_cpu, plain, f"{abs(value / expected - 1):.0e}")


if __name__ == "__main__":
    main()

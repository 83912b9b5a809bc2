"""Times optimize_surface, min_power and max_min_sinr beside their peers. Run it with nothing else on the machine."""

import json
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from cvxpy_peers import LeastPower, relaxed_rates
from timing import print_header, print_row, seconds

from zosga_torch import Scenario, max_min_sinr, min_power, optimize_surface, simulate, wmmse

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from problems import BUDGETED, SIDES, gaussian, links_of, single  # type: ignore[import-not-found]

ROUNDS = 5
POWER = 10.0
TARGET = 10.0
PROBLEMS = 2000
CVXPY_PROBLEMS = 5
ADAM_STEPS = 300
SURFACES = {
    "`adjustable`": {"surface": "adjustable"},
    "`discrete`, 1 bit": {"surface": "discrete"},
    "`discrete`, 2 bits": {"surface": {"name": "discrete", "bits": 2}},
    "`varactor`": {"surface": "varactor"},
    "`star`, with two users behind": {"surface": "star", "user_sides": SIDES},
    "The same with 2 bits": {"surface": {"name": "star", "bits": 2}, "user_sides": SIDES},
    "`connected`, groups of 4": {"surface": "connected"},
    "`connected`, one group of 32": {"surface": {"name": "connected", "group": 32}},
    "`active`, with a budget": {"surface": BUDGETED},
}


def precoders() -> None:
    h = gaussian(np.random.default_rng(0), PROBLEMS, 4, 6)
    cones = LeastPower(4, 6)
    peers = {
        "min_power": lambda: [cones.power(one, TARGET) for one in h[:CVXPY_PROBLEMS]],
        "max_min_sinr": lambda: [cones.max_min_sinr(one, POWER) for one in h[:CVXPY_PROBLEMS]],
    }
    np.testing.assert_allclose(peers["min_power"](), min_power(h[:CVXPY_PROBLEMS], TARGET).power, rtol=1e-5)
    np.testing.assert_allclose(peers["max_min_sinr"](), max_min_sinr(h[:CVXPY_PROBLEMS], POWER).sinr[:, 0], rtol=1e-4)
    print_header(f"{PROBLEMS} problems of 4 × 6", "µs per problem", "Over `wmmse`", "cvxpy's time over it")
    for dtype, precision in ((torch.complex64, "single"), (torch.complex128, "double")):
        channel = torch.tensor(h).to(dtype)
        for solver in (min_power, max_min_sinr):
            calls = (partial(solver, channel, 10.0), partial(wmmse, channel, POWER), peers[solver.__name__])
            for call in calls:
                call()
            ours, of_wmmse, of_cvxpy = np.array([[seconds(call) for call in calls] for _ in range(ROUNDS)]).T
            print_row(
                f"`{solver.__name__}`, {precision}",
                np.median(ours) / PROBLEMS * 1e6,
                np.median(ours / of_wmmse),
                np.median(of_cvxpy / CVXPY_PROBLEMS / (ours / PROBLEMS)),
            )


def adam(links: tuple[np.ndarray, ...]) -> float:
    direct, irs_user, ap_irs = map(torch.tensor, links)
    phase = torch.zeros(len(direct), ap_irs.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([phase], lr=0.1, maximize=True)
    for _ in range(ADAM_STEPS):
        h = direct + (irs_user * torch.exp(1j * phase)[:, None]) @ ap_irs
        rates = wmmse(h, POWER, gradient="analytic").sum_rate
        optimiser.zero_grad()
        rates.sum().backward()
        optimiser.step()
    return float(rates.detach().mean())


def instantaneous(links: tuple[np.ndarray, ...]) -> tuple[float, float]:
    """Return the seconds that `instantaneous` takes for these problems within a full batch, and its rate."""
    scenario = Scenario.from_links(*links, power_dbm=40, noise_dbm=30, held_out=0)
    sizes = {"simulations": 512, "steps": 3, "evaluation_draws": 1}
    with tempfile.TemporaryDirectory() as folder:
        result = simulate(scenario, method="instantaneous", device="cpu", folder=folder, progress=False, **sizes)
        speed = json.loads(Path(folder, "summary.json").read_text())["steps_per_second"]
    return len(links[0]) / speed, result.sum_rate.mean


def surfaces() -> None:
    links = single(links_of())
    plain = partial(optimize_surface, links, POWER, progress=False)
    rate = float(plain().sum_rate.mean())
    print_header("100 problems", "Mean sum rate", "Time over `unit`'s")
    print_row("`unit`", f"{rate:.2f}", f"1, or {seconds(plain) / len(links[0]) * 1e6:.0f} µs per problem")
    for name, keywords in SURFACES.items():
        call = partial(plain, **keywords)
        rate = float(call().sum_rate.mean())
        print_row(name, f"{rate:.2f}", statistics.median(seconds(call) / seconds(plain) for _ in range(ROUNDS)))
    ratios = [instantaneous(links)[0] / seconds(plain) for _ in range(ROUNDS)]
    print_row("`instantaneous` on `unit`, in a full batch", f"{instantaneous(links)[1]:.2f}", statistics.median(ratios))
    ratios = [seconds(partial(adam, links)) / seconds(plain) for _ in range(ROUNDS)]
    print_row(f"{ADAM_STEPS} Adam steps on `unit`", f"{adam(links):.2f}", statistics.median(ratios))


def relaxation() -> None:
    links = links_of(users=1)
    ours = partial(optimize_surface, links, POWER, progress=False)
    rate = ours().sum_rate[0]
    began = time.perf_counter()
    relaxed, bound = relaxed_rates(*[link[0] for link in links], POWER)
    taken = time.perf_counter() - began
    print_header("One user, 32 elements", "Rate of the first problem", "ms per problem")
    print_row("Semidefinite relaxation in cvxpy", f"{relaxed:.4f}, with a bound of {bound:.4f}", taken * 1e3)
    print_row("`optimize_surface`, 100 problems in double", f"{rate:.4f}", seconds(ours) / len(links[0]) * 1e3)


if __name__ == "__main__":
    precoders()
    surfaces()
    relaxation()

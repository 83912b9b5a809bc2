"""Times the search under constraints beside SciPy's SLSQP and cvxpy. Run it with nothing else on the machine."""

import functools
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from cvxpy_peers import sensing_rate
from timing import print_header, print_row, seconds
from torch import Tensor

from zosga_torch import Objective, max_min_sinr, optimize_precoder, optimize_surface

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "recipes"))
from constrained import Leakage, LeastRates, Plain, Sensing
from problems import gaussian, links_of, plain_channel, single
from secrecy import Secrecy

POWER = 10.0
PROBLEMS = 1000
PEERS_PROBLEMS = 12
ROUNDS = 3
CASES = {
    "None": (Plain, {}),
    "At least 60 on a target": (Sensing, {"least": 60.0}),
    "At most 0.1 on it": (Leakage, {"most": 0.1}),
    "Rates of at least 5.5, 2 and 2": (LeastRates, {"floors": [5.5, 2.0, 2.0]}),
}


def slsqp(terms: Callable[[Tensor], Tensor], start: np.ndarray) -> float:
    """Maximize the first of the `terms` while the others are at least 0. Each point is differentiated once."""

    @functools.lru_cache(maxsize=1)
    def at(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        x = torch.tensor(np.frombuffer(point), requires_grad=True)
        values = terms(x)
        slopes = [torch.autograd.grad(value, x, retain_graph=True)[0] for value in values]
        return values.detach().numpy(), torch.stack(slopes).numpy()

    end = scipy.optimize.minimize(
        lambda x: -at(x.tobytes())[0][0],
        start,
        jac=lambda x: -at(x.tobytes())[1][0],
        constraints={"type": "ineq", "fun": lambda x: at(x.tobytes())[0][1:], "jac": lambda x: at(x.tobytes())[1][1:]},
        method="SLSQP",
        options={"maxiter": 400, "ftol": 1e-7},
    )
    values = at(end.x.tobytes())[0]
    return values[0] if values[1:].min() > -1e-3 else np.nan


def joint_by_slsqp(objective: Objective, data: dict, links: list[np.ndarray]) -> float:
    hops = [torch.tensor(link) for link in links]
    named = {key: torch.tensor(value) for key, value in data.items()}
    noise = torch.ones(len(hops[0]), dtype=torch.float64)

    def terms(x: Tensor) -> Tensor:
        h = plain_channel(hops, torch.exp(1j * x[:16]))
        w = torch.view_as_complex(x[16:].view(6, 3, 2)) * POWER**0.5
        value = objective.score(h, w, noise).sum()
        return torch.cat([value[None], objective.constraints(h, w, noise, **named), 1 - x[16:].square().sum()[None]])

    rng = np.random.default_rng(1)
    return slsqp(terms, np.r_[rng.uniform(0, 2 * np.pi, 16), rng.standard_normal(36) / 6])


def surface_and_precoder() -> None:
    print_header("Constraint", "Our rate", "SLSQP's", "Our ms per problem", "SLSQP's time over ours")
    for name, (kind, data) in CASES.items():
        rows = 3 + kind.extra_receivers
        few, many = (
            [d[:, :rows], r[:, :rows], g] for d, r, g in (links_of(n, elements=16) for n in (PEERS_PROBLEMS, PROBLEMS))
        )
        solve = functools.partial(optimize_surface, power=POWER, objective={"name": kind, **data}, progress=False)
        rate = np.nanmean(solve(single(few)).sum_rate)
        ours, peers = [], []
        for _ in range(ROUNDS):
            ours.append(seconds(functools.partial(solve, single(many))) / PROBLEMS)
            began = time.perf_counter()
            rates = [joint_by_slsqp(kind(), data, links) for links in zip(*few, strict=True)]
            peers.append((time.perf_counter() - began) / PEERS_PROBLEMS)
        ratio = float(np.median(np.divide(peers, ours)))
        print_row(name, f"{rate:.2f}", f"{np.nanmean(rates):.2f}", statistics.median(ours) * 1e3, ratio)


def semidefinite() -> None:
    h = gaussian(np.random.default_rng(0), PROBLEMS, 2, 6)
    least = 0.8 * POWER * (abs(h[:, 1]) ** 2).sum(-1)
    ours = functools.partial(optimize_precoder, h, POWER, objective=Sensing, data={"least": least}, progress=False)
    peer = functools.partial(sensing_rate, *h[0], POWER, least[0])
    print_header("One user and a target, 6 antennas", "Rate of the first problem", "ms per problem")
    print_row("A semidefinite program in cvxpy", f"{peer():.4f}", seconds(peer) * 1e3)
    print_row(f"`optimize_precoder`, {PROBLEMS} in double", f"{ours().sum_rate[0]:.4f}", seconds(ours) / PROBLEMS * 1e3)


def without_kink(h: Tensor, w: Tensor, power: float) -> float:
    """Return the secrecy rate that SLSQP reaches from `w`, with the worst eavesdropper's rate as one more variable."""

    def rates(beams: Tensor) -> Tensor:
        received = (h @ beams).abs().square()
        return torch.log2(1 + received[:, 0] / (received[:, 1:].sum(-1) + 1))

    def terms(x: Tensor) -> Tensor:
        heard = rates(torch.view_as_complex(x[:-1].view(*w.shape, 2)) * power**0.5)
        return torch.cat([heard[:1] - x[-1], x[-1] - heard[1:], 1 - x[:-1].square().sum()[None]])

    return slsqp(terms, np.r_[torch.view_as_real(w / power**0.5).flatten(), rates(w)[1:].max()])


def kinks() -> None:
    h = torch.tensor(gaussian(np.random.default_rng(0), 50, 7, 4))
    print_header("The worst of 6 eavesdroppers, 4 antennas", "Our secrecy rate", "SLSQP's from there, with no kink")
    for power, beams in ((10.0, 0), (10.0, 2), (1e3, 0), (1e3, 2)):
        found = optimize_precoder(h.cfloat(), power, objective=Secrecy(6, beams), progress=False)
        polished = [without_kink(*pair, power) for pair in zip(h, found.precoder.cdouble(), strict=True)]
        best = np.fmax(polished, found.sum_rate.numpy())
        print_row(f"A power of {power:g}, {beams} noise beams", f"{found.sum_rate.mean():.3f}", f"{best.mean():.3f}")


class LeastRate(Objective):
    traceable = True

    def score(self, h: Tensor, w: Tensor, noise: Tensor) -> Tensor:
        rates = super().score(h, w, noise)
        return rates.amin(-1, keepdim=True).expand(rates.shape)


class EqualRates(Objective):
    traceable = True

    def constraints(self, h: Tensor, w: Tensor, noise: Tensor) -> Tensor:
        rates = self.score(h, w, noise)
        return rates / rates.mean(-1, keepdim=True) - 1


def least_rate() -> None:
    print_header("The least rate over `max_min_sinr`'s, at 30 dB", "With `amin`", "As constraints")
    for size in (4, 8, 12):
        h = gaussian(np.random.default_rng(0), 50, size, size).astype(np.complex64)
        found = [optimize_precoder(h, 1e3, objective=kind, progress=False) for kind in (LeastRate, EqualRates)]
        exact = max_min_sinr(h, 1e3).rates[:, 0].mean()
        print_row(f"{size} users and antennas", *[f"{each.rates.min(-1).mean() / exact:.3f}" for each in found])


if __name__ == "__main__":
    surface_and_precoder()
    semidefinite()
    kinks()
    least_rate()

"""WMMSE for scalar power control. Noise and every budget are 1.

g `[B, K, K]` has the power gain from transmitter j to receiver i at [i, j], and v `[B, K]` the amplitudes √p.
The kernel power_control.h computes the same, and is checked against this file at first use.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from zosga_torch.arrays import require_all, require_finite, squared
from zosga_torch.checks import InputError
from zosga_torch.precoding import fused
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.options import POWER_CONTROL_STARTS
from zosga_torch.precoding.problem import Case, Iterate, Launch, Problem, Size, iterate, restart_priorities
from zosga_torch.precoding.solution import Precoding

MOST_FIRST_LINKS = 32
"""`best` tries a greedy start from each link, and `auto` from the strongest quarter, up to this many."""


def _split(g: Tensor) -> tuple[Tensor, Tensor]:
    """Return the direct gains g_ii `[..., K]`, and the cross gains: g with a zero diagonal."""
    return g.diagonal(0, -2, -1), g.masked_fill(torch.eye(g.shape[-1], dtype=torch.bool, device=g.device), 0)


def signal_and_interference(g: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """g_ii p_i and I_i = Σ_{j≠i} g_ij p_j + 1, for powers p `[..., K]`."""
    own, cross = _split(g)
    return own * p, (cross @ p[..., None])[..., 0] + 1


def link_rates(g: Tensor, p: Tensor) -> Tensor:
    """log2(1 + g_ii p_i / I_i), `[..., K]`."""
    signal, interference = signal_and_interference(g, p)
    return torch.log1p(signal / interference) / math.log(2)


def gain_gradient(g: Tensor, p: Tensor, weights: Tensor) -> Tensor:
    """∂F/∂g_ij = (α_i / ln 2) p_j (1/T_i − [i≠j]/I_i) at fixed p, with T_i = I_i + g_ii p_i."""
    signal, interference = signal_and_interference(g, p)
    own = torch.eye(g.shape[-1], dtype=torch.bool, device=g.device)
    # 1/T − 1/I = −SINR/T, which does not cancel at low SNR.
    factor = torch.where(own, 1.0, -(signal / interference)[..., None])
    return factor * (weights / (signal + interference) / math.log(2))[..., None] * p[..., None, :]


def improve(g: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """Return the amplitudes v after one WMMSE iteration.

    u_i = √g_ii v_i / T_i, m_i = T_i / I_i, and then v_i ← min(1, α_i m_i u_i √g_ii / Σ_j α_j m_j u_j² g_ji).
    """
    signal, interference = signal_and_interference(g, v * v)
    d = weights * signal / ((signal + interference) * interference)
    numerator = weights * _split(g)[0] * v / interference
    denominator = (d[:, None] @ g)[:, 0]
    return numerator / positive(torch.maximum(denominator, numerator))


def flipped_start(g: Tensor, weights: Tensor, rank: int) -> Tensor:
    """Return the greedy start `[B, K]`, in which each link is on or off.

    Switch on the link that is `rank`-th best alone, then keep flipping the link that raises the rate most.
    """
    eye = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    alone = weights * torch.log1p(_split(g)[0])
    on = eye[alone.argsort(dim=-1, descending=True, stable=True)[:, rank]]
    best = (alone * on).sum(-1) / math.log(2)
    for _ in range(2 * g.shape[-1]):
        candidates = (on[:, None] - eye).abs()
        sum_rates = (weights[:, None] * link_rates(g[:, None], candidates)).sum(-1)
        rate, index = sum_rates.max(-1)
        on = torch.where((rate > best)[:, None], (on - eye[index]).abs(), on)
        best = torch.maximum(best, rate)
    return on


class Powers(Problem):
    """The problem of `power_control`: K single-antenna links, each with its own budget."""

    NAME = "power_control"
    CHANNEL = "gains"
    SOLUTION = "power"
    CHANNEL_AXES = ("receivers", "transmitters")
    SOLUTION_AXES = ("transmitters",)
    STARTS = POWER_CONTROL_STARTS
    IS_COMPLEX = False

    @property
    def power_axes(self) -> int:
        return 1

    def budgets(self, h: Tensor) -> int:
        return h.shape[-1]

    def solution_shape(self, h: Tensor) -> tuple[int, ...]:
        return (h.shape[-1],)

    def require_channel(self, shape: Sequence[int]) -> None:
        super().require_channel(shape)
        if shape[-1] != shape[-2]:
            raise InputError(
                f"gains must have shape [..., receivers, transmitters], with as many of each; got {list(shape)}"
            )

    def check_values(self, h: Tensor, given: Tensor | None) -> None:
        require_finite("gains", h)
        for name, powers in (("gains", h), ("init", given)):
            if powers is not None:
                require_all(name, powers, powers >= 0, "at least 0")

    def is_valid(self, h: Tensor) -> Tensor:
        return (h >= 0).all()

    def size(self, h: Tensor, case: Case) -> Size:
        links = h.shape[1]
        torch_entries = links**3 if case.start == "greedy" else links**2
        return Size(rows=links, kernel_entries=links**2, torch_entries=torch_entries, work=links**2)

    def starts(self, case: Case) -> Iterator[Case]:
        if case.start in ("auto", "best"):
            links = case.gains.shape[1]
            first_links = links if case.start == "best" else math.ceil(links / 4)
            yield case._replace(start="full")
            for rank in range(min(first_links, MOST_FIRST_LINKS)):
                yield case._replace(start="greedy", rank=rank)
        else:
            yield case
        for number in range(1, case.options.restarts):
            yield case._replace(start="given", given=restart_priorities(number, case).clamp(max=1))

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        return (positive(init).sqrt() * (init > 0) / positive(case.amplitude)).clamp(max=1)

    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        factor = (case.gains[..., None] * case.amplitude[:, None]).square()
        weights = case.weights
        g = h * factor  # the gains at unit budgets and noise

        def step(state: Iterate) -> Iterate:
            return (improve(g, state[0], weights),)

        def sum_rate(state: Iterate) -> Tensor:
            return (weights * link_rates(g, state[0].square())).sum(-1)

        if case.start == "greedy":
            v = flipped_start(g.detach(), weights.detach(), case.rank)
        else:
            v = torch.ones_like(g[:, 0]) * (1 if case.given is None else case.given.to(h.dtype))
        (v,), counts = iterate((v,), step, sum_rate, case.options)
        d = gain_gradient(g, v * v, weights) * factor / 2 if case.wants_d else None  # as h.grad is 2 D
        return case.precoding(h, (v * case.amplitude).square(), link_rates(g, v * v), counts, d)

    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        kernel = fused.select(power_control_build(h.shape[1], h.dtype), h.device, backend, check_power_control)
        if case.given is not None:
            case = case._replace(given=case.given.to(h.dtype))
        return None if kernel is None else fused.launcher(kernel, h, case, rank=case.rank)

    def sensitivities(self, h: Tensor, d: Tensor) -> Tensor:
        return 2 * d * h

    def power_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        return self.sensitivities(h, d).sum(-2) / positive(budget.power)


@functools.cache
def power_control_build(users: int, dtype: torch.dtype) -> fused.Build:
    return fused.solver_build(
        fused.POWER_CONTROL, dtype, rows=users, length=users * (users + 8), USERS=users, BUDGETS=users
    )


def check_power_control(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's outputs in pairs with torch's, from full power and from a greedy start."""
    h, case = fused.check_case(kernel, "USERS", "USERS")
    g = 4 * squared(h)

    full = case._replace(start="full")
    launch = fused.launcher(kernel, g, full, rank=0)
    yield from zip(launch(g), Powers().in_torch(g, full), strict=True)

    greedy = case._replace(start="greedy", rank=min(1, g.shape[1] - 1))
    launch = fused.launcher(kernel, g, greedy, rank=greedy.rank)
    yield fused.typical(launch(g).rates, Powers().in_torch(g, greedy).rates)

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
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.options import POWER_STARTS
from zosga_torch.precoding.problem import Case, Launch, Problem, Size, iterate, restart_priorities
from zosga_torch.precoding.solution import Precoding

MOST_FIRST_LINKS = 32
"""The start `best` flips from this many of the strongest links."""


def _split(g: Tensor) -> tuple[Tensor, Tensor]:
    """g_ii, and g without its diagonal."""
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
    factor = torch.where(
        torch.eye(g.shape[-1], dtype=torch.bool, device=g.device), 1.0, -(signal / interference)[..., None]
    )
    return factor * (weights / (signal + interference) / math.log(2))[..., None] * p[..., None, :]


def improve(g: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """u_i = √g_ii v_i / T_i, m_i = T_i / I_i, and then v_i ← min(1, α_i m_i u_i √g_ii / Σ_j α_j m_j u_j² g_ji)."""
    signal, interference = signal_and_interference(g, v * v)
    d = weights * signal / ((signal + interference) * interference)
    wanted, cost = weights * _split(g)[0] * v / interference, (d[:, None] @ g)[:, 0]
    return wanted / positive(torch.maximum(cost, wanted))


def flipped_start(g: Tensor, weights: Tensor, rank: int) -> Tensor:
    """Switch on the link that is `rank`-th best alone, then keep flipping the link that raises the rate most."""
    eye = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    alone = weights * torch.log1p(_split(g)[0])
    on = eye[alone.argsort(dim=-1, descending=True, stable=True)[:, rank]]
    best = (alone * on).sum(-1) / math.log(2)
    for _ in range(2 * g.shape[-1]):
        candidates = (on[:, None] - eye).abs()
        rate, index = (weights[:, None] * link_rates(g[:, None], candidates)).sum(-1).max(-1)
        on, best = torch.where((rate > best)[:, None], (on - eye[index]).abs(), on), torch.maximum(best, rate)
    return on


class Powers(Problem):
    NAME, CHANNEL, SOLUTION = "power_control", "gains", "power"
    CHANNEL_AXES, SOLUTION_AXES = ("receivers", "transmitters"), ("transmitters",)
    STARTS, IS_COMPLEX = POWER_STARTS, False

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
        return Size(links, links**2, links ** (3 if case.start == "greedy" else 2), links**2)

    def starts(self, case: Case) -> Iterator[Case]:
        yield case._replace(start="full") if case.start == "best" else case
        for rank in range(min(case.gains.shape[1], MOST_FIRST_LINKS) if case.start == "best" else 0):
            yield case._replace(start="greedy", rank=rank)
        for number in range(1, case.options.restarts):
            yield case._replace(start="given", given=restart_priorities(number, case).clamp(max=1))

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        return (positive(init).sqrt() * (init > 0) / positive(case.amplitude)).clamp(max=1)

    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        factor, weights = (case.gains[..., None] * case.amplitude[:, None]).square(), case.weights
        g = h * factor
        if case.start == "greedy":
            v = flipped_start(g.detach(), weights.detach(), case.rank)
        else:
            v = torch.ones_like(g[:, 0]) * (1 if case.given is None else case.given.to(h.dtype))
        (v,), counts = iterate(
            (v,),
            lambda state: (improve(g, state[0], weights),),
            lambda state: (weights * link_rates(g, state[0].square())).sum(-1),
            case.options,
        )
        d = gain_gradient(g, v * v, weights) * factor / 2 if case.wants_d else None  # as h.grad is 2 D
        return case.precoding(h, (v * case.amplitude).square(), link_rates(g, v * v), counts, d)

    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        kernel = fused.select(power_control_build(h.shape[1], h.dtype), h.device, backend, check_power_control)
        case = case if case.given is None else case._replace(given=case.given.to(h.dtype))
        return None if kernel is None else fused.launcher(kernel, h, case, rank=case.rank)

    def sensitivities(self, h: Tensor, d: Tensor) -> Tensor:
        return 2 * d * h

    def power_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        return self.sensitivities(h, d).sum(-2) / positive(budget.power)


@functools.cache
def power_control_build(users: int, dtype: torch.dtype) -> fused.Build:
    return fused.solver_build(fused.POWER_CONTROL, dtype, users, users * (users + 8), USERS=users, BUDGETS=users)


def check_power_control(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    h, case = fused.check_case(kernel, "USERS", "USERS")
    g, full = 4 * squared(h), case._replace(start="full")
    yield from zip(fused.launcher(kernel, g, full, rank=0)(g), Powers().in_torch(g, full), strict=True)
    case = case._replace(start="greedy", rank=min(1, g.shape[1] - 1))
    yield fused.typical(fused.launcher(kernel, g, case, rank=case.rank)(g).rates, Powers().in_torch(g, case).rates)

"""The public solvers for SINR targets, and their derivatives. The equations are in duality.py."""

import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, like, real_product, require_all, require_finite
from zosga_torch.checks import InputError, require_choice
from zosga_torch.compute import BACKENDS
from zosga_torch.precoding.duality import Balanced, balance, in_torch
from zosga_torch.precoding.inputs import LinkBudget, as_channel, batch_of_users, common_batch
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.solution import SinrSolution
from zosga_torch.precoding.solver import flat_batch
from zosga_torch.tracking import has_tangent, has_values, is_traced, requires_grad, without_autocast

LEAST_SHARE = 0.99
"""Of the scale that the dual uplink promises. A precoder that gives a user less has been lost to rounding."""


def balance_any_batch(
    h: Tensor, noise: Tensor, targets: Tensor, limit: Tensor | None, minimises: bool, backend: str
) -> Balanced:
    """Solve channels `[..., K, M]`. The noise and the targets broadcast against `[..., K]`, and the limit `[...]`."""
    users = h.shape[-2]
    batch = tuple(h.shape[:-2])
    for shape in (noise.shape[:-1], targets.shape[:-1], () if limit is None else limit.shape):
        batch = common_batch(batch, shape, "the noise, the weights or the power")
    inputs = (
        flat_batch(h if h.ndim > 2 else h[None], batch or (1,), *h.shape[-2:]),
        flat_batch(noise.rsqrt(), batch, users),
        flat_batch(targets, batch, users),
        None if limit is None else flat_batch(limit, batch),
    )
    if is_traced() or has_tangent(*inputs):
        solution = in_torch(*inputs, minimises, is_differentiated=True)
    else:
        solution = (_Differentiable.apply if requires_grad(*inputs) else balance)(*inputs, minimises, backend)
    return Balanced(*[x.reshape((*batch, *x.shape[1:])) for x in solution])


class _Differentiable(torch.autograd.Function):
    """`balance` with derivatives. The first of the power and the scale come from the duals, at no further solve."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, gains: Tensor, targets: Tensor, limit: Any, minimises: bool, backend: str) -> Any:
        solution = balance(h, gains, targets, limit, minimises, backend)
        ctx.minimises = minimises
        ctx.save_for_backward(h, gains, targets, limit, *solution)
        ctx.mark_non_differentiable(solution.scale, solution.slopes, solution.counts, solution.d)
        ctx.set_materialize_grads(False)
        return tuple(solution)

    @staticmethod
    def backward(ctx: Any, *of_outputs: Tensor | None) -> Any:
        if all(grad is None for grad in of_outputs):
            return (None,) * 6
        saved = ctx.saved_tensors
        solution = Balanced(*[x.detach() for x in saved[4:]])
        outputs: tuple[Tensor, ...]
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [x if x is None or x.requires_grad else x.detach().requires_grad_() for x in saved[:4]]
            if keeps_graph or of_outputs[0] is not None:
                outputs = in_torch(*inputs, ctx.minimises, is_differentiated=True)[:3]  # type: ignore[call-arg, misc]
            else:
                outputs = _to_first_order(solution, inputs, ctx.minimises)
        pairs = [(x, grad.to(x.dtype)) for x, grad in zip(outputs, of_outputs, strict=False) if grad is not None]
        leaves = [x for x in inputs if x is not None]
        tensors, cotangents = zip(*pairs, strict=True)
        gradients = torch.autograd.grad(tensors, leaves, cotangents, allow_unused=True, create_graph=keeps_graph)
        return (*gradients, *[None] * (6 - len(gradients)))


def _log_change(x: Tensor) -> Tensor:
    """Return 0, with the derivative of ln x."""
    return (x - x.detach()) / positive(x.detach())


def _to_first_order(solution: Balanced, inputs: list[Any], minimises: bool) -> tuple[Tensor, ...]:
    """Return the precoder, and the SINRs and the power as functions of the inputs that are exact to first order."""
    h, gains, targets, limit = inputs
    in_rows = 2 * real_product(solution.d, h.detach()).sum(-1)
    by_channel = 2 * real_product(solution.d, h - h.detach()).sum((-2, -1)) + (in_rows * _log_change(gains)).sum(-1)
    by_targets = (solution.slopes * _log_change(targets)).sum(-1)
    if minimises:
        is_feasible = solution.scale == 1
        power = solution.power * (1 - by_channel) + by_targets
        scale = torch.ones_like(power)[:, None]
        targets = targets * is_feasible[:, None]
    else:
        by_limit = solution.power * _log_change(limit)
        power = solution.power + by_limit
        change = by_channel + (by_limit - by_targets) / positive(solution.slopes.sum(-1))
        scale = (solution.scale * (1 + change))[:, None]
        targets = targets * (solution.scale > 0)[:, None]
    return solution.precoder, scale * targets, power


def _as_targets(sinr: Array, h: Tensor, check: bool) -> Tensor:
    targets = as_real("sinr", sinr).to(h.device, torch.float64)
    batch_of_users("sinr", targets, h.shape[:-2], h.shape[-2])
    if check:
        require_finite("sinr", targets)
        require_all("sinr", targets, targets >= 0, "at least 0, as a ratio and not in dB")
    return targets


def _solve(
    h: Array, channel: Tensor, budget: LinkBudget, limit: Tensor | None, minimises: bool, backend: str, check: bool
) -> Any:
    """Return the public solution. The budget's weights are the targets."""
    require_choice("backend", backend, BACKENDS)
    budget.batch(common_batch(channel.shape[:-2], budget.power.shape, "power"), channel.shape[-2])
    with without_autocast(channel.device):
        solution = balance_any_batch(channel, budget.noise, budget.weights, limit, minimises, backend)
    is_lost = ~(solution.sinr >= LEAST_SHARE * solution.scale[..., None] * budget.weights).all(-1)
    feasible = (solution.scale == 1 if minimises else solution.scale >= 0) & ~is_lost
    if check and not minimises and has_values(is_lost) and is_lost.any():
        raise InputError(
            f"{int(is_lost.sum())} problem(s) are past double precision, as users lie on nearly one line at so high an "
            "SNR; check the units of power and noise, or with check=False find them by `feasible`"
        )
    precoder = solution.precoder
    sinr = solution.sinr
    power = solution.power
    if minimises:
        precoder = precoder * feasible[..., None, None]
        sinr = sinr * feasible[..., None]
        power = torch.where(feasible | power.isnan(), power, math.inf)
    rates = sinr.log1p() / math.log(2)
    fields = (precoder, rates, rates.sum(-1), solution.counts.long(), power, sinr, feasible)
    return SinrSolution(*[like(h, field) for field in fields])


def min_power(
    h: Array, sinr: Array, noise: Array = 1.0, *, max_power: Array = None, backend: str = "auto", check: bool = True
) -> SinrSolution:
    """Minimize ‖W‖_F², subject to SINR_k ≥ γ_k for each user. It finds the global optimum.

    The precoder, the power and the SINRs are differentiable. An infeasible problem has an infinite `power`, and
    gradients of 0.

    Args:
        h: Channels `[..., K, M]` of users with one antenna each, as in `wmmse`.
        sinr: γ_k ≥ 0, as ratios. Broadcasts against `[..., K]`. A user with 0 gets no beam.
        noise, backend, check: As in `wmmse`.
        max_power: A problem that needs more is infeasible. Broadcasts against `[...]`. By default it is a million times
            the power that the targets would need without interference.

    >>> solution = min_power([[2.0, 0.0], [0.0, 1.0]], sinr=4.0)
    >>> float(solution.power.round(6)), bool(solution.feasible)
    (5.0, True)
    """
    channel = as_channel(h, check)
    limit = None
    budget = LinkBudget.of(1.0, noise, None, channel.device)._replace(weights=_as_targets(sinr, channel, check))
    if max_power is not None and not (isinstance(max_power, float) and max_power == math.inf):
        limit = as_real("max_power", max_power).to(channel.device, torch.float64)
        common_batch(channel.shape[:-2], limit.shape, "max_power")
        if check:
            require_all("max_power", limit, limit.isfinite() & (limit >= 0), "finite and at least 0, or None")
        budget = budget._replace(power=limit)
    if check:
        budget.check()
    return _solve(h, channel, budget, limit, True, backend, check)


def max_min_sinr(
    h: Array, power: Array, noise: Array = 1.0, *, weights: Array = None, backend: str = "auto", check: bool = True
) -> SinrSolution:
    """Maximize the least SINR_k / α_k over W, subject to ‖W‖_F² ≤ P. It finds the global optimum.

    The precoder and the SINRs are differentiable. A user whose channel is 0 gets an SINR of 0, and the others share
    the power; that problem has gradients of 0.

    Args:
        h: Channels `[..., K, M]` of users with one antenna each, as in `wmmse`.
        power, noise, backend, check: As in `wmmse`.
        weights: α_k ≥ 0, by default 1. The SINRs come out in these proportions.

    >>> max_min_sinr([[2.0, 0.0], [0.0, 1.0]], power=5.0).sinr.round(6)
    array([4., 4.])
    """
    channel = as_channel(h, check)
    budget = LinkBudget.of(power, noise, weights, channel.device)
    if check:
        budget.check()
    return _solve(h, channel, budget, budget.power, False, backend, check)

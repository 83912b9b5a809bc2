"""The estimator of `method.adaptive`. Each simulation takes two refinements as far as its own data bear them out.

- Where the two hops fade independently, ā_n has rank one. What lies beyond that counts only as it stands out of noise.
- Where users move, ā and D̄ vanish, and all of g is in the covariance. That is then the plain mean of u_n Σ conj(y) ∘ D,
  which no turn of a user's row can change.

One pass fits all mean responses, and splits off each one's nearest matrix of rank one. The kernel responses.h computes
the same, and is checked against this file at first use.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from zosga_torch.arrays import State, fixed_noise, real_product, squared
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, kernel_for
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, writes
from zosga_torch.methods.responses import (
    Averaging,
    Estimator,
    Measurement,
    as_entries,
    as_reals,
    covariance_term,
    fit_responses,
    mean_square,
    shrinkage,
)
from zosga_torch.replay.steps import StepNumber, at_step

RESPONSES = Signature(
    "responses",
    responses=reads(COMPLEX, PROBLEMS, "order", "rows", "ANTENNAS"),
    directions=reads(COMPLEX, PROBLEMS, "elements", "ANTENNAS"),
    u=reads(REAL, PROBLEMS, "order"),
    share=reads(REAL, PROBLEMS),
    y=reads(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    mean_d=reads(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    fitted=writes(COMPLEX, PROBLEMS, "order", "rows", "ANTENNAS"),
    turned=writes(COMPLEX, PROBLEMS, "elements", "ANTENNAS"),
    residual=writes(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    gradients=writes(COMPLEX, PROBLEMS, "elements", 2),
    energies=writes(REAL, PROBLEMS, "elements", 2),
)


class Fitted(NamedTuple):
    """The mean responses after one step, and what the estimator needs of them."""

    responses: Tensor
    """ā `[B, L, rows, M]`"""
    directions: Tensor
    """`[B, N, M]`: unit vectors, along which the rows of each ā_n mostly lie."""
    residual: Tensor
    gradients: Tensor
    """`[B, N, 2]`: Σ conj(ā_n) ∘ D̄, and the same for its part of rank one."""
    energies: Tensor
    """`[B, N, 2]`: the squared norms of those two."""


def fit_rank_one(
    responses: Tensor, directions: Tensor, u: Tensor, share: Tensor, y: Tensor, mean_d: Tensor, backend: str = "torch"
) -> Fitted:
    """Take `fit_responses` for u `[1, L]` and a share `[1]`, and one power iteration from the last `directions`."""
    inputs = (responses, directions, u, share, y, mean_d)
    kernel = kernel_for(responses_build(y.shape[-1], u.dtype), check_responses, backend, u.device, *inputs)
    if kernel:
        return _launch(kernel, *inputs)
    flat, residual = fit_responses(responses.flatten(2), u[0], y.flatten(1), share)
    whole = flat.view(responses.shape)[:, : directions.shape[1]]
    mean_d = mean_d[:, None]
    left = vecdot(directions[:, :, None], whole)
    left = left / squared(left).sum(-1, keepdim=True).sqrt().clamp(min=torch.finfo(u.dtype).tiny)
    right = vecdot(left[..., None], whole, dim=-2)
    d_along_left = vecdot(left[..., None], mean_d, dim=-2)
    energy = squared(right).sum(-1, keepdim=True)
    return Fitted(
        responses=flat.view(responses.shape),
        directions=torch.where(energy > 0, right / energy.sqrt(), directions),
        residual=residual.view(y.shape),
        gradients=torch.stack([vecdot(whole.flatten(2), mean_d.flatten(2)), vecdot(right, d_along_left)], -1),
        energies=torch.stack([squared(whole).sum((2, 3)), energy[..., 0]], -1),
    )


def responses_build(antennas: int, dtype: torch.dtype) -> Build:
    return Build(RESPONSES, dtype, (("ANTENNAS", antennas),))


def _launch(kernel: Kernel, *inputs: Tensor) -> Fitted:
    return Fitted(*kernel(len(inputs[0]), **dict(zip(RESPONSES.operands, inputs, strict=False))))


def check_responses(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    antennas = int(kernel.build.constants[0][1])
    responses, directions, y, mean_d = (
        check_values(kernel, CHECKED_PROBLEMS, *shape, antennas, is_complex=True, seed=seed)
        for seed, shape in enumerate([(8, 3), (7,), (3,), (3,)])
    )
    u = check_values(kernel, 1, 8).sign()
    share = u.new_full((1,), 0.3)
    inputs = (responses, directions, u, share, y, mean_d)
    in_double: list[Any] = [x.to(torch.complex128 if x.is_complex() else torch.float64) for x in inputs]
    fitted = _launch(kernel, *inputs)
    expected = fit_rank_one(*in_double)
    for ours, theirs in zip(fitted, expected, strict=True):
        yield ours, theirs.to(ours.dtype)


# D and the covariance change as θ does, so their means favour the later steps.
D_PARTS = 3.0
COVARIANCE_RECENCY = 3.0
LEAST_REST = 0.1
"""At low SNR, noise may have outgrown the true part of rank one, so the rest always counts this much."""
STEADY_MARGIN = 6.0
"""A correlation of one step with the next is believed once it stands out by so many variances."""
MOST_VARIANCE_SHARE = 0.25


def _variance_share(averaging: Averaging, t: int) -> float:
    """Return step t's share in the running variance. That begins anew after the first round, which holds the signal."""
    if t < averaging.order:
        return 1 / (t + 1)
    return min(MOST_VARIANCE_SHARE, averaging.recent(t - averaging.order, 2))


def _variances(old: Tensor, residual: Tensor, step: StepNumber, averaging: Averaging) -> tuple[Tensor, Tensor]:
    """Return the running variance of one visit to a pattern, and with it that of an element's estimate."""
    own = mean_square(residual) * at_step(step, lambda t: 1 / (1 + averaging.pattern_noise(t - averaging.order)))
    variance = old + (own - old) * at_step(step, functools.partial(_variance_share, averaging))
    return variance, variance * at_step(step, averaging.element_noise)


def _steadiness(state: State, in_service: Tensor, step: StepNumber, averaging: Averaging) -> tuple[Tensor, State]:
    """Return the confidence that there are mean responses at all, before any pattern has come twice, and its state.

    θ moves slowly, so what is `in_service` then resembles the last step's. H shows that under estimation errors, and
    its reflected part where the direct link has no mean.
    """
    size = squared(in_service).sum(-1, keepdim=True).sqrt().clamp(min=torch.finfo(in_service.dtype).tiny ** 0.5)
    unit = in_service / size
    correlation = real_product(as_entries(state["last"]), unit).sum(-1)
    share = at_step(step, lambda t: averaging.recent(t, 1))
    moments = state["likeness"]
    moments = moments + share * (torch.stack([correlation, correlation.square()], -1) - moments)
    mean, square = moments.unbind(-1)
    of_h, of_reflected = shrinkage(mean.clamp(min=0).square(), STEADY_MARGIN * share * square).unbind(-1)
    return torch.maximum(of_h, of_reflected), {"last": as_reals(unit), "likeness": moments}


class RefinedEstimator(Estimator):
    """The estimator of g with both refinements."""

    def first_state(self, like: Tensor) -> State:
        names = ("responses", "directions", "mean_d", "covariance", "last")
        state = {name: like.new_empty((*like.shape, 0)) for name in names}
        return state | {"scatters": like.new_zeros((*like.shape, 2)), "likeness": like.new_zeros((*like.shape, 2, 2))}

    def sized_for(self, state: State, d: Tensor, order: int) -> State:
        *batch, rows, antennas = d.shape
        direction = fixed_noise(torch.empty(antennas, dtype=d.dtype, device=d.device)).sgn() / antennas**0.5
        return super().sized_for(state, d, order) | {
            "directions": as_reals(direction).expand(*batch, self._elements, -1).contiguous(),
            "covariance": d.real.new_zeros((*batch, order, 2)),
            "last": d.real.new_zeros((*batch, 2, 2 * rows * antennas)),
        }

    def fits(self, state: State, d: Tensor) -> bool:
        return super().fits(state, d) and state["directions"].shape[-1] == 2 * d.shape[-1]

    def update(
        self, state: State, measurement: Measurement, averaging: Averaging, step: StepNumber, backend: str
    ) -> tuple[State, Tensor]:
        u, y, d, in_service = measurement
        elements = self._elements
        *batch, rows, columns = y.shape
        y_variance, z_variance = state["scatters"].unbind(-1)
        recent = at_step(step, lambda t: averaging.recent(t, D_PARTS))
        deviation = d.flatten(-2) - as_entries(state["mean_d"])
        mean_d = as_entries(state["mean_d"]) + recent * deviation

        # The mean responses' part of g: their part of rank one, and as much of the rest as stands out of the noise.
        fitted = fit_rank_one(
            responses=as_entries(state["responses"]).reshape(-1, len(u), rows, columns),
            directions=as_entries(state["directions"]).reshape(-1, elements, columns),
            u=u[None],
            share=at_step(step, lambda t: [averaging.share(t)], u),
            y=y.reshape(-1, rows, columns),
            mean_d=mean_d.reshape(-1, rows, columns),
            backend=backend,
        )
        residual = fitted.residual.reshape(*batch, -1)
        whole, leading = fitted.gradients.reshape(*batch, elements, 2).unbind(-1)
        energy, leading_energy = (fitted.energies.sum(1) / elements).reshape(*batch, 2).unbind(-1)
        y_variance, noise = _variances(y_variance, residual, step, averaging)
        rest = shrinkage(energy - leading_energy, noise * ((rows - 1) * (columns - 1))).clamp(min=LEAST_REST)
        of_means = leading + rest[..., None] * (whole - leading)

        # The covariance's part of g. Taking the fit out of y steadies it only as far as that fit is more than noise.
        noise_share = 1 - shrinkage(energy, noise * (rows * columns))
        z = covariance_term(residual + noise_share[..., None] * (y.flatten(-2) - residual), deviation)
        quicker = averaging._replace(recency=COVARIANCE_RECENCY)
        covariance, z_residual = fit_responses(as_entries(state["covariance"]), u, z, at_step(step, quicker.share))
        z_variance, noise = _variances(z_variance, z_residual, step, quicker)
        of_covariance = covariance[..., :elements, 0]

        steadiness, steadiness_state = _steadiness(state, in_service.flatten(-2), step, averaging)
        means_weight = torch.maximum(steadiness, 1 - noise_share)
        covariance_weight = torch.maximum(
            shrinkage(mean_square(of_covariance), noise), (1 - means_weight).square().square()
        )
        learned = {
            "responses": as_reals(fitted.responses.reshape(*batch, len(u), -1)),
            "directions": as_reals(fitted.directions.reshape(*batch, elements, -1)),
            "mean_d": as_reals(mean_d),
            "covariance": as_reals(covariance),
            "scatters": torch.stack([y_variance, z_variance], -1),
        }
        g = means_weight[..., None] * of_means + covariance_weight[..., None] * of_covariance
        return learned | steadiness_state, g

    def diagnosis(self, state: State, averaging: Averaging, steps: int) -> str | None:
        return None

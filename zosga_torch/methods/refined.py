"""The estimator of `method.adaptive`. Each simulation takes two refinements as far as its own data bear them out.

- Where the two hops fade independently, ā_n has rank one. What lies beyond that counts only as it stands out of noise.
- Where users move, ā and D̄ vanish, and all of g is in the covariance. That is then the plain mean of u_n Σ conj(y) ∘ D,
  which no turn of a user's row can change.
"""

import functools

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, real_product, squared
from zosga_torch.clock import Clock
from zosga_torch.methods.fused import fused_rank_one
from zosga_torch.methods.policy import Context, State
from zosga_torch.methods.responses import (
    Means,
    Probed,
    Rounds,
    as_entries,
    as_reals,
    covariance_term,
    fit_responses,
    mean_square,
    trust,
)

D_PARTS, COVARIANCE_HASTE = 3.0, 3.0
"""D and the covariance change as θ does, so their means favour the later steps."""
LEAST_REST = 0.1
"""At low SNR, noise may have outgrown the true part of rank one."""
STEADY_MARGIN = 6.0
"""In variances: so far must a likeness of one step to the next stand out, before it is believed."""
MOST_SCATTER_SHARE = 0.25


def _scatter_share(rounds: Rounds, t: int) -> float:
    """In the first round a residual holds the signal too, so its mean begins anew after that."""
    return 1 / (t + 1) if t < rounds.order else min(MOST_SCATTER_SHARE, rounds.recent(t - rounds.order, 2))


def _scatter(old: Tensor, residual: Tensor, clock: Clock, rounds: Rounds) -> tuple[Tensor, Tensor]:
    """The running variance of one visit to a pattern, and with it that of an element's estimate."""
    own = mean_square(residual) * clock.scheduled(lambda t: 1 / (1 + rounds.pattern_noise(t - rounds.order)))
    scatter = old + (own - old) * clock.scheduled(functools.partial(_scatter_share, rounds))
    return scatter, scatter * clock.scheduled(rounds.element_noise)


def _steadiness(state: State, in_service: Tensor, clock: Clock, rounds: Rounds) -> tuple[Tensor, State]:
    """The trust that there are mean responses at all, before any pattern has come twice.

    θ moves slowly, so what is `in_service` then resembles the last step's. H shows that under estimation errors, and
    its reflected part where the direct link has no mean.
    """
    size = squared(in_service).sum(-1, keepdim=True).sqrt().clamp(min=torch.finfo(in_service.dtype).tiny ** 0.5)
    likeness = real_product(as_entries(state["last"]), unit := in_service / size).sum(-1)
    share, moments = clock.scheduled(lambda t: rounds.recent(t, 1)), state["likeness"]
    moments = moments + share * (torch.stack([likeness, likeness.square()], -1) - moments)
    mean, square = moments.unbind(-1)
    either = torch.maximum(*trust(mean.clamp(min=0).square(), STEADY_MARGIN * share * square).unbind(-1))
    return either, {"last": as_reals(unit), "likeness": moments}


class RefinedMeans(Means):
    def start(self, like: Tensor) -> State:
        return {
            name: like.new_empty((*like.shape, 0))
            for name in ("responses", "directions", "mean_d", "covariance", "last")
        } | {"scatters": like.new_zeros((*like.shape, 2)), "likeness": like.new_zeros((*like.shape, 2, 2))}

    def begun(self, state: State, d: Tensor, order: int) -> State:
        batch, antennas = d.shape[:-2], d.shape[-1]
        direction = fixed_noise(torch.empty(antennas, dtype=d.dtype, device=d.device)).sgn() / antennas**0.5
        return super().begun(state, d, order) | {
            "directions": as_reals(direction).expand(*batch, self._elements, -1).contiguous(),
            "covariance": d.real.new_zeros((*batch, order, 2)),
            "last": d.real.new_zeros((*batch, 2, 2 * d.shape[-2] * antennas)),
        }

    def fits(self, state: State, d: Tensor) -> bool:
        return super().fits(state, d) and state["directions"].shape[-1] == 2 * d.shape[-1]

    def update(self, state: State, context: Context, rounds: Rounds, probed: Probed) -> tuple[State, Tensor]:
        u, y, d, in_service = probed
        clock, elements, batch, (rows, columns) = context.clock, self._elements, y.shape[:-2], y.shape[-2:]
        of_y, of_z = state["scatters"].unbind(-1)
        recent = clock.scheduled(lambda t: rounds.recent(t, D_PARTS))
        deviation = d.flatten(-2) - as_entries(state["mean_d"])
        mean_d = as_entries(state["mean_d"]) + recent * deviation

        fitted = fused_rank_one(
            context.streams,
            as_entries(state["responses"]).reshape(-1, len(u), rows, columns),
            as_entries(state["directions"]).reshape(-1, elements, columns),
            u[None],
            clock.scheduled(lambda t: [rounds.share(t)], u),
            *[x.reshape(-1, rows, columns) for x in (y, mean_d)],
        )
        residual = fitted.residual.reshape(*batch, -1)
        whole, leading = fitted.gradients.reshape(*batch, elements, 2).unbind(-1)
        energy, leading_energy = (fitted.energies.sum(1) / elements).reshape(*batch, 2).unbind(-1)
        of_y, noise = _scatter(of_y, residual, clock, rounds)
        rest = trust(energy - leading_energy, noise * ((rows - 1) * (columns - 1))).clamp(min=LEAST_REST)
        of_means = leading + rest[..., None] * (whole - leading)

        # Taking the fit out of y steadies the covariance only as far as that fit is more than noise.
        doubt = 1 - trust(energy, noise * (rows * columns))
        z = covariance_term(residual + doubt[..., None] * (y.flatten(-2) - residual), deviation)
        hasty = rounds._replace(haste=COVARIANCE_HASTE)
        covariance, surprise = fit_responses(as_entries(state["covariance"]), u, z, clock.scheduled(hasty.share))
        (of_z, noise), own = _scatter(of_z, surprise, clock, hasty), covariance[..., :elements, 0]

        steadiness, watched = _steadiness(state, in_service.flatten(-2), clock, rounds)
        in_means = torch.maximum(steadiness, 1 - doubt)
        in_covariance = torch.maximum(trust(mean_square(own), noise), (1 - in_means).square().square())
        learned = {
            "responses": as_reals(fitted.responses.reshape(*batch, len(u), -1)),
            "directions": as_reals(fitted.directions.reshape(*batch, elements, -1)),
            "mean_d": as_reals(mean_d),
            "covariance": as_reals(covariance),
            "scatters": torch.stack([of_y, of_z], -1),
        }
        return learned | watched, in_means[..., None] * of_means + in_covariance[..., None] * own

    def doubt(self, state: State, rounds: Rounds, steps: int) -> str | None:
        return None

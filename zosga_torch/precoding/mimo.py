"""WMMSE for users with several antennas, and for several power budgets. Noise and every budget are 1.

H is `[B, K, R, M]`, and the precoders V are `[B, K, M, s]` for s streams. `owners` `[M, T]` is 1 where an antenna
draws on a transmitter's budget, and `allowed` `[B, K or 1, M]` where an antenna may send to a user.

The kernel mimo.h computes the same, and is checked against this file at first use.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.checks import InputError
from zosga_torch.precoding import beams, fused
from zosga_torch.precoding.beams import BISECTIONS, LAMBDA_FLOOR
from zosga_torch.precoding.greedy_streams import check_greedy_streams, greedy_streams, greedy_streams_build
from zosga_torch.precoding.linear import pooled, positive, regularized_inverse, solve_system
from zosga_torch.precoding.problem import QUIET_ITERATIONS, QUIET_SHARE, Case, Iterate, Launch, Problem, Size, iterate
from zosga_torch.precoding.solution import Precoding

LEAST_POWER = 1e-4
"""A transmitter's multiplier falls in one pass as if it used at least this much."""
LEAST_SHARE = 1e-6
"""The least share of the multipliers' sum. It stands in for λ_t = 0, where a transmitter has power to spare."""
SERVING_PASSES = 2
"""Multiplier updates per iteration with `serving`. With one, users fade before their station's multiplier settles."""
SETTLING_PASSES = {"given": 30, "greedy": 5}
"""Multiplier updates before the first iteration from a good start, whose nulls equal multipliers would spoil."""
MOST_PLAIN_WORK = 2**24
"""Past this many multiplications, a channel with R > M is first reduced to R = M by a QR decomposition."""

Update = Callable[[Tensor], Tensor]
"""A function from the multipliers `[B, T]` to the new precoders V."""


class Reception(NamedTuple):
    """The terms of the users' MMSE receivers, and their rates.

    Y_kj = H_k V_j, and C_k = I + Σ_{j≠k} Y_kj Y_kjᴴ is the covariance of user k's interference and noise.
    """

    others: Tensor
    """Y_kj for j ≠ k, and 0 for j = k: `[B, K, R, K · s]`."""
    whitened: Tensor
    """G_k = C_k⁻¹ Y_kk, `[B, K, R, s]`."""
    factor: Tensor
    """The Cholesky factor F_k of the inverse MSE matrix, E_k⁻¹ = I + Y_kkᴴ G_k: `[B, K, s, s]`."""
    rates: Tensor
    """log2 det E_k⁻¹, `[B, K]`."""


def columns(v: Tensor) -> Tensor:
    """Return the precoders V with all streams side by side, `[B, M, K · s]`."""
    return v.movedim(1, 2).flatten(2)


def by_user(w: Tensor, users: int) -> Tensor:
    """Split W `[B, M, K · s]` into the users' precoders `[B, K, M, s]`. It undoes `columns`."""
    return w.unflatten(2, (users, w.shape[2] // users)).movedim(2, 1)


def receive(h: Tensor, v: Tensor) -> Reception:
    """Return the receivers' terms and the rates for the precoders V."""
    users = v.shape[1]
    streams = v.shape[3]
    own = h @ v
    is_own = torch.eye(users, dtype=torch.bool, device=h.device).repeat_interleave(streams, 1)
    others = torch.einsum("bkrm,bmn->bkrn", h, columns(v)).masked_fill(is_own[:, None], 0)
    covariance = others @ others.mH + torch.eye(h.shape[2], dtype=h.dtype, device=h.device)
    whitened = solve_system(covariance, own)
    sinr = own.mH @ whitened
    factor = torch.linalg.cholesky_ex((sinr + sinr.mH) / 2 + torch.eye(streams, dtype=h.dtype, device=h.device)).L
    excess = sinr.diagonal(0, -2, -1).real - squared(factor.tril(-1)).sum(-1)  # F_ii² − 1, without cancelling
    return Reception(others, whitened, factor, torch.log1p(excess).sum(-1) / math.log(2))


def scaled_receivers(reception: Reception) -> Tensor:
    """B_k = F_k⁻¹ G_kᴴ, `[B, K, s, R]`. For the MMSE receiver U_k, B_kᴴ B_k = U_k E_k⁻¹ U_kᴴ."""
    return torch.linalg.solve_triangular(reception.factor, reception.whitened.mH, upper=False)


def d_matrix(v: Tensor, reception: Reception, weights: Tensor) -> Tensor:
    """D_k = ∂F/∂conj(H_k) = (α_k / ln 2) U_k (V_kᴴ − G_kᴴ Σ_{j≠k} Y_kj V_jᴴ) at fixed V, `[B, K, R, M]`."""
    receivers = torch.linalg.solve_triangular(reception.factor.mH, scaled_receivers(reception), upper=True).mH
    leaked = reception.whitened.mH @ reception.others @ columns(v).mH[:, None]
    return receivers @ (v.mH - leaked) * (weights / math.log(2))[..., None, None]


def powers_of(v: Tensor, owners: Tensor, pool: int = 1) -> Tensor:
    """Return each transmitter's power p_t, `[B, T]`."""
    return pooled(squared(v).sum((1, 3)) @ owners, pool)


def scale_transmitters(v: Tensor, factors: Tensor, owners: Tensor) -> Tensor:
    """Multiply each transmitter's antennas by its entry of `factors` `[B, T]`."""
    return v * (factors @ owners.T)[:, None, :, None]


def fill_tightest(v: Tensor, owners: Tensor, pool: int = 1) -> Tensor:
    """Scale all of V by one factor, so that the fullest budget is met exactly."""
    return v * positive(powers_of(v, owners, pool).amax(-1)).rsqrt()[:, None, None, None]


def within_budgets(v: Tensor, owners: Tensor, pool: int) -> Tensor:
    """Scale down each transmitter that is over its budget, and then fill the tightest budget."""
    factors = powers_of(v, owners, pool).clamp(min=1).rsqrt()
    return fill_tightest(scale_transmitters(v, factors, owners), owners, pool)


def strongest_directions(h: Tensor, streams: int) -> Tensor:
    """Each user's channel through its best `streams` receive beams, `[B, K, s, M]`."""
    gram = h @ h.mH
    values, vectors = torch.linalg.eigh(gram.detach().nan_to_num(0, 0, 0))
    strong = vectors[..., -streams:]
    # The first-order perturbation of these eigenvectors is 0 in value, and carries their derivative.
    # eigh's own derivative is infinite wherever any two eigenvalues meet.
    gaps = values[..., None, -streams:] - values[..., None]
    inverse_gaps = torch.where(gaps.abs() > 1e-12 * values[..., -1:, None], gaps.reciprocal(), 0)
    perturbation = vectors @ (vectors.mH @ (gram - gram.detach()) @ strong * inverse_gaps)
    return (strong + perturbation).flip(-1).mH @ h


def prepare_update(h: Tensor, v: Tensor, weights: Tensor, owners: Tensor, allowed: Tensor, pool: int) -> Update:
    """Return the function from the multipliers `[B, T]`, as shares of Σ_k α_k tr(U_k E_k⁻¹ U_kᴴ), to the new V.

        V_k = (Σ_j α_j H_jᴴ U_j E_j⁻¹ U_jᴴ H_j + Λ)⁻¹ α_k H_kᴴ U_k E_k⁻¹, on the antennas that may send to k

    Each stream is a single-antenna user with the channel B_k H_k, and scaling the antennas by Λ^−½ turns Λ into I.
    """
    reception = receive(h, v)
    users = v.shape[1]
    streams = v.shape[3]
    receivers = scaled_receivers(reception)
    total = positive(pooled((weights * squared(receivers).sum((-2, -1))).sum(-1, keepdim=True), pool))
    rows = (receivers @ h).flatten(1, 2)[:, None]
    alpha = weights.repeat_interleave(streams, -1)[:, None]

    def update(shares: Tensor) -> Tensor:
        scale = allowed * (shares.rsqrt() @ owners.T)[:, None]
        w = scale[..., None] * regularized_inverse(rows * scale[:, :, None], alpha, alpha, total)
        # [B, system, M, K, s]. User k takes its own streams from the system of the antennas that may send to it.
        systems = w.unflatten(-1, (users, streams)).expand(-1, users, -1, -1, -1)
        own = systems.diagonal(0, 1, 3).movedim(-1, 1)
        return own @ reception.factor.mH

    return update


def carry(update: Update, shares: Tensor, owners: Tensor, pool: int, passes: int) -> tuple[Tensor, Tensor]:
    """Return V and the multipliers after the closed-form update, which carries them from one iteration to the next.

    Each pass solves for V, scales it so that Σ λ_t p_t = Σ λ_t, and moves each multiplier: λ_t ← λ_t √p_t.
    """
    for _ in range(passes):
        v = update(shares)
        powers = powers_of(v, owners, pool)
        scale = positive((shares * powers).sum(-1, keepdim=True)).reciprocal()
        shares = shares * (powers * scale).clamp(min=LEAST_POWER).sqrt()
        shares = (shares / shares.sum(-1, keepdim=True)).clamp(min=LEAST_SHARE)
    return within_budgets(v * scale.sqrt()[..., None, None], owners, pool), shares


def bisect(update: Update, shares: Tensor, owners: Tensor, pool: int) -> tuple[Tensor, Tensor]:
    """Return V and the multipliers after each λ_t in turn has become the smallest that meets its budget.

    With one station per user, this is the update of Shi et al. 2011.
    """
    for is_own in torch.eye(shares.shape[-1], dtype=torch.bool, device=shares.device):
        low = torch.full_like(shares[:, :1], LAMBDA_FLOOR)
        high = torch.full_like(shares[:, :1], 1 / LAMBDA_FLOOR)
        for _ in range(BISECTIONS):
            middle = (low * high).sqrt()
            powers = powers_of(update(torch.where(is_own, middle, shares)), owners, pool)
            is_over = (powers * is_own).sum(-1, keepdim=True) > 1
            low = torch.where(is_over, middle, low)
            high = torch.where(is_over, high, middle)
        shares = torch.where(is_own, high, shares)
    return within_budgets(update(shares), owners, pool), shares


def named_start(h: Tensor, streams: int, case: Case, owners: Tensor, allowed: Tensor) -> Tensor:
    """Return the starting precoders V. All but `greedy` are those of single-antenna users, one for each stream."""
    if case.start == "greedy":
        return fill_tightest(greedy_streams(h, streams, case.weights, owners, allowed), owners)
    if case.start == "first_antennas":  # the matched filter for one antenna of a user per stream
        return named_start(h[:, :, :streams], streams, case._replace(start="matched"), owners, allowed)
    users = h.shape[1]
    rows = (h if streams == h.shape[2] else strongest_directions(h, streams)).flatten(1, 2)
    weights = case.weights.repeat_interleave(streams, -1)
    priorities = None if case.priorities is None else case.priorities.repeat_interleave(streams, -1)
    reach = allowed.expand(-1, users, -1).repeat_interleave(streams, 1)
    if case.start == "uniform":  # DFT beams, as equal beams would merge a user's streams into one
        antennas = h.shape[3]
        antenna_index = torch.arange(antennas, device=h.device).double()
        stream_index = torch.arange(streams, device=h.device).double()
        dft = torch.exp(2j * torch.pi / antennas * torch.outer(antenna_index, stream_index))
        w = dft.repeat(1, users) * reach.mT
        w = beams.separate_twins(rows, beams.heard(rows * reach, w))
    else:
        w = beams.named_start(rows, weights, case.start, priorities) * reach.mT
    v = by_user(w, users)
    if case.start in ("matched", "uniform"):
        return scale_transmitters(v, positive(powers_of(v, owners)).rsqrt(), owners)
    return fill_tightest(v, owners)  # a factor for each transmitter would undo the zero forcing


class Mimo(Problem):
    """The problem of `wmmse_mimo`: users with several antennas, and one or several power budgets."""

    NAME = "wmmse_mimo"
    CHANNEL_AXES: ClassVar[tuple[str, ...]] = ("users", "receive antennas", "antennas")
    SOLUTION_AXES: ClassVar[tuple[str, ...]] = ("users", "antennas", "streams")

    def _streams(self, h: Tensor) -> int:
        return self.streams or min(h.shape[-2], h.shape[-1])

    def solution_shape(self, h: Tensor) -> tuple[int, ...]:
        return self.users(h), h.shape[-1], self._streams(h)

    def require_channel(self, shape: Sequence[int]) -> None:
        super().require_channel(shape)
        most = min(shape[-2:])
        if self.streams > most:
            raise InputError(
                f"streams must be at most {most}, the fewer of a user's antennas and ours; got {self.streams}"
            )

    def inner(self, h: Tensor) -> tuple[Tensor, Callable[[Precoding], Precoding]]:
        """Reduce large channels with R > M. With H_k = Q_k R_k, the rates depend on R_k alone."""
        _, users, receivers, antennas = h.shape
        if receivers <= antennas or users * receivers**2 * (receivers + users * antennas) <= MOST_PLAIN_WORK:
            return super().inner(h)
        basis, reduced = torch.linalg.qr(h)

        def restore(found: Precoding) -> Precoding:
            return found._replace(d=basis @ found.d) if found.d.shape[-1] else found

        return reduced, restore

    def size(self, h: Tensor, case: Case) -> Size:
        _, users, receivers, antennas = h.shape
        rows = users * receivers
        streams = users * self._streams(h)
        systems = 1 if case.allowed is None else users
        entries = max(rows * max(antennas, streams, receivers), systems * streams * antennas)
        work = rows * (streams * antennas + receivers * (streams + receivers)) + entries * min(streams, antennas)
        if case.start == "greedy":
            entries = max(entries, users * antennas * max(min(streams, 2 * antennas), systems * receivers))
        return Size(rows=rows, kernel_entries=rows * max(antennas, streams), torch_entries=entries, work=work)

    def decomposes(self, h: Tensor, start: str) -> bool:
        has_antennas = len(self.CHANNEL_AXES) == 3 and h.shape[-2] > 1
        return has_antennas and self._streams(h) < h.shape[-2] and start not in ("auto", "greedy", "given")

    def _is_warm(self, case: Case) -> bool:
        """Whether multipliers are carried from a start that may be good already."""
        carries = case.amplitude.shape[1] > 1 and case.options.update == "closed_form"
        return carries and case.start in SETTLING_PASSES and case.options.iterations > 0

    def starts(self, case: Case) -> Iterator[Case]:
        """Yield the starts, and each warm one again with no iterations, as the closed form may lower its rate."""
        for start in super().starts(case):
            yield start
            if self._is_warm(start) and case.start != "auto":
                yield start._replace(options=replace(start.options, iterations=0))

    def auto_starts(self, case: Case) -> Iterator[Case]:
        """With fewer streams than antennas, `matched` would take a decomposition, which no replay follows."""
        yield case._replace(start="greedy")  # it wins a tie, as it is exact for one user
        yield case._replace(start="first_antennas")

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        owners = self.ownership(h)
        amplitude = case.amplitude
        v = scale_transmitters(init.to(torch.complex128), (amplitude > 0) / positive(amplitude), owners)
        return fill_tightest(v, owners, case.pool).to(h.dtype)

    def _unit(self, h: Tensor, case: Case) -> tuple[Tensor, Tensor, Tensor]:
        """Return the channel's factor that makes noise and budgets 1, and the equations' `owners` and `allowed`."""
        owners = self.ownership(h)
        amplitudes = case.amplitude @ owners.T
        allowed = (amplitudes > 0)[:, None] * (1.0 if case.allowed is None else case.allowed)
        return case.gains[..., None, None] * amplitudes[:, None, None], owners, allowed.double()

    def _start(self, case: Case, h: Tensor) -> Tensor:
        """Return the starting precoders V for budgets of 1."""
        factor, owners, allowed = self._unit(h, case)
        if case.given is None:
            v = named_start(h * factor, self._streams(h), case, owners, allowed.expand(len(h), -1, -1))
            return fill_tightest(v, owners, case.pool) if case.pool > 1 else v
        v = case.given.to(torch.complex128).expand(len(h), -1, -1, -1) * allowed[..., None]
        return fill_tightest(v, owners, case.pool)

    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        factor, owners, allowed = self._unit(h, case)
        unit = h * factor  # the channel at unit budgets and noise
        weights = case.weights
        options = case.options
        budgets = owners.shape[1]
        passes = 1 if case.allowed is None else SERVING_PASSES

        def step(state: Iterate) -> Iterate:
            v, shares = state
            update = prepare_update(unit, v, weights, owners, allowed, case.pool)
            if options.update == "bisection":
                return bisect(update, shares, owners, case.pool)
            return carry(update, shares, owners, case.pool, passes)

        def sum_rate(state: Iterate) -> Tensor:
            return pooled((weights * receive(unit, state[0]).rates).sum(-1), case.pool)

        v = self._start(case, h)
        shares = owners.new_full((len(h), budgets), 1 / budgets)
        if self._is_warm(case):
            update = prepare_update(unit, v, weights, owners, allowed, case.pool)
            _, shares = carry(update, shares, owners, case.pool, SETTLING_PASSES[case.start])
        (v, _), counts = iterate((v, shares), step, sum_rate, options, is_patient=budgets > 1)
        reception = receive(unit, v)
        d = d_matrix(v, reception, weights) * factor if case.wants_d else None
        return case.precoding(h, scale_transmitters(v, case.amplitude, owners), reception.rates, counts, d)

    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        build = mimo_build(
            shape=tuple(h.shape[1:]),
            streams=self._streams(h),
            budgets=self.budgets(h),
            has_serving=case.allowed is not None,
            dtype=h.dtype.to_real(),
            update=case.options.update,
            pools=case.pool > 1,
        )
        kernel = fused.select(build, h.device, backend, check_mimo)
        return None if kernel is None else self.launcher(kernel, h, case, backend)

    def launcher(self, kernel: fused.Kernel, h: Tensor, case: Case, backend: str) -> Launch:
        allowed = case.gains.new_ones((1, 1, h.shape[3])) if case.allowed is None else case.allowed
        return fused.launcher(
            kernel,
            h,
            case._replace(start="matched") if case.start == "first_antennas" else case,
            start_of=self._starter(h, case, allowed, backend),
            settling_passes=SETTLING_PASSES[case.start] if self._is_warm(case) else 0,
            owners=self.owners(h),
            allowed=allowed,
        )

    def _starter(self, h: Tensor, case: Case, allowed: Tensor, backend: str) -> Callable[[Tensor], Tensor] | None:
        """Return a function from the channels to the start, or None for a start that mimo.h makes itself."""
        streams = self._streams(h)
        if case.start in ("given", "first_antennas") or (case.start == "matched" and streams == h.shape[2]):
            return None
        if case.start == "greedy":
            real = h.dtype.to_real()
            build = greedy_streams_build(tuple(h.shape[1:]), streams, self.budgets(h), case.allowed is not None, real)
            kernel = fused.select(build, h.device, backend, check_greedy_streams)
            if kernel is not None:
                reals = {"gains": case.gains, "weights": case.weights, "amplitude": case.amplitude, "allowed": allowed}
                operands = {name: x.to(real) for name, x in reals.items()} | {"owners": self.owners(h)}
                return lambda h: kernel(len(h), h=h, **operands)[0]
        return functools.partial(self._start, case)

    def sensitivities(self, h: Tensor, d: Tensor) -> Tensor:
        return super().sensitivities(h, d).sum(-2)


class SplitBeams(Mimo):
    """The problem of `wmmse` with several budgets or with `serving`, solved as MIMO with R = 1."""

    NAME = beams.Beams.NAME
    CHANNEL_AXES = beams.Beams.CHANNEL_AXES
    SOLUTION_AXES = beams.Beams.SOLUTION_AXES
    solution_shape = Problem.solution_shape
    sensitivities = Problem.sensitivities

    def inner(self, h: Tensor) -> tuple[Tensor, Callable[[Precoding], Precoding]]:
        """Give the channels an axis for the one receive antenna, and take it from the result."""

        def restore(found: Precoding) -> Precoding:
            precoder = columns(found.precoder)
            d = found.d[:, :, 0] if found.d.shape[-1] else found.d
            return found._replace(precoder=precoder, d=d)

        return h[:, :, None], restore

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        return super().unit_start(by_user(init, init.shape[2]), case, h)


@functools.cache
def mimo_build(
    shape: tuple[int, ...],
    streams: int,
    budgets: int,
    has_serving: bool,
    dtype: torch.dtype,
    update: str,
    pools: bool = False,
) -> fused.Build:
    """Return the build of mimo.h for channels of `shape` (K, R, M). With `pools`, subcarriers share the budgets."""
    users, receivers, antennas = shape
    rows = users * streams
    size = min(users * streams, antennas)
    each_user = 2 * receivers * (2 * antennas + rows + receivers + 2 * streams) + 2 * streams * streams + 4
    length = users * each_user + rows * (6 * antennas + 2 * size + 1) + size * (size + 3) + 3 * (antennas + budgets) + 4
    length += rows * (2 * receivers + 1) + 2 * min(users * receivers, antennas) ** 2
    constants = beams.iteration_constants(update) | {
        "USERS": users,
        "RECEIVERS": receivers,
        "ANTENNAS": antennas,
        "STREAMS": streams,
        "BUDGETS": budgets,
        "SYSTEMS": users if has_serving else 1,
        "PASSES": SERVING_PASSES if has_serving else 1,
        "LEAST_POWER": LEAST_POWER,
        "LEAST_SHARE": LEAST_SHARE,
        "QUIET_ITERATIONS": QUIET_ITERATIONS if budgets > 1 else 1,
        "QUIET_SHARE": QUIET_SHARE if budgets > 1 else 0.0,
    }
    return fused.solver_build(fused.MIMO, dtype, max(rows, min(antennas, 32)), length, pools, **constants)


def check_mimo(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's outputs in pairs with torch's."""
    h, case = fused.check_case(kernel, "USERS", "RECEIVERS", "ANTENNAS")
    constants = dict(kernel.build.constants)
    problems, users, _, antennas = h.shape
    transmitters = tuple(m % int(constants["BUDGETS"]) for m in range(antennas))
    problem = Mimo(transmitters, streams=int(constants["STREAMS"]))
    if constants["PASSES"] > 1:  # a build for `serving`
        allowed = fused.check_values(kernel, problems, users, antennas, seed=2) > -0.7
        case = case._replace(allowed=allowed.double())
    if case.options.update == "bisection":  # slow in torch, so two problems take one iteration
        rows = slice(2 * case.pool)
        h = h[rows]
        case = case.rows(rows)._replace(options=replace(case.options, iterations=1))
    case = case._replace(start="first_antennas")
    launch = problem.launcher(kernel, h, case, "fused")
    yield from zip(launch(h), problem.in_torch(h, case), strict=True)

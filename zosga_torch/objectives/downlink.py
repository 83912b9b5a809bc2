"""The precoding problem. H is `[..., rows, columns]`, and only a `Downlink` knows whose antennas those are."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, require_finite
from zosga_torch.checks import InputError, not_a_setting, require_choice, require_count
from zosga_torch.compute import BACKENDS
from zosga_torch.precoding.api import as_serving, as_transmitters
from zosga_torch.precoding.inputs import LinkBudget, for_all_subcarriers
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solver import Solver, problem_of


def _wmmse_options(
    given: Mapping[str, Any], owners: tuple[int, ...], device: torch.device, check: bool
) -> WmmseOptions:
    known = [field.name for field in fields(WmmseOptions)]
    for key in given:
        if key not in known:
            raise not_a_setting(f"wmmse.{key}", known)
    options = WmmseOptions.of(owners, **given)
    options.check("wmmse.")
    if isinstance(options.init, str):
        return options
    init = as_complex("wmmse.init", options.init).detach().to(device)
    if check:
        require_finite("wmmse.init", init)
    return replace(options, init=init)


class Downlink(NamedTuple):
    """Who may send how much to whom, and how WMMSE finds the precoder."""

    budget: LinkBudget
    """The power, the noise and the weights. They have no axis of subcarriers."""
    options: WmmseOptions
    backend: str
    user_antennas: int = 1
    streams: int = 0
    """Of each user. 0 is as many as there can be."""
    transmitters: tuple[int, ...] = ()
    """Each antenna's budget, where there are several."""
    serving: Tensor | None = None
    """`[..., T, K]`, or on one budget `[..., M, K]`."""
    subcarriers: int = 1
    """With several, H has their axis before its rows."""
    shared_power: bool = False
    extra_receivers: int = 0
    """The last rows of H, which are no users. Each has a noise after the users', and no weight."""
    extra_beams: int = 0
    data: Mapping[str, Tensor] = {}
    """An objective's values for each problem of a flat batch."""

    @classmethod
    def of(
        cls,
        budget: LinkBudget,
        wmmse: Mapping[str, Any] | None = None,
        backend: str = "auto",
        *,
        user_antennas: int = 1,
        streams: int | None = None,
        transmitters: Sequence[int] | None = None,
        serving: Array = None,
        subcarriers: int | None = None,
        shared_power: bool = False,
        extras: tuple[int, int] = (0, 0),
        check: bool = True,
    ) -> "Downlink":
        """Check the arguments that `Method`, `optimize_surface` and a scenario share, and return their problem."""
        require_choice("backend", backend, BACKENDS)
        require_count("user_antennas", user_antennas)
        if streams is not None:
            require_count("streams", streams, most=user_antennas)
        if subcarriers is not None:
            require_count("subcarriers", subcarriers)
        elif shared_power:
            raise InputError("shared_power moves power between subcarriers; say how many with subcarriers=N_f")
        owners = as_transmitters(transmitters, None)
        device = budget.noise.device
        return cls(
            budget=budget,
            options=_wmmse_options(wmmse or {}, owners, device, check),
            backend=backend,
            user_antennas=int(user_antennas),
            streams=int(streams or 0) if user_antennas > 1 else 0,
            transmitters=owners,
            serving=as_serving(serving, None, device),
            subcarriers=int(subcarriers or 1),
            shared_power=bool(shared_power),
            extra_receivers=extras[0],
            extra_beams=extras[1],
        )

    def for_subcarriers(self, tensor: Any, own_axes: int) -> Any:
        """Give a tensor with batch axes one more for the subcarriers, if there are several."""
        return for_all_subcarriers(tensor, own_axes) if self.subcarriers > 1 else tensor

    @property
    def band_budget(self) -> LinkBudget:
        """The budget, in shapes that broadcast against H's batch axes and its subcarriers."""
        power, noise, weights = self.budget
        return LinkBudget(
            power=self.for_subcarriers(power, 1 if self.transmitters else 0),
            noise=self.for_subcarriers(noise, 1),
            weights=self.for_subcarriers(weights, 1),
        )

    @property
    def serving_by_antenna(self) -> Tensor | None:
        """`[..., M, K]`, or `[..., 1, K]` for all antennas, in a shape that broadcasts against H's subcarriers."""
        serving = self.serving
        if serving is not None and self.transmitters:
            serving = torch.stack([serving[..., budget, :] for budget in self.transmitters], -2)
        return self.for_subcarriers(serving, 2)

    @property
    def moves_power(self) -> bool:
        """Whether power moves between subcarriers."""
        return self.shared_power and self.subcarriers > 1

    def with_weights(self, weights: Tensor) -> "Downlink":
        return self._replace(budget=self.budget._replace(weights=weights))

    def batch_of(self, h: Tensor) -> tuple[int, ...]:
        """Return H's batch axes, without that of the subcarriers."""
        return h.shape[:-3] if self.subcarriers > 1 else h.shape[:-2]

    def mean_over_band(self, rates: Tensor) -> Tensor:
        """Return the users' rates `[..., K]` from those on each subcarrier."""
        return rates.sum(-2) / rates.shape[-2] if self.subcarriers > 1 else rates

    def weighted_sum(self, rates: Tensor) -> Tensor:
        """Return F = Σ α_k r_k."""
        return (self.budget.weights.to(rates.dtype) * rates).sum(-1)

    def users(self, rows: int) -> int:
        if rows <= self.extra_receivers:
            raise InputError(
                f"channels of {rows} rows leave no user beside the objective's extra_receivers={self.extra_receivers}; "
                "those are the last rows, and in a scenario its last users"
            )
        rows -= self.extra_receivers
        if rows % self.user_antennas:
            raise InputError(
                f"channels of {rows} rows do not fit user_antennas={self.user_antennas}; the rows are all receive "
                "antennas, user after user"
            )
        return rows // self.user_antennas

    def receiver_of_rows(self, rows: int) -> list[int]:
        """Return each row's user. The extra receivers are counted after the users."""
        users = self.users(rows)
        return [
            *[k for k in range(users) for _ in range(self.user_antennas)],
            *range(users, users + self.extra_receivers),
        ]

    def noise_by_row(self, rows: int) -> Tensor:
        """Return σ² `[..., rows]`, in a shape that broadcasts against H's subcarriers."""
        noise = self.band_budget.noise
        by_receiver = noise.expand(*noise.shape[:-1], self.users(rows) + self.extra_receivers)
        return by_receiver[..., self.receiver_of_rows(rows)]

    def without_extras(self, h: Tensor) -> tuple[Tensor, "Downlink"]:
        """Return the users' rows of H, and the problem of the users alone."""
        if not (self.extra_receivers or self.extra_beams):
            return h, self
        rows = h.shape[-2]
        noise = self.budget.noise
        receivers = self.users(rows) + self.extra_receivers
        if noise.shape[-1:] not in ((), (1,), (receivers,)):
            raise InputError(
                f"noise must broadcast against [..., {receivers}], one value for each user and then for each extra "
                f"receiver; got shape {list(noise.shape)}. For one value per problem, pass noise[..., None]."
            )
        budget = self.budget._replace(noise=noise[..., : self.users(rows)] if noise.ndim else noise)
        return h[..., : rows - self.extra_receivers, :], self._replace(budget=budget, extra_receivers=0, extra_beams=0)

    def batch_with(self, h: Tensor) -> tuple[int, ...]:
        """Check the shapes of the budget against H, as `wmmse` does, and return the batch that all broadcast to."""
        h, plain = self.without_extras(h)
        return plain.solver(wants_d=False).batch(plain.by_user(h))

    def by_user(self, h: Tensor) -> Tensor:
        """Return H as the solver takes it: `[..., K, R, M]` for users with several antennas."""
        return h if self.user_antennas == 1 else h.unflatten(-2, (self.users(h.shape[-2]), self.user_antennas))

    def solver(self, wants_d: bool) -> Solver:
        name = "wmmse_mimo" if self.user_antennas > 1 else "wmmse"
        problem = problem_of(name, self.transmitters, self.streams, self.serving is not None, self.moves_power)
        return Solver(
            problem, self.band_budget, self.options, self.backend, wants_d, self.for_subcarriers(self.serving, 2)
        )


def side_by_side(precoder: Tensor, h: Tensor) -> Tensor:
    """Return all users' beams as `[..., M, streams]`, also from `wmmse_mimo`'s `[..., K, M, streams]`."""
    return precoder.movedim(-3, -2).flatten(-2) if precoder.ndim > h.ndim else precoder

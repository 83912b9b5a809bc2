"""`Objective`, the interface of every objective: ours and the user's."""

from abc import ABC
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.checks import InputError
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.beams import first_precoders
from zosga_torch.objectives.calls import (
    budget_copies,
    checked_rates,
    keywords_for,
    problem_keywords,
    rates_at,
    slack_at,
)
from zosga_torch.objectives.catalogue import RATE_UNIT, SUM_RATE
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.lagrangian import Optimum, is_feasible, with_nan
from zosga_torch.objectives.precoder_search import UsersGoal, envelope_d, search_precoder
from zosga_torch.plugins import overrides
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.rates import stream_rates
from zosga_torch.precoding.solution import Precoding
from zosga_torch.replay.differentiation import value_and_gradient
from zosga_torch.replay.steps import StepNumber

BINDING = ("serving", "streams", "shared_power")
"""The keywords that an objective must take where they apply, as it would otherwise solve another problem."""
IMPERFECT_CSI = "estimation_error_db, scenario.pilot_power_dbm or scenario.delay_ms"
"""The keys under which a precoder is found for another channel than it is scored on."""


class Objective(ABC):  # noqa: B024 (a subclass chooses which methods to write)
    """What turns an effective channel into the users' rates. The methods raise the mean of Σ weights · rates.

    Write `score`, `constraints` or both, and a search finds the precoder. Or write `precode`, or for a value that is
    no rate of a precoder, `rates`. Any further argument of these four is data, which is given by its name.

    >>> from zosga_torch import zero_forcing
    >>> class ZeroForcing(Objective):
    ...     def precode(self, h, power, noise, weights):
    ...         return zero_forcing(h, power, noise)

    `precode` and `rates` are also given those of these keywords that they name. One that lacks `streams`, `serving` or
    `shared_power` is refused where that is set.

    Args:
        streams: The most for each user, or None.
        serving: 1 where an antenna may send to a user and else 0, `[..., columns, K]`, or None.
        shared_power: Whether the budget bounds only the mean over the subcarriers, and not each of them.
        transmitters: Each antenna's entry of `power`, or None for one budget.
    """

    label: str = SUM_RATE
    """What results, tables and figures call Σ weights · rates."""
    unit: str = RATE_UNIT
    """Its unit."""
    traceable: bool = False
    """True promises that the class is plain torch and changes nothing. A run then records it, and is much faster."""
    extra_receivers: int = 0
    """The last rows of H that are no users, such as targets or eavesdroppers. Each has a noise, after the users', and
    no beam, weight or rate."""
    extra_beams: int = 0
    """The columns of W after the users', such as sensing beams, artificial noise or a common stream."""

    shared_data: Mapping[str, Tensor] = {}  # the data that was given beside the class
    search_limits = Limits()
    scheduler_state: tuple[str, ...] = ()  # what a scheduler remembers; each is [..., K], and starts at 0
    has_own_utility = False  # whether F is a utility of each realization, and not Σ weights · rates
    utility_unit = RATE_UNIT

    def rates(self, h: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        """Return each user's rate `[..., K]`, differentiable in `h`. By default it is the `score` of `precode`.

        Args:
            h: Effective channels `[..., rows, columns]`. Rows are all receive antennas, user after user. Columns are
                all transmit antennas, access point after access point. Wideband ones have the axis N_f of subcarriers
                before those. Take it for a batch axis, and the rates are averaged over it; or return them without it.
            power: In watts: one number, or `[T]` where each access point has its own budget.
            noise: σ_k² in watts, `[K]`.
            weights: α_k, `[K]`. All four come in one precision, on one device.
        """
        return self.score(h, self.precode(h, power, noise, weights), noise)

    def precode(self, h: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        """Return the precoder W `[..., columns, K]`, differentiable in `h`. The arguments are those of `rates`.

        Users with several streams have as many columns each, user after user. With estimation errors, `h` is the
        estimate, and `score` gets the true channel.

        By default it is a local maximum of Σ weights · `score` within one budget and under `constraints`, or 0 where
        none is found. No gradient passes through that search.
        """
        extras = (self.extra_receivers, self.extra_beams)
        antennas = (h.shape[-2] - self.extra_receivers) // (noise.shape[-1] - self.extra_receivers)
        downlink = Downlink.of(LinkBudget(power, noise, weights), user_antennas=antennas, extras=extras)
        w, _ = _search(self, h.detach(), downlink)
        return w * feasible_at(self, h.detach(), w, downlink)[..., None, None] if has_constraints(self) else w

    def score(self, h: Tensor, w: Tensor, noise: Tensor) -> Tensor:
        """Return each user's rate `[..., K]` with the precoder `w`.

        By default it is log2(1 + SINR), or with several antennas or streams log2 det(I + SINR). The `extra_beams`
        count as interference.
        """
        if not isinstance(noise, Tensor) or not noise.ndim:  # then each row is a receiver
            noise = h.real.new_ones(h.shape[-2]) * noise
        users = noise.shape[-1] - self.extra_receivers
        by_user = h[..., : h.shape[-2] - self.extra_receivers, :].unflatten(-2, (users, -1))
        unit = (by_user * noise[..., :users, None, None].rsqrt()).flatten(-3, -2)
        return stream_rates(unit, side_by_side(w, h), users, self.extra_beams)

    def constraints(self, h: Tensor, w: Tensor, noise: Tensor) -> Tensor:
        """Return values `[..., C]` that must each be at least 0. They should be of order 1, as they hold within 1e-3.

        With subcarriers, each has its own, unless the result lacks that axis. By default there are none.
        """
        return h.real[..., 0, :0]

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        """Optional: return the precoder, the rates `[..., K]`, F and D = ∂F/∂conj(H). By default D is autograd's."""
        if is_searched(self):
            return _searched_solution(self, h, downlink)
        found = {}

        def value(leaf: Tensor) -> Tensor:
            found["precoder"], rates = _precoder_and_rates(self, leaf, downlink)
            found["rates"] = downlink.mean_over_band(rates)
            return downlink.weighted_sum(found["rates"])

        f, twice_d = value_and_gradient(value, h, torch.ones((), dtype=h.dtype.to_real(), device=h.device))
        if twice_d is None:
            raise InputError(f"{name_of(self)} must be differentiable in h; write it in torch, and do not detach h")
        iterations = torch.zeros_like(f, dtype=torch.int64)
        return Precoding(found["precoder"].detach(), found["rates"].detach(), f, iterations, twice_d / 2)

    def evaluate(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> Tensor:
        """Optional: return the rates `[..., K]`, or `[..., N_f, K]`, with its own precoder or a given one."""
        if precoder is None and not is_searched(self):
            return _precoder_and_rates(self, h, downlink)[1].detach()
        w = _search(self, h, downlink)[0] if precoder is None else precoder
        rates = rates_at(self, h, w, downlink).detach()
        if not has_constraints(self):
            return rates
        feasible = feasible_at(self, h, w, downlink)
        # A negative score, such as a cost, stays as it is. A 0 would reward the failure.
        return torch.minimum(rates, rates * feasible.reshape(*feasible.shape, *[1] * (rates.ndim - feasible.ndim)))

    def scores(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> State:
        """Return the `rates` of `evaluate`. With `has_own_utility`, also F as `utility`, `[..., 1]`."""
        if not has_constraints(self):
            return {"rates": self.evaluate(h, downlink, precoder)}
        w = _search(self, h, downlink)[0] if precoder is None else precoder
        return {"rates": self.evaluate(h, downlink, w), "infeasible": 1 - feasible_at(self, h, w, downlink)[..., None]}

    def check_downlink(self, downlink: Downlink, users: int, is_noisy: bool) -> None:  # noqa: B027
        """Raise `ValueError` for a problem that it cannot serve. With `is_noisy`, it would precode for estimates."""

    def scheduled(self, downlink: Downlink, state: State) -> Downlink:
        """For a scheduler: return the downlink with the weights for the next realization."""
        return downlink

    def observe(self, downlink: Downlink, state: State, step: StepNumber, rates: Tensor) -> State:
        """For a scheduler: return its state after these rates."""
        return state

    def utility(self, downlink: Downlink, mean_rates: Tensor) -> Tensor:
        """For a scheduler: return the value of the users' mean rates."""
        return downlink.weighted_sum(mean_rates)

    def out_of_reach(self, downlink: Downlink, state: State) -> Tensor | None:
        """For a scheduler: return a mask `[..., K]` of the users for whom it gives up nearly all else."""
        return None


def value_of(objective: Objective, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> Tensor:
    """Return F, which the methods raise."""
    scores = objective.scores(h, downlink, precoder)
    if objective.has_own_utility:
        return scores["utility"][..., 0]
    return downlink.weighted_sum(downlink.mean_over_band(scores["rates"]))


def has_own_rates(objective: Objective) -> bool:
    """Tell whether `rates` is the class's own, and not the `score` of its `precode`."""
    return overrides(objective, Objective, "rates")


def is_searched(objective: Objective) -> bool:
    """Tell whether its precoder comes from the search, as the class brings none."""
    return not any(overrides(objective, Objective, name) for name in ("precode", "rates", "solve"))


def has_constraints(objective: Objective) -> bool:
    return is_searched(objective) and overrides(objective, Objective, "constraints")


def extras_of(objective: Objective) -> tuple[int, int]:
    return objective.extra_receivers, objective.extra_beams


def feasible_at(objective: Objective, h: Tensor, w: Tensor, downlink: Downlink) -> Tensor:
    """Return 1 where a precoder keeps all constraints and else 0, `[...]`. A NaN among them stays one."""
    slack = slack_at(objective, h, w, downlink).detach().reshape(*downlink.batch_of(h), -1)
    return is_feasible(slack) + 0 * slack.sum(-1).clamp(-1, 1)


def _search(objective: Objective, h: Tensor, downlink: Downlink) -> tuple[Tensor, Optimum]:
    """Return the searched W, and the end of that search."""
    starts = first_precoders(h, downlink)
    w, optimum = search_precoder(UsersGoal(objective, downlink), h, starts, objective.search_limits)
    return with_nan(w, optimum.merit), optimum


def _searched_solution(objective: Objective, h: Tensor, downlink: Downlink) -> Precoding:
    """Return the search's solution. An infeasible problem has rates of 0, and a D that leads towards feasibility."""
    w, optimum = _search(objective, h, downlink)
    d = envelope_d(UsersGoal(objective, downlink), h, w, optimum)
    rates = downlink.mean_over_band(objective.evaluate(h, downlink, w))
    rounds = optimum.rounds.reshape(rates.shape[:-1])
    return Precoding(w, rates, downlink.weighted_sum(rates), rounds, d)


def names_of_value(objective: Objective) -> dict[str, str]:
    """Return those of `label` and `unit` that an objective sets for itself."""
    names = {key: getattr(objective, key) for key in ("label", "unit")}
    return {key: text for key, text in names.items() if isinstance(text, str) and text != getattr(Objective, key)}


def main_method(objective: Objective) -> str:
    if has_own_rates(objective):
        return "rates"
    return "score" if is_searched(objective) else "precode"


def name_of(objective: Objective) -> str:
    """Return the method that a user wrote, as messages name it."""
    name = main_method(objective)
    owner = getattr(getattr(objective, name), "__self__", objective)
    return f"{type(owner).__name__}.{name}()"


def call_users_method(objective: Objective, name: str, h: Tensor, downlink: Downlink) -> Any:
    """Call `rates` or `precode`, with those keywords of the problem and the data that it names."""
    problem = problem_keywords(downlink)
    keywords = keywords_for(objective, name, h, downlink)
    for key in BINDING:
        applies = problem[key] is not None and problem[key] is not False
        if applies and key not in keywords:
            raise InputError(
                f"{name_of(objective)} finds its own precoder, and takes no keyword {key}, so it would ignore that "
                f"setting; add {key}=None to its arguments and heed it, or leave {key} out"
            )
    power, noise, weights = budget_copies(h, downlink)
    try:
        return getattr(objective, name)(h.clone(), power, noise, weights, **keywords)
    except InputError as error:
        given = f"h {list(h.shape)}, power {list(power.shape)} and noise {list(noise.shape)}"
        raise InputError(f"{name_of(objective)} fails on {given}: {error}") from error


def precoder_of(objective: Objective, h: Tensor, downlink: Downlink) -> Tensor:
    """Return the result of a user's `precode`, and refuse a wrong shape."""
    w = call_users_method(objective, "precode", h, downlink)
    users = downlink.users(h.shape[-2])
    if isinstance(w, Tensor) and w.ndim >= h.ndim:
        beams = side_by_side(w, h)
        streams = beams.shape[-1] - downlink.extra_beams
        if beams.shape[:-1] == (*h.shape[:-2], h.shape[-1]) and streams > 0 and streams % users == 0:
            return w.to(h.dtype)
    found = list(w.shape) if isinstance(w, Tensor) else type(w).__name__
    wanted = [*h.shape[:-2], h.shape[-1], users + downlink.extra_beams]
    raise InputError(
        f"{name_of(objective).partition('.')[0]}.precode() must return W {wanted} "
        f"for h {list(h.shape)}, or as many columns for each user as it has streams; got {found}"
    )


def _precoder_and_rates(objective: Objective, h: Tensor, downlink: Downlink) -> tuple[Tensor, Tensor]:
    """Return a user's precoder, which is empty if the class has its own `rates`, and the rates on each subcarrier."""
    if has_own_rates(objective):
        rates = checked_rates(name_of(objective), call_users_method(objective, "rates", h, downlink), h, downlink)
        return h.new_empty((*downlink.batch_of(h), 0)), rates
    precoder = precoder_of(objective, h, downlink)
    return precoder, rates_at(objective, h, precoder, downlink)

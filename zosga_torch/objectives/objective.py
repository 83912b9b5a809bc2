"""`Objective`, the interface of every objective: ours and the user's."""

import inspect
import math
from abc import ABC
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.checks import InputError
from zosga_torch.objectives.catalogue import RATE_UNIT, SUM_RATE
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.plugins import overrides
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solution import Precoding
from zosga_torch.replay.differentiation import value_and_gradient
from zosga_torch.replay.steps import StepNumber

CONSTRAINTS = ("serving", "streams", "shared_power")
"""The keywords that an objective must take where they apply, as it would otherwise solve another problem."""
IMPERFECT_CSI = "estimation_error_db, scenario.pilot_power_dbm or scenario.delay_ms"
"""The keys under which a precoder is found for another channel than it is scored on."""


class Objective(ABC):  # noqa: B024 (a subclass writes either of two methods)
    """What turns an effective channel into the users' rates. The methods raise the mean of Σ weights · rates.

    Write `precode`, or for a value that is no rate of a precoder, `rates`.

    >>> from zosga_torch import zero_forcing
    >>> class ZeroForcing(Objective):
    ...     def precode(self, h, power, noise, weights):
    ...         return zero_forcing(h, power, noise)

    Either is also given those of these keywords that it names. One that lacks `streams`, `serving` or `shared_power`
    is refused where that is set.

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
        """
        raise NotImplementedError(f"{type(self).__name__} has no precode()")

    def score(self, h: Tensor, w: Tensor, noise: Tensor) -> Tensor:
        """Return each user's rate `[..., K]` with the precoder `w`.

        By default it is log2(1 + SINR), or with several antennas or streams log2 det(I + SINR).
        """
        users = noise.shape[-1]
        h = (h.unflatten(-2, (users, -1)) * noise.rsqrt()[..., None, None]).flatten(-3, -2)
        w = side_by_side(w, h)
        if h.shape[-2] == w.shape[-1] == users:
            return unit_rates(h, w)
        received = (h @ w).unflatten(-2, (users, -1))
        is_own = torch.eye(users, dtype=torch.bool, device=h.device).repeat_interleave(w.shape[-1] // users, 1)
        others = received.masked_fill(is_own[:, None], 0)
        identity = torch.eye(received.shape[-2], dtype=h.dtype, device=h.device)
        with_signal = torch.linalg.slogdet(identity + received @ received.mH).logabsdet
        without_signal = torch.linalg.slogdet(identity + others @ others.mH).logabsdet
        return (with_signal - without_signal) / math.log(2)

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        """Optional: return the precoder, the rates `[..., K]`, F and D = ∂F/∂conj(H). By default D is autograd's."""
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
        if precoder is None:
            return _precoder_and_rates(self, h, downlink)[1].detach()
        return _checked_rates(self, _score(self, h, precoder, downlink), h, downlink).detach()

    def scores(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> State:
        """Return the `rates` of `evaluate`. With `has_own_utility`, also F as `utility`, `[..., 1]`."""
        return {"rates": self.evaluate(h, downlink, precoder)}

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


def names_of_value(objective: Objective) -> dict[str, str]:
    """Return those of `label` and `unit` that an objective sets for itself."""
    names = {key: getattr(objective, key) for key in ("label", "unit")}
    return {key: text for key, text in names.items() if isinstance(text, str) and text != getattr(Objective, key)}


def main_method(objective: Objective) -> Any:
    return objective.rates if has_own_rates(objective) else objective.precode


def name_of(objective: Objective) -> str:
    """Return the method that a user wrote, as messages name it."""
    owner = getattr(main_method(objective), "__self__", objective)
    return f"{type(owner).__name__}.{'rates' if has_own_rates(objective) else 'precode'}()"


def problem_keywords(downlink: Downlink) -> dict[str, Any]:
    """Return the keywords that tell an objective of the problem. Each is None or False where it does not apply."""
    serving = downlink.serving
    if serving is not None and downlink.transmitters:
        serving = torch.stack([serving[..., budget, :] for budget in downlink.transmitters], -2)
    return {
        "serving": downlink.for_subcarriers(serving, 2),
        "streams": downlink.streams or None,
        "shared_power": downlink.moves_power,
        "transmitters": downlink.transmitters or None,
    }


def _budget_copies(h: Tensor, downlink: Downlink) -> tuple[Tensor, Tensor, Tensor]:
    """Return copies of the power, the noise `[..., K]` and the weights `[..., K]`, in H's precision."""
    users = downlink.users(h.shape[-2])
    power, noise, weights = (x.to(h.dtype.to_real(), copy=True) for x in downlink.band_budget)
    return power, noise.expand(*noise.shape[:-1], users), weights.expand(*weights.shape[:-1], users)


def call_users_method(objective: Objective, method: Callable[..., Any], h: Tensor, downlink: Downlink) -> Any:
    """Call `rates` or `precode`, with those keywords of the problem that it names."""
    parameters = list(inspect.signature(method).parameters)[4:]
    problem = problem_keywords(downlink)
    keywords = {key: value for key, value in problem.items() if key in parameters}
    for key in CONSTRAINTS:
        applies = problem[key] is not None and problem[key] is not False
        if applies and key not in keywords:
            raise InputError(
                f"{name_of(objective)} finds its own precoder, and takes no keyword {key}, so it would ignore that "
                f"setting; add {key}=None to its arguments and heed it, or leave {key} out"
            )
    if keywords.get("serving") is not None:
        keywords["serving"] = keywords["serving"].to(h.dtype.to_real(), copy=True)
    power, noise, weights = _budget_copies(h, downlink)
    try:
        return method(h.clone(), power, noise, weights, **keywords)
    except InputError as error:
        given = f"h {list(h.shape)}, power {list(power.shape)} and noise {list(noise.shape)}"
        raise InputError(f"{name_of(objective)} fails on {given}: {error}") from error


def precoder_of(objective: Objective, h: Tensor, downlink: Downlink) -> Tensor:
    """Return the result of a user's `precode`, and refuse a wrong shape."""
    w = call_users_method(objective, objective.precode, h, downlink)
    users = downlink.users(h.shape[-2])
    if isinstance(w, Tensor) and w.ndim >= h.ndim:
        beams = side_by_side(w, h)
        if beams.shape[:-1] == (*h.shape[:-2], h.shape[-1]) and beams.numel() and beams.shape[-1] % users == 0:
            return w.to(h.dtype)
    found = list(w.shape) if isinstance(w, Tensor) else type(w).__name__
    raise InputError(
        f"{name_of(objective).partition('.')[0]}.precode() must return W {[*h.shape[:-2], h.shape[-1], users]} "
        f"for h {list(h.shape)}, or as many columns for each user as it has streams; got {found}"
    )


def _score(objective: Objective, h: Tensor, w: Tensor, downlink: Downlink) -> Tensor:
    return objective.score(h.clone(), w.clone(), _budget_copies(h, downlink)[1])


def _checked_rates(objective: Objective, rates: Any, h: Tensor, downlink: Downlink) -> Tensor:
    users = downlink.users(h.shape[-2])
    shapes = [(*h.shape[:-2], users), (*downlink.batch_of(h), users)]
    if not isinstance(rates, Tensor) or rates.is_complex() or rates.shape not in shapes:
        name = name_of(objective).replace(".precode()", ".score()")
        found = f"{rates.dtype} {list(rates.shape)}" if isinstance(rates, Tensor) else type(rates).__name__
        raise InputError(f"{name} must return real {[*h.shape[:-2], users]} for h {list(h.shape)}; got {found}")
    if rates.ndim < h.ndim - 1:  # they are means over the subcarriers already
        rates = rates[..., None, :]
    return rates.to(h.dtype.to_real())


def _precoder_and_rates(objective: Objective, h: Tensor, downlink: Downlink) -> tuple[Tensor, Tensor]:
    """Return a user's precoder, which is empty if the class has its own `rates`, and the rates on each subcarrier."""
    if has_own_rates(objective):
        precoder = h.new_empty((*downlink.batch_of(h), 0))
        rates = call_users_method(objective, objective.rates, h, downlink)
    else:
        precoder = precoder_of(objective, h, downlink)
        rates = _score(objective, h, precoder, downlink)
    return precoder, _checked_rates(objective, rates, h, downlink)

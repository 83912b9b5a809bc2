"""An objective of the user's own. Its D comes from autograd."""

import warnings
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, real_product
from zosga_torch.checks import InputError
from zosga_torch.objectives.scorer import Downlink, Scorer
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Precoding

NUDGE, NUDGES, SLOPE_TOLERANCE = 3e-3, 5, 0.25


class Objective(ABC):
    """The base of an objective of your own. The methods raise the mean of Σ weights · rates.

    >>> from zosga_torch import sinr, zero_forcing
    >>> class ZeroForcing(Objective):
    ...     def rates(self, h, power, noise, weights):
    ...         return torch.log2(1 + sinr(h, zero_forcing(h, power, noise), noise))
    """

    @abstractmethod
    def rates(self, h: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        """Each user's rate `[..., K]`, differentiable in `h`. All four come in one precision, on one device.

        Args:
            h: Effective channels `[..., rows, columns]`. Rows are all receive antennas, user after user. Columns are
                all transmit antennas, access point after access point. Wideband ones have the axis F of subcarriers
                before those. Take it for a batch axis, and the rates are averaged over it; or return them without it.
            power: In watts: one number, or `[T]` where each access point has its own budget.
            noise: σ_k² in watts, `[K]`.
            weights: α_k, `[K]`.
        """


class Differentiated(Scorer):
    has_precoder = False

    def __init__(self, downlink: Downlink, objective: Objective) -> None:
        super().__init__(downlink)
        self.objective, self._name = objective, f"{type(objective).__name__}.rates()"
        if downlink.serving is not None or downlink.streams or (downlink.shared_power and downlink.subcarriers > 1):
            raise InputError(
                f"{self._name} finds its own precoder, and is not told of serving, streams or shared_power; leave "
                "those out, or use objective=sum_rate"
            )

    def rates(self, h: Tensor) -> Tensor:
        real, users = h.dtype.to_real(), self.downlink.users(h.shape[-2])
        power, noise, weights = (level.to(real, copy=True) for level in self.downlink.levels)
        noise, weights = (level.expand(*level.shape[:-1], users) for level in (noise, weights))
        try:
            rates = self.objective.rates(h.clone(), power, noise, weights)
        except InputError as error:
            given = f"h {list(h.shape)}, power {list(power.shape)} and noise {list(noise.shape)}"
            raise InputError(f"{self._name} fails on {given}: {error}") from error
        shapes = (*h.shape[:-2], users), (*self.downlink.batch_of(h), users)
        if not isinstance(rates, Tensor) or rates.is_complex() or rates.shape not in shapes:
            found = f"{rates.dtype} {list(rates.shape)}" if isinstance(rates, Tensor) else type(rates).__name__
            raise InputError(
                f"{self._name} must return real {[*h.shape[:-2], users]} for h {list(h.shape)}; got {found}"
            )
        rates = rates if rates.ndim == h.ndim - 1 else rates[..., None, :]
        return rates.to(real) if h.requires_grad else rates.detach().to(real)

    def solve(self, h: Tensor) -> Precoding:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = h.detach().clone().requires_grad_()
            value = self.weighted(rates := self.downlink.over_band(self.rates(leaf)))
            twice_d = torch.autograd.grad(value.sum(), leaf, allow_unused=True)[0] if value.requires_grad else None
        if twice_d is None:
            raise InputError(f"{self._name} must be differentiable in h; write it in torch, and do not detach h")
        counts = torch.zeros_like(value, dtype=torch.int64)
        return Precoding(h.new_empty((*value.shape, 0)), rates.detach(), value.detach(), counts, twice_d / 2)

    def check(self, h: Tensor, is_noisy: bool) -> None:
        if is_noisy:
            raise InputError(
                f"estimation_error_db needs a precoder to score on the true channel, and {self._name} gives none; "
                "use objective=sum_rate"
            )
        if self.downlink.options != WmmseOptions():
            warnings.warn(f"the wmmse settings have no effect on {self._name}", stacklevel=2)
        _, rates, _, _, d = self.solve(h)
        if not (rates.isfinite().all() and d.isfinite().all()):
            raise InputError(f"{self._name} or its derivative is NaN or infinite on this scenario's channels")
        among_others = self.downlink.over_band(self.rates(torch.stack([h, 3 * h.flip(-2)])))[0]
        power, noise, weights = self.downlink.budget
        if self.downlink.transmitters and power.ndim == 1 and max(noise.ndim, weights.ndim) <= 1:
            own = h.shape[len(self.downlink.batch_of(h)) :]
            self.rates(h.reshape(-1, *own)[:1].expand(len(power) + 1, *own))  # fails if they pass for a batch
        if (among_others - rates).abs().amax(-1).median() > 1e-2 * rates.abs().max():
            raise InputError(
                f"{self._name} gave one channel two different rates. Treat all but the last two axes of h as a batch, "
                "and draw no random numbers"
            )
        nudge = NUDGE * fixed_noise(h.expand(NUDGES, *h.shape)) * h.abs().mean(-1, keepdim=True)
        measured = self.weighted(self.downlink.over_band(self.rates(h + nudge) - self.rates(h - nudge)))
        slope = 4 * real_product(d, nudge).flatten(measured.ndim).sum(-1)
        if (measured - slope).abs().median() > SLOPE_TOLERANCE * measured.abs().median():
            warnings.warn(
                f"the derivative of {self._name} by autograd is not the slope of its values, so the methods will climb "
                "something else. If it detaches its precoder, let the gradient pass through that too",
                stacklevel=2,
            )

"""The channels of a range of simulations, and the rates that a setting earns on them."""

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.estimation import estimate
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.links import Links
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solver import solve
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.plugins import build_element
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.surface.fused import fused_element


class Scorer:
    def __init__(self, settings: RunSettings, scenario: Scenario, compute: Compute, simulations: range) -> None:
        self.settings, self.scenario, self.compute, self.simulations = settings, scenario, compute, simulations
        self.streams = FusedStreams(settings.seed, simulations.start, len(simulations), *compute)
        self.element = fused_element(build_element(settings.amplitude), *compute)
        self.budget = LinkBudget.of(scenario.power, scenario.noise, scenario.weights, compute.device)
        self._channel: Channel | None = None

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            self._channel = self.scenario._channel(self.streams)
        return self._channel

    def release(self) -> None:
        """Free the fixed links, by far the largest part. They are drawn again when needed."""
        self._channel = None

    def links(self, purpose: Purpose, step: int) -> Links:
        return self.channel.links(purpose, step).map(Tensor.detach)

    def coefficients(self, theta: Tensor) -> Tensor:
        c = self.element.coefficients(theta)
        expected = (*theta.shape[:-1], theta.shape[-1] // len(self.element.parameters))
        if not isinstance(c, Tensor) or c.shape != expected or c.dtype != theta.dtype.to_complex():
            found = f"{c.dtype} {list(c.shape)}" if isinstance(c, Tensor) else type(c).__name__
            raise InputError(f"amplitude: coefficients() must be [..., N] and complex in θ's precision; got {found}")
        return c.detach()

    def true_rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        """The users' rates `[..., K]` of a precoder that was made from an estimate of `h`."""
        return unit_rates(h * self.budget.noise.rsqrt().to(self.compute.dtype)[:, None], precoder)

    def fresh_rates(self, purpose: Purpose, draw: int, c: Tensor) -> Tensor:
        """The users' rates `[P, B, K]` on one realization, for coefficients `[P, B, N]`."""
        h, error_db = self.channel.effective(self.links(purpose, draw), c), self.settings.estimation_error_db
        options, backend = self.settings.wmmse_options, self.compute.backend
        if error_db is None:
            return solve(h, self.budget, options, backend).rates
        # Every setting meets the same errors, so that the gain stays a paired difference.
        seen = [estimate(one[None], error_db, self.streams, Purpose.EVALUATION_ESTIMATION, draw) for one in h]
        return self.true_rates(h, solve(torch.cat(seen), self.budget, options, backend).precoder)

    def require_finite(self, is_finite: np.ndarray, when: str) -> None:
        if not is_finite.all():
            raise InputError(
                f"a non-finite value arose in simulation {self.simulations[int(is_finite.argmin())]} {when}; check "
                "scenario.power_dbm, scenario.noise_dbm and method.step_size, or try precision=double"
            )

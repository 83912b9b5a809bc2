"""The paper's objective: the weighted sum rate, with WMMSE's precoder for each realization."""

from torch import Tensor

from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.precoding.api import wmmse
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solution import Precoding


class SumRate(Objective):
    """`precode` is the whole definition. The two hooks compute the same by kernel, for any `Downlink`."""

    traceable = True

    def precode(self, h: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        return wmmse(h, power, noise, weights=weights).precoder

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        """Return WMMSE's solution, with the paper's D at its precoder."""
        solution = downlink.solver(wants_d=True)(downlink.by_user(h))
        d = solution.d.reshape(*solution.sum_rate.shape, *h.shape[-2:])
        subcarriers = downlink.subcarriers
        if subcarriers == 1:
            return solution._replace(d=d)
        return solution._replace(
            rates=downlink.mean_over_band(solution.rates),
            sum_rate=solution.sum_rate.sum(-1) / subcarriers,
            d=d * (1 / subcarriers),
        )

    def evaluate(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> Tensor:
        if precoder is None:
            return downlink.solver(wants_d=False)(downlink.by_user(h)).rates
        if downlink.user_antennas > 1:
            return downlink.solver(wants_d=False).rates_of(downlink.by_user(h), precoder)
        return unit_rates(h * downlink.budget.noise.rsqrt().to(h.dtype.to_real())[:, None], precoder)

"""The paper's objective: the weighted sum rate, with WMMSE's precoder for each realization."""

from torch import Tensor

from zosga_torch.objectives.scorer import Scorer
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solution import Precoding


class SumRate(Scorer):
    def solve(self, h: Tensor) -> Precoding:
        precoding = self.downlink.solver(wants_d=True)(self.downlink.by_user(h))
        d = precoding.d.reshape(*precoding.sum_rate.shape, *h.shape[-2:])
        if (count := self.downlink.subcarriers) == 1:
            return precoding._replace(d=d)
        rates, sum_rate = self.downlink.over_band(precoding.rates), precoding.sum_rate.sum(-1) / count
        return precoding._replace(rates=rates, sum_rate=sum_rate, d=d * (1 / count))

    def rates(self, h: Tensor) -> Tensor:
        return self.downlink.solver(wants_d=False)(self.downlink.by_user(h)).rates

    def true_rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        if self.downlink.user_antennas > 1:
            return self.downlink.solver(wants_d=False).rates_of(self.downlink.by_user(h), precoder)
        return unit_rates(h * self.downlink.budget.noise.rsqrt().to(h.dtype.to_real())[:, None], precoder)

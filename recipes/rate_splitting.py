"""Rate splitting against WMMSE, under estimation errors. It writes rate_splitting.png."""

import matplotlib.pyplot as plt
import torch

from zosga_torch import Objective, optimize_precoder, sum_rate, wmmse


class RateSplitting(Objective):
    traceable = True
    extra_beams = 1  # the common stream, which every user decodes first

    def score(self, h, w, noise, error=0.0):
        noise = noise + error * w[..., :-1].abs().square().sum((-2, -1))[..., None]  # what the errors let through
        received = (h @ w).abs().square()
        private = received[..., :-1]
        own = private.diagonal(0, -2, -1)
        common = torch.log2(1 + received[..., -1] / (private.sum(-1) + noise)).amin(-1, keepdim=True)
        return torch.log2(1 + own / (private.sum(-1) - own + noise)) + common / own.shape[-1]


if __name__ == "__main__":
    torch.manual_seed(0)
    error = 0.05  # of each entry's variance
    estimate, miss = torch.randn(2, 1000, 4, 4, dtype=torch.complex64)
    estimate = (1 - error) ** 0.5 * estimate
    h = estimate + error**0.5 * miss
    snr_db = torch.arange(0.0, 41, 5)
    power = 10 ** (snr_db[:, None] / 10)

    split = optimize_precoder(estimate, power, objective={"name": RateSplitting, "error": error}).precoder
    curves = {
        "Rate splitting": RateSplitting().score(h, split, 1.0).sum(-1),
        "WMMSE, with the errors as noise": sum_rate(h, wmmse(estimate, power, 1 + error * power[..., None]).precoder),
        "WMMSE on the estimate": sum_rate(h, wmmse(estimate, power).precoder),
    }
    figure, axes = plt.subplots(figsize=(4.8, 3.4), layout="constrained")
    for (label, rates), style in zip(curves.items(), ("o-", "s--", "^:"), strict=True):
        print(label, rates.mean(1).numpy().round(2))
        axes.plot(snr_db, rates.mean(1), style, label=label, fillstyle="none")
    axes.set(xlabel="SNR (dB)", ylabel="Sum rate on the true channel (bit/s/Hz)")
    axes.legend()
    figure.savefig("rate_splitting.png", dpi=130)

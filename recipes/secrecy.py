"""The secrecy rate against the power, with and without artificial noise. It writes secrecy.png."""

import matplotlib.pyplot as plt
import torch

from zosga_torch import Objective, Scenario, matched_filter, optimize_surface


class Secrecy(Objective):
    traceable = True
    label = "Secrecy rate"

    def __init__(self, eavesdroppers, noise_beams=0):
        self.extra_receivers, self.extra_beams = eavesdroppers, noise_beams

    def score(self, h, w, noise):
        received = (h @ w).abs().square()  # the user and then the eavesdroppers, of each beam
        rates = torch.log2(1 + received[..., 0] / (received[..., 1:].sum(-1) + noise))
        return rates[..., :1] - rates[..., 1:].amax(-1, keepdim=True)


class MatchedBeam(Secrecy):
    def precode(self, h, power, noise, weights):
        return matched_filter(h[..., :1, :], power)


if __name__ == "__main__":
    places = [[49, 2, 0], *[[48 - i / 2, 1, 0] for i in range(8)]]  # the user, and then the eavesdroppers
    scenario = Scenario.load("one_irs", user_positions_m=places, irs_user={"correlation": 0})
    links = scenario.channel(simulations=200).draw(0)
    power_dbm = torch.arange(0.0, 31, 5)
    curves = {"Artificial noise": Secrecy(8, 2), "No artificial noise": Secrecy(8), "Matched beam": MatchedBeam(8)}
    figure, axes = plt.subplots(figsize=(4.8, 3.4), layout="constrained")
    for (label, objective), style in zip(curves.items(), ("o-", "s--", "^:"), strict=True):
        found = optimize_surface(links, 10 ** (power_dbm[:, None] / 10 - 3), scenario.noise, objective=objective)
        rates = found.sum_rate.clamp(min=0).mean(1)
        print(label, rates.numpy().round(2))
        axes.plot(power_dbm, rates, style, label=label, fillstyle="none")
    axes.set(xlabel="Transmit power (dBm)", ylabel="Secrecy rate (bit/s/Hz)")
    axes.legend()
    figure.savefig("secrecy.png", dpi=130)

"""Mock surfaces that report only a power."""

import numpy as np
from problems import gaussian


class Rig:
    """Gains of CN(0, 1), and a direct path with `direct` times their total power. Readings are rounded to 1 dB."""

    def __init__(self, surfaces, elements, levels, direct=0.0, noise=0.01, spikes=0.0, seed=0):
        self.rng = np.random.default_rng(seed)
        self.levels = levels
        self.gains = gaussian(self.rng, surfaces, elements)
        self.direct = (direct * elements) ** 0.5 * np.exp(2j * np.pi * self.rng.random(surfaces))
        self.deviation = (noise * elements) ** 0.5
        self.spikes = spikes

    def channel(self, setting):
        phase = setting if self.levels is None else setting * (2 * np.pi / self.levels)
        return self.direct + (self.gains * np.exp(1j * phase)).sum(-1)

    def read(self, setting):
        h = self.channel(setting)
        power_db = 20 * np.log10(abs(h + self.deviation * gaussian(self.rng, *h.shape)))
        return np.round(power_db + 15 * (self.rng.random(h.shape) < self.spikes)) - 70

    def best_amplitude(self):
        """The best setting rounds all paths towards one phase, so try each rounding that there is."""
        paths = np.column_stack([self.direct, self.gains])
        if self.levels is None:
            return abs(paths).sum(-1)
        gap, angles = 2 * np.pi / self.levels, np.angle(paths)
        towards = (angles + gap / 2 + 1e-9)[..., None]
        return abs((paths[:, None] * np.exp(1j * gap * np.round((towards - angles[:, None]) / gap))).sum(-1)).max(-1)

    def loss_db(self, setting):
        return 20 * np.log10(self.best_amplitude() / abs(self.channel(setting)))

"""Plain NumPy, one problem at a time, sharing no code with the product."""

import numpy as np


def channels(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def rates(h, w, noise):
    users = range(len(h))
    gain = [[abs(h[k] @ w[:, j]) ** 2 for j in users] for k in users]
    return np.array([np.log2(1 + gain[k][k] / (sum(gain[k][j] for j in users if j != k) + noise[k])) for k in users])


def _shi_multiplier(covariance, target, power):
    def power_at(multiplier):
        return np.linalg.norm(np.linalg.solve(covariance + multiplier * np.eye(len(covariance)), target)) ** 2

    low, high = 0.0, np.linalg.norm(target) / np.sqrt(power)
    while high - low > 1e-11 * np.trace(covariance).real:
        middle = (low + high) / 2
        low, high = (middle, high) if power_at(middle) > power else (low, middle)
    return high


def wmmse(h, power, noise, weights, w, iterations=20, update="closed_form"):
    """In physical units, with the M x M system of the textbooks."""
    for _ in range(iterations):
        w = w * np.sqrt(power) / np.linalg.norm(w)
        y = h @ w
        total = (abs(y) ** 2).sum(1) + noise
        receiver = np.diag(y) / total
        mse_weight = weights * total / (total - abs(np.diag(y)) ** 2)
        d = mse_weight * abs(receiver) ** 2
        covariance, target = h.conj().T @ (d[:, None] * h), h.conj().T * (mse_weight * receiver)
        multiplier = (
            (d * noise).sum() / power if update == "closed_form" else _shi_multiplier(covariance, target, power)
        )
        w = np.linalg.solve(covariance + multiplier * np.eye(h.shape[1]), target)
    return w * np.sqrt(power) / np.linalg.norm(w)


def standard_channels(*shape):
    """Those on which other projects' values were taken."""
    rng = np.random.default_rng(0)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def mimo_rates(h, v, noise):
    """h [K, R, M] and v [K, M, s], as a difference of two determinants."""
    rates = []
    for k, channel in enumerate(h):
        received = [channel @ beams @ (channel @ beams).conj().T for beams in v]
        others = noise[k] * np.eye(len(channel)) + sum(x for j, x in enumerate(received) if j != k)
        rates.append((np.linalg.slogdet(others + received[k])[1] - np.linalg.slogdet(others)[1]) / np.log(2))
    return np.array(rates)


def water_filling(gains, power):
    """The best rate of parallel channels."""
    levels = [(power + (1 / gains[:n]).sum()) / n for n in range(1, len(gains) + 1)]
    return max(np.log2(level * gains[:n]).sum() for n, level in enumerate(levels, 1) if level * gains[n - 1] >= 1)


def blockwise_wmmse(h, power, owners, serving, iterations):
    """A batch h [B, K, M] at unit noise. One transmitter's block at a time, each with its own bisection."""
    blocks = [np.flatnonzero(np.equal(owners, t)) for t in range(len(serving))]
    w = h.conj().swapaxes(-1, -2) * serving[owners]
    for block in blocks:
        w[:, block] *= np.sqrt(power) / np.linalg.norm(w[:, block], axis=(1, 2), keepdims=True)
    for _ in range(iterations):
        y = h @ w
        own, total = y.diagonal(0, 1, 2), (abs(y) ** 2).sum(2) + 1
        target = own / (total - abs(own) ** 2)
        system = h.conj().swapaxes(-1, -2) @ ((target * own.conj() / total)[..., None] * h)
        for t, block in enumerate(blocks):
            w[:, block] = 0
            values, vectors = np.linalg.eigh(system[:, block][:, :, block])
            rest = (
                vectors.conj().swapaxes(-1, -2)
                @ (h.conj().swapaxes(-1, -2) * target[:, None] - system @ w)[:, block]
                * serving[t]
            )
            low, high, mass = np.full((len(h), 1), 1e-12), np.full((len(h), 1), 1e6), (abs(rest) ** 2).sum(2)
            for _ in range(30):
                middle = np.sqrt(low * high)
                is_over = (mass / (values + middle) ** 2).sum(1, keepdims=True) > power
                low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
            w[:, block] = vectors @ (rest / (values + high)[..., None])
    return w


def link_sum_rate(gains, powers):
    """For any leading axes, at unit noise."""
    received = gains * powers[..., None, :]
    own = received.diagonal(0, -2, -1)
    return np.log2(1 + own / (1 + (received * (1 - np.eye(gains.shape[-1]))).sum(-1))).sum(-1)

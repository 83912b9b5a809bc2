"""Problems for `optimize_surface`, and the effective channels of its surfaces, written plainly."""

import numpy as np

SIDES = ["front", "front", "back", "back"]
BUDGETED = {"name": "active", "gain_db": 20, "noise_dbm": 20, "budget_dbm": 10 * np.log10(800e3)}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def links_of(problems=100, users=4, antennas=6, elements=32, seed=0, direct=0.5):
    rng = np.random.default_rng(seed)
    return (
        direct * gaussian(rng, problems, users, antennas),
        0.25 * gaussian(rng, problems, users, elements),
        0.5 * gaussian(rng, problems, elements, antennas),
    )


def single(links):
    return tuple(link.astype(np.complex64) for link in links)


def plain_channel(links, c):
    direct, irs_user, ap_irs = links
    return direct + (irs_user * c[..., None, :]) @ ap_irs


def sinrs(h, w, noise=1.0):
    received = abs(h @ w) ** 2
    signal = np.einsum("...kk->...k", received)
    return signal / (received.sum(-1) - signal + noise)


def decibels(x):
    return 10 * np.log10(x)

"""The search keeps the users that a surface can serve. A plain climb is the yardstick."""

import numpy as np
import pytest
import torch
from problems import gaussian, links_of, single

from zosga_torch import Scenario, optimize_surface, simulate
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.optimize.starts import Everyone
from zosga_torch.precoding.inputs import LinkBudget

PROBLEMS = 8


def plain_climb(links, precoder):
    """Return the mean sum rate that Adam reaches from phases of 0, with a noise of 1."""
    direct, irs_user, ap_irs = (torch.tensor(link) for link in links)
    theta = torch.zeros(len(direct), irs_user.shape[-1], dtype=torch.float64, requires_grad=True)
    adam = torch.optim.Adam([theta], 0.15)
    for _ in range(250):
        h = direct + (irs_user * torch.exp(1j * theta)[:, None]) @ ap_irs
        received = (h @ precoder(h)).abs().square()
        signal = received.diagonal(0, -2, -1)
        rate = torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1).mean()
        adam.zero_grad()
        (-rate).backward()
        adam.step()
    return rate.item()


@pytest.mark.parametrize("elements", [256, 16, 1024])
@pytest.mark.parametrize("snr_db", [0, -10, 10, 40])
@pytest.mark.sampled(23)
def test_it_reaches_a_plain_climb_with_equal_beams(elements, snr_db):
    # On few elements, local optima differ by several per cent, and only a mean over many problems tells.
    links = links_of(max(PROBLEMS, 2048 // elements), users=4, antennas=4, elements=elements)
    power = 10 ** (snr_db / 10) * 64 / elements  # the SNR of one entry of H, at a random setting

    def equal_beams(h):
        w = torch.linalg.solve(torch.eye(4) + h.mH @ h * power / 4, h.mH)
        return w / w.norm(dim=-2, keepdim=True) * (power / 4) ** 0.5

    assert optimize_surface(single(links), power).sum_rate.mean() > 0.995 * plain_climb(links, equal_beams)


@pytest.mark.parametrize(("pairs", "elements", "power"), [(4, 36, 100.0), (2, 16, 100.0), (4, 36, 1.0)])
@pytest.mark.sampled(3)
def test_pairs_reach_a_plain_climb_at_full_power(pairs, elements, power):
    rng = np.random.default_rng(0)
    links = (
        np.zeros((PROBLEMS, pairs, pairs)),
        gaussian(rng, PROBLEMS, pairs, elements),
        gaussian(rng, PROBLEMS, elements, pairs),
    )
    found = optimize_surface(links, power, transmitters=range(pairs), serving=np.eye(pairs, dtype=bool))
    assert found.sum_rate.mean() > 0.995 * plain_climb(links, lambda h: power**0.5 * torch.eye(pairs, dtype=h.dtype))


@pytest.mark.slow
def test_instantaneous_serves_the_users_of_a_large_surface():
    scenario = Scenario.load("one_irs", irs_shape=[32, 32], power_dbm=-5)
    result = simulate(scenario, method="instantaneous", simulations=16, steps=1, evaluation_draws=2, progress=False)
    assert result.sum_rate.mean > 10


@pytest.mark.parametrize("serving", [None, [[True, False, True], [True, True, False]]])
@pytest.mark.parametrize("subcarriers", [None, 2])
def test_the_first_climbs_d_is_autograds(serving, subcarriers):
    keywords = {"user_antennas": 2, "streams": None, "transmitters": [0, 0, 1, 1, 1], "shared_power": False}
    cpu = torch.device("cpu")
    budget = LinkBudget.of([2.0, 0.5], [1.0, 2.0, 0.3], [3.0, 1.0, 0.5], cpu)
    downlink = Downlink.of(budget, None, "torch", serving=serving, subcarriers=subcarriers, **keywords)
    h = torch.tensor(gaussian(np.random.default_rng(0), 4, *[2] * bool(subcarriers), 6, 5), requires_grad=True)
    solution = Everyone(torch.tensor([1.0, 2, 5, 30], dtype=torch.float64)).solve(h, downlink)
    (twice_d,) = torch.autograd.grad(solution.sum_rate.sum(), h)
    torch.testing.assert_close(solution.d, twice_d / 2)

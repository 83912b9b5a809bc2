import itertools

import numpy as np
import pytest
from reference import channels, link_sum_rate, standard_channels

from zosga_torch import power_control


@pytest.mark.parametrize(("links", "published"), [(10, 2.83927), (20, 3.64707)])
def test_it_gives_another_projects_values(links, published):
    """By yshenaw/GNN-Resource-Management."""
    solution = power_control(abs(standard_channels(1000, links, links)) ** 2, 1.0, init="full")
    assert solution.sum_rate.mean() == pytest.approx(published, abs=1e-5)


def test_a_plain_loop_in_physical_units_agrees(backend):
    gains, power = 1e-9 * abs(channels(4, 4)) ** 2, np.array([1.0, 2, 0.5, 3])
    noise, weights = 1e-10 * np.array([1, 2, 3, 4]), np.array([1, 3, 0.5, 2])
    v, own = np.sqrt(power), np.sqrt(gains.diagonal())
    for _ in range(7):
        u = own * v / (gains @ v**2 + noise)
        m = 1 / (1 - u * own * v)
        v = np.clip(weights * m * u * own / (gains.T @ (weights * m * u**2)), 0, np.sqrt(power))
    np.testing.assert_allclose(
        power_control(gains, power, noise, weights=weights, init="full", iterations=7, backend=backend).power, v**2
    )
    halfway = power_control(gains, power, noise, weights=weights, init="full", iterations=3, backend=backend).power
    np.testing.assert_allclose(
        power_control(gains, power, noise, weights=weights, init=halfway, iterations=4).power, v**2
    )


@pytest.mark.parametrize("power", [1, 100, 1e4])
def test_best_is_within_half_a_percent_of_an_exhaustive_search(power):
    gains = abs(channels(100, 4, 4)) ** 2
    grid = power * np.array(list(itertools.product([0, 1e-3, 1e-2, 0.05, 0.15, 0.4, 0.7, 1], repeat=4)))
    searched = link_sum_rate(gains[:, None], grid).max(1)
    default, best = (power_control(gains, power, init=init) for init in ("full", "best"))
    np.testing.assert_allclose(best.sum_rate, link_sum_rate(gains, best.power))
    assert best.sum_rate.mean() > 0.995 * np.maximum(searched, best.sum_rate).mean() > 0.995 * default.sum_rate.mean()
    assert power_control(gains, power, restarts=4).sum_rate.mean() > default.sum_rate.mean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": channels(3, 3)}, "gains must be real"),
        ({"gains": -np.eye(3)}, r"gains must be at least 0"),
        ({"gains": np.ones((3, 4))}, "as many of each"),
        ({"init": "matched"}, "full, greedy, best"),
        ({"init": np.ones(4)}, r"init must have shape \[..., 3\]"),
    ],
)
def test_bad_input_gets_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        power_control(**{"gains": np.eye(3), "power": 1.0} | change)


def test_of_equal_links_the_first_is_switched_on(backend):
    gains = np.full((3, 3), 50.0)
    np.testing.assert_array_equal(power_control(gains, 1.0, init="greedy", backend=backend).power, [1, 0, 0])

"""A run warns where its numbers are lower than its settings should give."""

import pytest
from conftest import small
from extensions import Jakes, Shadowed

from zosga_torch import Scenario

SPREAD = {"power_dbm": 40, "user_positions_m": [[10, 2, 0], [20, 1.5, 0], [60, 10, 0], [100, -5, 0]]}


@pytest.mark.parametrize("simulations", [1, 2, 40])
def test_the_default_run_is_silent(simulations, recwarn):
    small(simulations=simulations, steps=200, evaluation_draws=1, log_every=200)
    assert not recwarn


def test_a_theta_that_hardly_moved_warns(recwarn):
    sight, sizes = Scenario.load("line_of_sight"), {"simulations": 8, "steps": 500, "log_every": 500}
    with pytest.warns(UserWarning, match="hardly moved in 500 steps.*method.step_size.*zosga_adaptive"):
        small(sight, method="zosga", **sizes)
    learned = small(sight, method="first_order", **sizes)
    small(sight, method="zosga", start=learned.theta, **sizes)
    assert not recwarn


def test_a_channel_that_hardly_changes_while_it_is_scored_warns(recwarn):
    sizes = {"method": "zosga_adaptive", "simulations": 16, "steps": 100, "wmmse": {"init": "best"}}
    slow = Scenario.load(Jakes, doppler=0.002)
    with pytest.warns(UserWarning, match="changes slowly.* 50 scored realizations.*evaluation_draws"):
        at_once = small(slow, evaluation_draws=50, **sizes)
    in_the_long_run = small(slow, evaluation_draws=4000, **sizes)
    assert at_once.gain.mean > 1.5 * in_the_long_run.gain.mean
    for independent_or_fixed in (Shadowed, Scenario.load(Jakes, doppler=0)):
        small(independent_or_fixed, evaluation_draws=50, **sizes)
    assert not recwarn

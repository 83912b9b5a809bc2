"""The analytic parts of the search for a precoder against autograd, and its D against the slope of the solved value."""

import numpy as np
import pytest
import reference
import torch
from constrained import Leakage, LeastRates, Sensing
from problems import gaussian

from zosga_torch import Objective, optimize_precoder
from zosga_torch.objectives.beams import BeamCoordinates, precoder_shape
from zosga_torch.objectives.choice import objective_of
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import Penalty
from zosga_torch.objectives.objective import extras_of
from zosga_torch.optimize.goals import goal_of
from zosga_torch.precoding.inputs import LinkBudget

OWNERS = [0, 0, 1, 1, 1]


def drawn(*shape, seed=0):
    return torch.tensor(gaussian(np.random.default_rng(seed), *shape))


def downlink_of(power, noise=1.0, weights=None, **options):
    return Downlink.of(LinkBudget.of(power, noise, weights, torch.device("cpu")), **options)


@pytest.mark.parametrize(
    ("power", "options"),
    [
        ([2.0, 0.3, 7.0], {}),
        ([2.0, 0.5], {"transmitters": OWNERS, "serving": [[1, 0], [1, 1]], "extras": (0, 1)}),
        ([2.0, 0.5], {"transmitters": OWNERS, "subcarriers": 4, "user_antennas": 2}),
        ([2.0, 0.5], {"transmitters": OWNERS, "subcarriers": 4, "shared_power": True}),
    ],
    ids=["one budget", "serving", "subcarriers", "shared power"],
)
def test_the_gradient_in_the_coordinates_of_w_is_autograds(power, options):
    downlink = downlink_of(power, **options)
    bands = [4] if "subcarriers" in options else []
    like = drawn(*precoder_shape((3, *bands, 2 * downlink.user_antennas, 5), downlink))
    beams = BeamCoordinates(downlink, like)
    point = drawn(3, beams.size, seed=1).real.requires_grad_()
    (2 * (like.conj() * beams.precoder(point)).real.sum()).backward()
    torch.testing.assert_close(beams.gradient(point.detach(), like), point.grad)
    w = beams.precoder(point.detach())
    torch.testing.assert_close(beams.precoder(beams.point_of(w, inside=0)), w)


@pytest.mark.parametrize("bands", [(), (3,)])
@pytest.mark.parametrize(
    ("objective", "antennas"),
    [("sum_rate", 1), ("sum_rate", 3), ("max_min_sinr", 1), ({"name": "min_power", "sinr_db": [3, 0, 7]}, 1)],
    ids=str,
)
def test_the_slopes_of_our_objectives_are_autograds(objective, antennas, bands):
    downlink = downlink_of(2.0, [1, 0.4, 3], [2, 0, 0.7], user_antennas=antennas, subcarriers=max([1, *bands]))
    h = drawn(2, *bands, 3 * antennas, 5).requires_grad_()
    w = drawn(*precoder_shape(h.shape, downlink), seed=1).requires_grad_()
    goal = goal_of(objective_of(objective), downlink, w.detach())
    value, slack = goal.terms(h, w)
    penalty = Penalty(drawn(*slack.shape).abs(), torch.tensor([[0.3], [2.0]], dtype=torch.float64), torch.eye(2, 1))
    (value + penalty.of(slack)).sum().backward()
    slopes = goal.slopes(h.detach(), w.detach(), penalty)
    torch.testing.assert_close(2 * slopes.in_w, w.grad)
    torch.testing.assert_close(2 * slopes.d, h.grad)


@pytest.mark.parametrize(("antennas", "streams"), [(1, 1), (3, 2)])
def test_the_default_score_counts_extra_beams_as_interference_and_extra_rows_not_at_all(antennas, streams):
    class Both(Objective):
        extra_receivers = 2
        extra_beams = streams

    h, w = drawn(2 * antennas + 2, 5), drawn(5, 3 * streams, seed=1)
    noise = torch.tensor([0.5, 2.0, 7.0, 9.0], dtype=torch.float64)
    with_third_user = np.concatenate([h[:-2].numpy(), np.zeros((antennas, 5))]).reshape(3, antennas, 5)
    expected = reference.mimo_rates(with_third_user, w.numpy().reshape(5, 3, streams).swapaxes(0, 1), [0.5, 2.0, 1.0])
    np.testing.assert_allclose(Both().score(h, w, noise), expected[:2])
    assert antennas > 1 or Both().score(h, w, 0.5)[0] == Both().score(h, w, noise)[0]


@pytest.mark.parametrize(
    ("choice", "noise", "weights"),
    [
        ({"name": Sensing, "least": 25.0}, [1, 0.5, 2, 1], [1, 2, 0.6]),
        ({"name": Leakage, "most": 0.3}, [1, 0.5, 2, 1], [1, 2, 0.6]),
        ({"name": LeastRates, "floors": [0.2, 0.2, 1.5, 1.2]}, [1, 0.5, 2, 1], [1, 2, 0.3, 0.1]),
    ],
    ids=["sensing", "leakage", "least rates"],
)
@pytest.mark.sampled(1)
def test_d_is_the_slope_of_the_solved_value(choice, noise, weights):
    h, nudge = drawn(6, 4, 7), 1e-2 * drawn(6, 4, 7, seed=1)
    objective = objective_of(choice)
    solution = objective.solve(h, downlink_of(10.0, noise, weights, extras=extras_of(objective)))
    both = torch.stack([h + nudge, h - nudge])
    ends = optimize_precoder(both, 10.0, noise, weights=weights, objective=choice, start=solution.precoder, tol=1e-9)
    assert (ends.slack.amin(-1) < 1e-4).all()  # so the multipliers have a part in D
    slope = 4 * (solution.d.conj() * nudge).real.sum((1, 2))
    torch.testing.assert_close(slope, ends.sum_rate[0] - ends.sum_rate[1], rtol=0.02, atol=0.01 * slope.abs().mean())


def test_the_d_of_an_infeasible_problem_leads_towards_feasibility_and_stays_small():
    h = drawn(4, 3, 5)
    objective = objective_of({"name": Sensing, "least": 1e3})
    solution = objective.solve(h, downlink_of(10.0, extras=(1, 0)))
    assert not solution.rates.any()
    along_target = (solution.d[:, -1].conj() * h[:, -1]).real.sum(-1)
    assert ((along_target > 0.1) & (along_target < 10)).all()

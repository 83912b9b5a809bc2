"""Pilots and ageing in a run."""

import functools

import numpy as np
import pytest
import torch
from conftest import hasty, plan_of, small
from extensions import Leaky, Shadowed
from models import Coupling, ZeroForcing
from problems import links_of
from scipy.special import j0

from zosga_torch import Scenario, estimate_links, optimize_surface, pilot_patterns, simulate, sum_rate
from zosga_torch.channel.imperfect import mixing_weights
from zosga_torch.channel.streams import Purpose
from zosga_torch.simulation.csi import Observation

MOVING = {"carrier_ghz": 3.5, "delay_ms": 1}
NOISE = "scenario.noise_dbm=[-80,-83,-77,-80]"
VARIANCES = 10 ** (np.array([-80, -83, -77, -80]) / 10 - 1) / 4  # at a pilot power of 10 dBm


@pytest.mark.parametrize(
    ("keys", "random", "instantaneous"),
    [
        ({"pilot_power_dbm": -10}, 0.70, 0.89),
        ({"pilot_power_dbm": 10}, 3.12, 3.75),
        ({"pilot_power_dbm": 20}, 3.40, 4.48),
        ({"speed_mps": 3, **MOVING}, 3.38, 4.61),
        ({"speed_mps": 10, **MOVING}, 2.94, 4.07),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_rates_are_those_of_an_independent_implementation(keys, random, instantaneous):
    for method, rate in (("random", random), ("instantaneous", instantaneous)):
        result = small(Scenario.load("one_irs", **keys), method=method, simulations=512, steps=2, evaluation_draws=2)
        assert result.sum_rate.mean == pytest.approx(rate, abs=0.06)
        assert float(result.curve.mean()) == pytest.approx(rate, abs=0.08)


def observed(*keys, simulations=3000, backend="fused"):
    parts = plan_of("scenario.irs_shape=[2,2]", "precision=double", *keys, backend=backend).parts(range(simulations))
    links = parts.network.realize(Purpose.LEARNING, 3)
    return parts.network, links, Observation(parts.csi, parts.network, links, Purpose.LEARNING, 3)


@pytest.mark.parametrize("key", [NOISE, NOISE.replace("noise", "pilot_noise")])
def test_each_probe_has_its_own_errors_of_the_pilots_variance(key):
    network, _, observation = observed("scenario.pilot_power_dbm=10", key)
    c = network.start_coefficients.expand(3, -1, -1)
    h = observation.true_channels(c)
    errors = observation.with_errors(c, h) - h
    np.testing.assert_allclose(errors.abs().square().mean((1, 3)), np.tile(VARIANCES, (3, 1)), rtol=0.03)
    assert (errors[:, :, 0].flatten(1).corrcoef() - torch.eye(3)).abs().max() < 0.03


def test_an_active_surfaces_errors_are_whitened_with_its_channel():
    keys = ("scenario.pilot_power_dbm=10", NOISE, "surface=active", "surface.gain_db=60", "surface.noise_dbm=-80")
    network, links, observation = observed(*keys)
    c = network.start_coefficients[None]
    h = observation.true_channels(c)
    scale = h / links.effective(1e3 * c)
    assert scale.abs().mean() < 0.5
    errors = (observation.with_errors(c, h) - h) / scale
    np.testing.assert_allclose(errors.abs().square().mean((0, 1, 3)), VARIANCES, rtol=0.03)


@pytest.mark.parametrize(
    ("keys", "shares"),
    [
        ([], [1 / 5] * 5),
        (["scenario.subcarriers=2", "scenario.delay_spread_ns=30"], [1 / 5] * 5),
        (["surface=star", "scenario.user_sides=[front,back,back,front]"], [1 / 5, *[2 / 5] * 4]),
        (["scenario=two_irs", "method.tune=[irs2]"], [1 / 5, 0, 0, 0, 0, *[1 / 5] * 4]),
    ],
    ids=str,
)
def test_the_estimated_links_have_the_errors_of_least_squares(keys, shares):
    _, links, observation = observed("method=instantaneous", *keys, "scenario.pilot_power_dbm=10", NOISE)
    one_on = torch.eye(len(shares), dtype=torch.complex128)[:, None, 1:].expand(-1, 3000, -1).contiguous()
    errors = observation.estimated_links.effective(one_on) - links.effective(one_on)
    errors[1:] -= errors[0].clone()
    found = errors.abs().square().mean(-1).flatten(1, -2).mean(1)
    np.testing.assert_allclose(found, np.outer(shares, VARIANCES), rtol=0.04, atol=1e-25)


@pytest.mark.parametrize(
    "keys", [[], ["scenario.subcarriers=2", "scenario.delay_spread_ns=30"]], ids=["narrow", "wide"]
)
def test_every_two_times_have_jakes_correlation_and_the_law_stays(keys, backend):
    speeds, times = np.array([0, 4, 10, 30]), np.array([0, 1.3, 0.5, 1.0]) * 1e-3
    moving = [f"scenario.speed_mps={speeds.tolist()}", "scenario.delay_ms=1.3", "scenario.probe_gap_ms=0.5"]
    network, links, observation = observed(*moving, "scenario.ap_correlation=0.6", *keys, backend=backend)
    later = observation._later.at(times)
    assert all(each.ap_irs is links.ap_irs for each in later)
    expected = j0(2 * np.pi * speeds[:, None, None] * 6e9 / 299_792_458 * np.subtract.outer(times, times))
    for name, mean in zip(("direct", "irs_user"), network.model.user_means(network.channel.data), strict=True):
        scattered = torch.stack([getattr(each, name) - mean for each in later]).movedim(-2, 0)  # [K, time, B, ..., n]
        flat = scattered.flatten(2)
        covariance = flat @ flat.mH
        np.testing.assert_allclose(covariance / covariance[:, :1, :1], expected, atol=0.04)
        neighbours = (scattered[..., 0] * scattered[..., 1].conj()).flatten(2).mean(2).real
        powers = flat.abs().square().mean(2)
        np.testing.assert_allclose(neighbours / powers, (neighbours / powers)[:, :1].expand(-1, 4), atol=0.06)


def test_the_probes_of_a_step_meet_the_links_in_turn():
    network, _, observation = observed("scenario.speed_mps=5", "scenario.probe_gap_ms=2", simulations=4)
    c = torch.stack([network.start_coefficients * 1j**turn for turn in range(3)])
    for turn, h in enumerate(observation.true_channels(c)):
        torch.testing.assert_close(
            h, observation._later.at([turn * 2e-3])[0].effective(c[turn, None])[0], atol=0, rtol=1e-12
        )


@pytest.mark.parametrize("keys", [{"speed_mps": 0, "delay_ms": 5}, {"speed_mps": [0] * 4, "probe_gap_ms": 5}], ids=str)
def test_users_who_stand_still_change_no_number(keys):
    torch.testing.assert_close(small(Scenario.load("one_irs", **keys)).curve, small().curve, atol=0, rtol=0)


@pytest.mark.parametrize("keys", [{"pilot_power_dbm": 30}, {"speed_mps": 1, "probe_gap_ms": 0.5}], ids=str)
@pytest.mark.sampled(2)
def test_the_default_probe_widens_where_a_narrow_one_would_learn_nothing(keys):
    run = functools.partial(small, Scenario.load("one_irs", **keys), simulations=64, steps=1500, evaluation_draws=20)
    default, wide, narrow = (run(method={"name": "zosga", "smoothing": mu}).gain.mean for mu in (None, 0.5, 0.01))
    assert default == wide > 0.15 > 0.5 * wide > narrow


def test_it_widens_further_for_a_long_gap():
    scenario = Scenario.load("one_irs", speed_mps=10, probe_gap_ms=1, carrier_ghz=3.5)
    run = functools.partial(small, scenario, simulations=64, steps=1500, evaluation_draws=20)
    default, usual = (run(method={"name": "zosga_adaptive", "smoothing": mu}).gain.mean for mu in (None, 0.5))
    assert default > 1.1 * usual > 0.2


EVERYTHING = {"pilot_power_dbm": 20, "speed_mps": [1, 3], "delay_ms": 1, "irs_shape": [1, 2], "user_drop": {"count": 2}}


@pytest.mark.filterwarnings("ignore:user . is all but out of reach")
@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ({"probe_gap_ms": 0.3}, {"method": {"name": "response_fit", "adaptive": True}, "objective": "max_min_sinr"}),
        ({"user_sides": ["front", "back"]}, {"method": {"name": "instantaneous", "rounds": 2}, "surface": "star"}),
        pytest.param(
            {"probe_gap_ms": 1, "subcarriers": 2, "delay_spread_ns": 30, "user_antennas": 2},
            {"method": "zosga_adaptive", "surface": "active"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"name": "two_irs", "probe_gap_ms": 0.3, "irs_irs": {"blocked": False}},
            {"method": "first_order", "surface": {"name": "connected", "group": 2}, "objective": "proportional_fair"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_a_replay_gives_the_same_as_torch_in_shards_and_after_a_resume(keys, settings, tmp_path, monkeypatch):
    monkeypatch.setattr("zosga_torch.simulation.evaluation.SETTLING_DRAWS", 2)
    scenario = Scenario.load({"name": "one_irs"} | EVERYTHING | keys)
    run = functools.partial(hasty, scenario, simulations=8, evaluation_draws=2, precision="double", **settings)
    whole = run(steps=3)
    run(steps=2, shards=2, shard=1, chunk=3, backend="torch", folder=tmp_path)
    resumed = simulate(resume=tmp_path, steps=3, progress=False)
    torch.testing.assert_close(resumed.coefficients, whole.coefficients[4:], equal_nan=True)
    torch.testing.assert_close(resumed.user_rates, whole.user_rates[4:])


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ({}, {"estimation_error_db": -10}, "leave one of them out"),
        ({}, {"method": "instantaneous", "surface": "connected"}, "does not describe surface=connected"),
        ({}, {"method": "instantaneous", "surface": "active"}, "does not describe surface=active"),
        ({}, {"method": "instantaneous", "surface": Leaky}, "does not describe surface=Leaky"),
        ({"name": "two_irs", "irs_irs": {"blocked": False}}, {"method": "instantaneous"}, "describe two bounces"),
        ({"name": Coupling}, {"method": "instantaneous"}, "not linear in c"),
        ({}, {"objective": "min_power"}, "misses the targets"),
        ({"pilot_power_dbm": None, "speed_mps": 1, "delay_ms": 1}, {"objective": ZeroForcing}, r"write precode\("),
        ({"pilot_noise_dbm": [1, 2]}, {}, "2 values for 4 users"),
        ({"speed_mps": -1, "delay_ms": 1}, {}, "speed_mps"),
        ({"speed_mps": 1, "delay_ms": -1}, {}, "delay_ms"),
        ({"name": Shadowed, "speed_mps": 1}, {}, "that of Shadowed is not known"),
        (
            {"name": Scenario.from_links(*links_of(5), noise_dbm=5), "delay_ms": 1},
            {},
            "that of recorded links is not known",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_served_is_refused_by_name(scenario, settings, message):
    keys = {"name": "one_irs", "pilot_power_dbm": 0} | scenario
    with pytest.raises(ValueError, match=message):
        small(Scenario.load(keys.pop("name"), **keys), **settings)


def test_a_speed_without_a_time_warns():
    with pytest.warns(UserWarning, match="speed_mps has no effect without scenario.delay_ms"):
        Scenario.load("one_irs", speed_mps=3)


def test_the_correlation_is_jakes_over_hundreds_of_probes():
    times = 5e-4 * np.arange(201)
    (weights,) = mixing_weights([60.0], times)
    np.testing.assert_allclose(weights @ weights.T, j0(2 * np.pi * 60 * np.subtract.outer(times, times)), atol=1e-8)


@pytest.mark.slow
def test_instantaneous_is_the_best_surface_for_least_squares_estimates():
    scenario = Scenario.load("one_irs", pilot_power_dbm=0)
    links, patterns = scenario.channel(1024, seed=1).draw(0), pilot_patterns(40)
    h = torch.stack([links.effective(c) for c in patterns])
    errors = torch.randn(h.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0))
    estimate = estimate_links(h + errors * (1e-11 / 1e-3 / 4) ** 0.5, patterns)  # four orthogonal pilots of 1 mW
    found = optimize_surface(estimate, scenario.power, scenario.noise)
    expected = sum_rate(links.effective(found.coefficients), found.precoder, scenario.noise).mean().item()
    result = small(scenario, method="instantaneous", simulations=512, steps=2, evaluation_draws=2)
    assert result.sum_rate.mean == pytest.approx(expected, abs=0.06)


def test_a_users_model_keeps_an_argument_that_has_the_name_of_a_new_key():
    class Walking(Shadowed):
        def __init__(self, speed_mps):
            super().__init__(shadowing_db=speed_mps)

    ours, theirs = Scenario.load(Shadowed, shadowing_db=7.0), Scenario.load(Walking, speed_mps=7.0)
    torch.testing.assert_close(theirs.channel(2).draw(0), ours.channel(2).draw(0))

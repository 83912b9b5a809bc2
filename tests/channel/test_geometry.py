"""Line of sight, dropped users, and each link's own gain."""

import math

import numpy as np
import pytest
import torch
from conftest import small
from scipy import stats

from zosga_torch import Scenario
from zosga_torch.surface.ideal import UnitAmplitude

ONE_PATH = {"fixed_part": "steering", "rician_db": 300, "irs_user": {"correlation": 0}, "ap_user": {"blocked": True}}


def drawn(simulations=1, **settings):
    return Scenario.load("one_irs", **settings).channel(simulations, precision="double").draw(0)


def cascade(user=(3000, 4000, 0), **settings):
    """`[N]`, from one far antenna to one far user."""
    places = {"ap_position_m": [-5000, 1000, 0], "user_positions_m": [list(user)], "antennas": 1}
    links = drawn(**ONE_PATH | places | {"surfaces": {"irs1": {"position_m": [0, 0, 0]}}} | settings)
    assert not links.direct.any()
    return links.irs_user[0, 0] * links.ap_irs[0, :, 0]


@pytest.mark.parametrize("distances", ["own", "centres"])
def test_the_line_of_sight_follows_each_pairs_distance(distances):
    surface = {"irs1": {"position_m": [5, 0, 1], "spacing": 2, "along_row": [0, 3, 0], "across_rows": [-1, 0, 0]}}
    arrays = {"antennas": 2, "ap_axis": [0, 0, 1], "ap_spacing": 4, "irs_shape": [2, 3], "carrier_ghz": 0.3}
    links = drawn(**ONE_PATH, **arrays, surfaces=surface, ap_irs={"reference_gain_db": -20}, distances=distances)
    metres = 299_792_458 / 3e8
    antennas = [(0, 0, z * metres) for z in (-2, 2)]
    elements = [(5 - x * metres, y * metres, 1) for x in (-1, 1) for y in (-2, 0, 2)]
    lengths = np.array([[math.dist(a, b) for b in antennas] for a in elements])
    amplitudes = 0.1 * (lengths if distances == "own" else 26**0.5) ** -1.1
    np.testing.assert_allclose(links.ap_irs[0], np.exp(-2j * np.pi * lengths / metres) * amplitudes, rtol=1e-9)


def test_scattered_parts_and_the_link_between_surfaces_have_their_own_distances_too():
    arrays = {"antennas": 2, "ap_spacing": 3, "ap_axis": [1, 0, 0], "irs_shape": [1, 3], "carrier_ghz": 0.299792458}
    surfaces = {"irs1": {"position_m": [5, 0, 0], "spacing": 2}, "irs2": {"position_m": [14, 0, 0], "spacing": 1}}
    users = {"user_positions_m": [[9, 0, 0]], "irs_user": {"correlation": 0}, "irs_irs": {"blocked": False}}
    scenario = Scenario.load("two_irs", fixed_part="steering", rician_db=-300, surfaces=surfaces, **arrays, **users)
    links = scenario.channel(4000).draw(0)
    places = np.array([3, 5, 7, 13, 14, 15.0])
    np.testing.assert_allclose(abs(links.irs_user[:, 0]).square().mean(0), 1e-3 * abs(places - 9) ** -3, rtol=0.08)
    from_antennas = abs(places[:, None] - [-1.5, 1.5])
    np.testing.assert_allclose(abs(links.ap_irs).square().mean(0), 1e-3 * from_antennas**-2.2, rtol=0.08)
    np.testing.assert_allclose(abs(links.irs_irs[0, 3:, :3]), 10**-1.5 / (places[3:, None] - places[:3]), rtol=1e-5)


def test_a_large_passive_surface_nearby_does_not_amplify():
    free_space = {"exponent": 2, "reference_gain_db": -48, "correlation": 0}
    near = {"ap_position_m": [0, 1, 0], "user": (0.1, 1, 0), "ap_irs": free_space, "irs_user": free_space}
    assert abs(cascade(irs_shape=[300, 300], **near)).sum() < 0.4
    assert abs(cascade(irs_shape=[300, 300], distances="centres", **near)).sum() > 1
    with pytest.raises(ValueError, match="stands on an element"):
        cascade(irs_shape=[1, 3], user=(0.5, 0, 0), carrier_ghz=0.299792458)


@pytest.mark.slow
def test_the_best_received_power_grows_as_the_square_of_the_elements():
    def best_power(shape):
        scenario = Scenario.load("line_of_sight", **ONE_PATH, irs_shape=shape, antennas=1, user_drop={"count": 1})
        return 2 ** small(scenario, method="instantaneous", steps=1, backend="torch", simulations=2).sum_rate.values - 1

    torch.testing.assert_close(best_power([4, 16]), 16**2 * best_power([2, 2]), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91), (3, 0.22)])
def test_rounding_costs_what_theory_says(bits, loss_db):
    paths = cascade(irs_shape=[1, 4000])
    amplitude = (UnitAmplitude().rounded(-paths.angle(), bits) * paths).sum().abs()
    assert 20 * math.log10(paths.abs().sum() / amplitude) == pytest.approx(loss_db, abs=0.02)


def test_a_beam_points_where_geometry_says():
    """The phase slope that the generalised law of reflection gives for 40° from the surface's row."""
    towards_ap = -5000 / math.hypot(5000, 1000)
    c = torch.exp(-1j * math.pi * torch.arange(32) * (math.cos(math.radians(40)) + towards_ap))
    users = {
        angle: 5000 * np.array([math.cos(math.radians(angle)), math.sin(math.radians(angle)), 0])
        for angle in (10, 38, 40, 42, 90, 140)
    }
    shares = {
        angle: (c * (paths := cascade(at.tolist(), irs_shape=[1, 32]))).sum().abs() / paths.abs().sum()
        for angle, at in users.items()
    }
    assert shares.pop(40) > 0.999
    assert max(shares.values()) < 0.85


def test_dropped_users_are_uniform_on_their_disc():
    drop = {"count": 3, "centre_m": [0, 0, -1], "radius_m": 20}
    direct = drawn(2000, fixed_part="steering", user_drop=drop, ap_user={"rician_db": 300, "exponent": 2}).direct
    squared_radii = 1e-3 / direct[..., 0].abs().square() - 1
    assert stats.kstest(squared_radii.flatten() / 400, "uniform").pvalue > 1e-3
    assert (squared_radii.T.corrcoef() - torch.eye(3)).abs().max() < 0.07
    # Between two antennas half a wavelength apart along y, the phase is π times the direction's y.
    along_y = (direct[..., 1] / direct[..., 0]).angle() / math.pi * (1 + 1 / squared_radii).sqrt()
    assert stats.kstest(along_y.flatten(), "arcsine", (-1, 2)).pvalue > 1e-3


@pytest.mark.slow
def test_dropped_users_are_the_same_in_any_shard_and_take_lists_in_turn():
    scenario = Scenario.load("line_of_sight", user_drop={"count": 4}, noise_dbm=[-110, -120, -115], irs_shape=[1, 5])
    assert scenario.noise.tolist() == pytest.approx([1e-14, 1e-15, 10**-14.5, 1e-14], rel=1e-9, abs=0)
    whole, shard = small(scenario, device="cpu"), small(scenario, device="cpu", shards=3, shard=1, chunk=4)
    assert torch.equal(whole.user_rates[6:12], shard.user_rates)


def test_line_of_sight_has_the_path_losses_and_weights_of_its_source():
    scenario = Scenario.load("line_of_sight")
    links, users = scenario.channel(3000).draw(0), np.array(scenario._source.tree["user_positions_m"])
    losses = [-10 * link.abs().square().mean((0, 2)).log10() for link in links]
    direct = 32.6 + 36.7 * np.log10(np.linalg.norm(users, axis=1))
    np.testing.assert_allclose(losses[0], direct, atol=0.15)
    np.testing.assert_allclose(losses[1], 35.6 + 22 * np.log10(np.linalg.norm(users - [200, 0, 0], axis=1)), atol=0.05)
    np.testing.assert_allclose(losses[2], 35.6 + 22 * np.log10(200), atol=0.1)
    np.testing.assert_allclose(scenario.weights, 10 ** (direct / 10) / (10 ** (direct / 10)).sum())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"user_drop": {"count": 2, "centre_m": [1, 0, 0]}}, "user_drop stands on scenario.ap_position_m"),
        ({"surfaces": {"irs1": {"along_row": [0, 1, 1]}}}, "right angles"),
        ({"ap_axis": [0, 0, 0]}, "cannot be all 0"),
        ({"fixed_part": "los"}, "steering"),
    ],
)
def test_impossible_geometry_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load("one_irs", **settings)


@pytest.mark.parametrize("factor", [-math.inf, "-.inf", math.inf, ".inf"])
def test_an_infinite_rician_factor_is_rayleigh_fading_or_a_pure_line_of_sight(factor):
    channel = Scenario.load("one_irs", rician_db=factor, irs_shape=[1, 1]).channel(4000, precision="double")
    first, second = (channel.draw(step).ap_irs / (1e-3 * 2509**-1.1) ** 0.5 for step in (0, 1))
    assert first.abs().square().mean() == pytest.approx(1, abs=0.03)
    change = (first - second).abs().square().mean()
    assert change == (pytest.approx(2, abs=0.06) if str(factor).startswith("-") else pytest.approx(0, abs=1e-25))


def test_the_command_takes_infinite_factors_and_stores_valid_json(zosga, command):
    run = zosga("scenario.rician_db=-.inf", "scenario.ap_user.rician_db=inf", "steps=2")
    assert "Infinity" not in (run.folder / "summary.json").read_text()
    assert command("zosga", f"resume={run.folder}", "scenario.rician_db=-.inf", "steps=3").code == 0

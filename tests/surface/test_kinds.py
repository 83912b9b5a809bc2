"""STAR, connected and active surfaces, and two bounces: their physics, their closed forms and their derivatives."""

import numpy as np
import pytest
import torch
from conftest import plan_of, small
from models import Coupling, Reversing
from reference import channels

from zosga_torch import Scenario, plot, wmmse
from zosga_torch.channel.streams import Purpose

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SIDES = {"user_sides": ["front", "back", "back", "front"]}
BOUNCING = {"name": "two_irs", "irs_irs": {"blocked": False, "reference_gain_db": -10}, "irs_shape": [2, 2]}
SIGHT = {
    "fixed_part": "steering",
    "antennas": 1,
    "rician_db": 300,
    "user_positions_m": [[100, 0, 0]],
    "ap_user": {"blocked": True},
    "ap_irs": {"exponent": 2},
    "irs_user": {"exponent": 2, "correlation": 0},
    "irs_shape": [4, 4],
    "surfaces": {"irs1": {"position_m": [60, 80, 0]}},
    "power_dbm": 30,
    "noise_dbm": -90,
}
HOPS = 1e-3 / 100**2, 1e-3 / (40**2 + 80**2)


def snr_of(scenario, method="zosga_adaptive", steps=2000, **settings):
    result = small(scenario, method=method, steps=steps, simulations=8, evaluation_draws=1, log_every=steps, **settings)
    return 2 ** result.sum_rate.values.numpy() - 1


@pytest.mark.parametrize("side", ["front", "back"])
def test_a_star_surface_gives_a_lone_user_the_whole_array_gain(side):
    snr = snr_of(SIGHT | {"user_sides": side}, surface="star")
    np.testing.assert_allclose(snr, 16**2 * np.prod(HOPS) * 1e12, rtol=0.01)


@pytest.mark.parametrize(("group", "least"), [(2, 0.99), (4, 0.99), pytest.param(8, 0.98, marks=pytest.mark.slow)])
def test_a_connected_surface_reaches_the_sum_of_its_groups_norms(group, least):
    h, g = 1e-3 * channels(1, 32), 1e-3 * channels(32, 1, seed=1)
    best = (np.linalg.norm(h.reshape(-1, group), axis=1) * np.linalg.norm(g.reshape(-1, group), axis=1)).sum() ** 2
    scenario = Scenario.from_links(None, h, g, power_dbm=30, noise_dbm=-70)
    for method, steps in (("zosga_adaptive", 4000 * max(1, group // 2)), ("first_order", 1000)):
        share = snr_of(scenario, method, steps, surface={"name": "connected", "group": group}) / (best * 1e10)
        assert least < share.mean() <= share.max() < 1.0001


@pytest.mark.slow
def test_one_large_group_has_16_over_pi_squared_of_the_diagonal_power():
    scenario = Scenario.from_links(None, 1e-3 * (h := channels(1, 64, seed=3)), 1e-3 * (g := channels(64, 1, seed=4)))
    powers = [snr_of(scenario, "first_order", 2000, surface={"name": "connected", "group": n}).mean() for n in (16, 1)]
    groups = np.linalg.norm(h.reshape(4, 16), axis=1) @ np.linalg.norm(g.reshape(4, 16), axis=1)
    assert powers[0] / powers[1] == pytest.approx((groups / abs(h[0] * g[:, 0]).sum()) ** 2, rel=0.02)
    assert powers[0] / powers[1] == pytest.approx(16 / np.pi**2, rel=0.15)


def test_an_active_surface_has_its_snr_and_radiates_what_it_should():
    active = {"name": "active", "gain_db": 40, "noise_dbm": -70}
    expected = 1e4 * 16**2 * np.prod(HOPS) / (1e-12 + 1e4 * 1e-10 * 16 * HOPS[1])
    np.testing.assert_allclose(snr_of(SIGHT, surface=active), expected, rtol=0.01)
    result = small(SIGHT, surface=active)
    assert result.radiated_power.mean == pytest.approx(1e4 * 16 * (HOPS[0] + 1e-10), rel=1e-5)
    torch.testing.assert_close(result.coefficients.abs(), torch.full((19, 16), 100.0))
    assert small().radiated_power is None


@pytest.mark.parametrize(
    "method", ["zosga_adaptive", "response_fit", {"name": "response_fit", "adaptive": True}], ids=str
)
@pytest.mark.sampled(2)
def test_two_bounces_reach_the_square_of_both_sizes(method):
    surfaces = {
        "irs1": {"position_m": [60, 80, 0], "reaches_users": False},
        "irs2": {"position_m": [60, -120, 0], "lit_by": [], "shape": [2, 4]},
    }
    scenario = SIGHT | {"surfaces": surfaces, "irs_irs": {"blocked": False}, "noise_dbm": -170}
    expected = HOPS[0] * (1e-3 / 200**2) * (1e-3 / (40**2 + 120**2)) * (16 * 8) ** 2 * 1e20
    np.testing.assert_allclose(snr_of(scenario, method, steps=1500), expected, rtol=0.01)


def test_star_and_connected_surfaces_conserve_energy_and_theta_is_symmetric():
    star = small(SIDES, surface="star", method="zosga_adaptive").coefficients
    torch.testing.assert_close(star.abs().square().sum(-1), torch.ones(19, 40))
    assert star[..., 0].abs().std() > 0.05
    blocks = small(surface={"name": "connected", "group": 5}).coefficients.view(19, 8, 5, 5)
    torch.testing.assert_close(blocks, blocks.mT)
    torch.testing.assert_close(blocks @ blocks.mH, torch.eye(5, dtype=blocks.dtype).expand_as(blocks))
    assert blocks.abs().min() > 0  # every element is connected to every other


def test_groups_of_one_and_an_amplifier_without_gain_or_noise_are_the_plain_surface():
    plain = small(method="response_fit", precision="double")
    for surface in ({"name": "connected", "group": 1}, {"name": "active", "gain_db": 0, "noise_dbm": -np.inf}):
        result = small(method="response_fit", precision="double", surface=surface)
        torch.testing.assert_close(result.coefficients, plain.coefficients)
        torch.testing.assert_close(result.user_rates, plain.user_rates)


def test_only_a_star_surface_reaches_the_back():
    back = Scenario.load("one_irs", user_sides="back")
    with pytest.warns(UserWarning, match="nothing to learn"):
        behind = small(back, surface="active")
    torch.testing.assert_close(behind.user_rates, small(method="no_irs").user_rates)
    torch.testing.assert_close(small(method="no_irs", surface="active").user_rates, behind.user_rates)


def test_the_link_between_surfaces_is_symmetric_steady_and_as_strong_as_its_distance_says():
    channel = Scenario.load(BOUNCING, surfaces={"irs2": {"shape": [1, 3]}}).channel(500)
    s = channel.draw(0).irs_irs
    assert torch.equal(s, s.mT)
    assert torch.equal(s, channel.draw(5).irs_irs)
    assert not s[:, :4, :4].any()
    assert not s[:, 4:, 4:].any()
    assert float(s[:, :4, 4:].abs().square().mean()) == pytest.approx(0.1 / 25, rel=0.05)
    links, c = channel.draw(1), torch.tensor(channels(500, 7)).to(s.dtype)
    diagonal = torch.diag_embed(c)
    expected = links.direct + links.irs_user @ (diagonal + diagonal @ s @ diagonal) @ links.ap_irs
    torch.testing.assert_close(links.effective(c) * 1e5, expected * 1e5)


def by_matrices(plan, element, links, theta):
    """H from each surface's whole matrix, and with an active one's noise, as the manual writes them."""
    source, name, c = plan.source, plan.settings.surface["name"], element.coefficients(theta)
    for_bands = (lambda x: x[:, None]) if source.subcarriers > 1 else (lambda x: x)
    if name == "connected":
        front = torch.stack(
            [torch.block_diag(*blocks) for blocks in c.view(len(c), -1, element.group_size, element.group_size)]
        )
    else:
        front = torch.diag_embed(c[:, 0::2] if name == "star" else c * (10 if name == "active" else 1))
    front, back = for_bands(front), for_bands(torch.diag_embed(c[:, 1::2])) if name == "star" else 0 * for_bands(front)
    if source.traits.bounces:
        front = front + front @ links.irs_irs @ front
    is_behind = torch.tensor(source.is_behind).repeat_interleave(source.user_antennas)[:, None]
    onward = torch.where(is_behind, links.irs_user @ back, links.irs_user @ front)
    h = links.direct + onward @ links.ap_irs
    if name != "active":
        return h
    onward, ratios = onward.unflatten(-2, (source.users, -1)), 1e-7 / torch.tensor(source.noise, dtype=torch.float64)
    factor = torch.linalg.cholesky(torch.eye(source.user_antennas) + ratios[:, None, None] * onward @ onward.mH)
    return torch.linalg.solve(factor, h.unflatten(-2, (source.users, -1))).flatten(-3, -2)


WIDE, BACK = "scenario.subcarriers=2 scenario.delay_spread_ns=30", "scenario.user_sides=[front,back,back,front]"
BOUNCES = "scenario.irs_irs.blocked=false scenario.irs_irs.reference_gain_db=0"
ACTIVE = "surface=active surface.noise_dbm=-40 scenario.noise_dbm=[-80,-83,-78,-80]"


@pytest.mark.parametrize(
    "overrides",
    [
        f"surface=star {BACK} {WIDE}",
        f"surface=connected surface.group=3 {BACK}",
        "surface=connected surface.group=6 method.tune=[irs2]",
        f"surface=connected surface.group=2 {BOUNCES} {WIDE} scenario.fixed_part=steering",
        f"{ACTIVE} {BACK}",
        f"{ACTIVE} scenario.user_antennas=3 {WIDE}",
        f"{BOUNCES} {BACK} method.tune=[irs1] +scenario.surfaces.irs3.position_m=[45,3,2]",
    ],
)
def test_h_is_the_matrix_formula_and_the_analytic_slope_is_autograds(overrides, backend):
    words = "scenario=two_irs scenario.irs_shape=[2,3] method=first_order precision=double", overrides
    plan = plan_of(*" ".join(words).split(), backend=backend)
    parts, plain = plan.parts(range(3)), plan.computing(backend="torch").parts(range(3)).network
    network, realization = parts.network, parts.network.realize(Purpose.LEARNING, 0)
    theta = network.tuned_start
    h = network.effective(realization, (c := network.coefficients(theta))[None])[0]
    whole = network.start.clone().requires_grad_()
    expected = by_matrices(plan, plain.element, plain.channel.draw(0), whole)
    torch.testing.assert_close(h * 1e5, expected.detach() * 1e5)
    d = torch.tensor(channels(*h.shape)) * 1e5
    (plain.start,) = torch.autograd.grad(2 * (d.conj() * expected).real.sum(), whole)
    torch.testing.assert_close(
        network.element.gradient_in_theta(theta, network.gradient(realization, c, d)), plain.tuned_start
    )


def test_radiated_power_follows_the_precoder():
    plan = plan_of(*f"{ACTIVE} {WIDE} precision=double".split(), backend="fused")
    parts = plan.parts(range(3))
    c, realization = parts.network.start_coefficients[None], parts.network.realize(Purpose.EVALUATION, 0)
    w = wmmse(parts.network.effective(realization, c)[0], plan.source.power, plan.source.noise).precoder
    expected = 100 * ((realization.ap_irs @ w).abs().square().sum((2, 3)).mean(1) + 40 * 1e-7)
    found = parts.scores(Purpose.EVALUATION, 0, c, {})["radiated_power"]
    torch.testing.assert_close(found[0, :, 0] / expected, torch.ones_like(expected))


def test_rounding_and_pictures_keep_their_meaning():
    star, connected = (
        small(SIDES, surface=name, method="first_order", steps=200, evaluation_draws=20)
        for name in ("star", "connected")
    )
    for result in (star, connected):
        rates = [result.initial_sum_rate, *result.rounded_sum_rate.values(), result.sum_rate]
        assert [rate.mean for rate in rates] == sorted(rate.mean for rate in rates)
    front, back = plot(star, "phases")
    assert "transmit" in back.get_title()
    np.testing.assert_allclose(
        front.images[0].get_array().ravel(), star.coefficients[0, :, 0].angle().rad2deg(), atol=1e-3
    )
    with pytest.raises(ValueError, match="connected"):
        plot(connected, "phases")
    marks = {line.get_label(): len(line.get_xdata()) for line in plot(star, "map")[0].lines}
    assert marks["Users behind the IRS"] == marks["Users"] == 2


@pytest.mark.slow
def test_a_result_starts_another_run_and_is_scored_elsewhere(tmp_path):
    first = small(surface="connected", folder=tmp_path)
    again = small(surface="connected", method="random", start=tmp_path)
    assert again.sum_rate.mean == pytest.approx(first.sum_rate.mean)
    assert first.evaluate("one_irs").sum_rate.mean == pytest.approx(first.sum_rate.mean)
    with pytest.raises(ValueError, match="other parameters"):
        first.evaluate("one_irs", surface={"name": "connected", "group": 2})


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (None, {"surface": {"name": "connected", "group": 3}}, "take one of 1, 2, 4, 5, 8, 10, 20, 40"),
        (None, {"surface": {"name": "connected", "group": 65}}, "from 1 to 64"),
        (None, {"surface": "star", "method": "response_fit"}, "response_fit sets one phase"),
        (BOUNCING, {"surface": "active"}, "form a loop"),
        (BOUNCING, {"surface": "star"}, "no sides"),
        (Reversing, {"surface": "active"}, "give them as Links"),
        (Coupling, {"surface": "star"}, "linear in c"),
        ({"user_sides": "behind"}, {}, "one of front, back"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(scenario, settings, message):
    with pytest.raises(ValueError, match=message):
        small(scenario, **settings)


@pytest.mark.parametrize("surface", ["star", "adjustable"])
def test_first_order_strands_no_element_at_amplitude_zero(surface):
    users = [[48, 2, 0], [47, 3, 0], [52, 2, 0], [53, 3, 0]]
    front = {"irs_shape": [4, 8], "rician_db": 300, "ap_user": {"blocked": True}, "power_dbm": 30}
    sizes = {"method": "first_order", "simulations": 8, "steps": 2000, "log_every": 2000, "evaluation_draws": 1}
    sizes |= {"wmmse": {"init": "matched"}}  # it keeps all users, so both surfaces end at one optimum
    ours, plain = (small(front | {"user_positions_m": users}, surface=each, **sizes) for each in (surface, "unit"))
    towards_users = ours.coefficients[..., 0] if surface == "star" else ours.coefficients
    assert towards_users.abs().min() > 0.98
    assert ours.sum_rate.mean == pytest.approx(plain.sum_rate.mean, abs=0.02)


def test_a_connected_surface_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="16,777,216 coefficients, past the limit"):
        small({"irs_shape": [512, 512]}, surface={"name": "connected", "group": 64})

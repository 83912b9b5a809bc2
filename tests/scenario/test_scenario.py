"""Scenario, and the links that it draws."""

import numpy as np
import pytest
import torch
from conftest import compose, small
from omegaconf import OmegaConf
from reference import channels

from zosga_torch import Links, Scenario, wmmse


@pytest.mark.parametrize("name", ["one_irs", "two_irs"])
def test_it_composes_as_the_command_does(name):
    scenario = Scenario.load(
        name, rician_db=np.float32(9), irs_shape=(2, 3), ap_irs={"exponent": 2}, **{"ap_position_m.2": 4}
    )
    overrides = ["rician_db=9", "irs_shape=[2,3]", "ap_irs.exponent=2", "ap_position_m.2=4"]
    assert scenario._source.tree == compose(f"scenario={name}", *[f"scenario.{text}" for text in overrides]).scenario
    assert Scenario.load(scenario, rician_db=1)._source.tree["irs_user"]["rician_db"] == 1


def test_its_levels_are_linear():
    scenario = Scenario.load("one_irs", power_dbm=10, noise_dbm=np.array([-80, -70, -60, 30]), weights=2)
    assert scenario.power == pytest.approx(0.01)
    assert scenario.noise.tolist() == pytest.approx([1e-11, 1e-10, 1e-9, 1], rel=1e-12, abs=0)
    assert scenario.weights.tolist() == [2, 2, 2, 2]


def test_a_file_builds_on_built_in_scenarios_and_on_its_neighbours(tmp_path):
    (tmp_path / "base.yaml").write_text("defaults: [two_irs]\nname: base\nantennas: 3\nrician_db: 7\n")
    (tmp_path / "hall.yaml").write_text("defaults: [base, _self_]\nirs_shape: [2, 2]\n")
    scenario = Scenario.load(tmp_path / "hall.yaml", power_dbm=20)
    assert repr(scenario) == "Scenario(hall: 4 users, 3 antennas, 8 elements, 20 dBm)"
    assert scenario._source.tree["ap_irs"]["rician_db"] == 7
    (tmp_path / "base.yaml").write_text("defaults: [hall]\n")
    with pytest.raises(ValueError, match="names itself"):
        Scenario.load(tmp_path / "hall.yaml")


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("three_irs", {}, "scenario must be one of custom, "),
        ("nowhere.yaml", {}, "is not a file"),
        ("one_irs", {"antenas": 5}, "scenario.antenas is not a setting; did you mean antennas"),
        ("one_irs", {"ap_irs": {"exponnent": 2}}, "did you mean exponent"),
        ("one_irs", {"irs_shape": 40}, "scenario.irs_shape must be a list"),
        ("one_irs", {"noise_dbm": [-80, -80]}, "2 values for 4 users"),
        ("one_irs", {"power_dbm": object()}, "power_dbm"),
        ("custom", {}, "scenario._target_ is missing"),
    ],
)
def test_a_wrong_name_or_value_is_a_value_error(source, settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load(source, **settings)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_draw_gives_the_realization_that_a_run_learns_from(precision):
    scenario = Scenario.load("two_irs", irs_shape=[2, 3], weights=[1, 2, 3, 4])
    before, after = (small(scenario, steps=steps, seed=3, precision=precision) for steps in (6, 7))
    h = scenario.channel(simulations=19, seed=3, precision=precision).draw(6).effective(before.coefficients)
    rate = wmmse(h, scenario.power, scenario.noise, weights=scenario.weights).sum_rate
    assert rate.mean().item() == pytest.approx(after.curve[6].item(), rel=1e-6 if precision == "single" else 1e-12)


def test_the_effective_channel_broadcasts_and_is_differentiable():
    links = Scenario.load("one_irs", irs_shape=[1, 3]).channel(2, precision="double").draw(0)
    links = Links(*[(1e4 * link).requires_grad_() for link in links])
    for shape in ((3,), (2, 3), (5, 1, 2, 3)):
        c = torch.tensor(channels(*shape), requires_grad=True)
        torch.testing.assert_close(links.effective(c), links.direct + links.irs_user @ c.diag_embed() @ links.ap_irs)
    assert torch.autograd.gradcheck(lambda c, *links: Links(*links).effective(c), (c[0, 0], *links), fast_mode=True)
    with pytest.raises(ValueError, match=r"c must have shape \[..., 3\]"):
        links.effective(np.ones(1))


def test_adam_learns_through_the_simulator():
    scenario = Scenario.load("one_irs")
    channel, theta = scenario.channel(simulations=32), torch.zeros(32, 40, requires_grad=True)
    optimiser, rates = torch.optim.Adam([theta], lr=0.1, maximize=True), []
    for step in range(150):
        h = channel.draw(step).effective(torch.exp(1j * theta))
        rates.append(wmmse(h, scenario.power, scenario.noise, gradient="analytic").sum_rate.mean())
        optimiser.zero_grad()
        rates[-1].backward()
        optimiser.step()
    assert sum(rates[-50:]) / 50 > 3.42 + 0.3


def test_links_in_memory_are_the_same_as_in_a_file(tmp_path):
    arrays = {"H_d": channels(10, 4, 6), "H_r": channels(10, 4, 3, seed=1), "G": channels(3, 6, seed=2)}
    np.savez(tmp_path / "links.npz", **arrays)
    from_file = Scenario.load("recorded", file=tmp_path / "links.npz", noise_dbm=5)
    in_memory = Scenario.from_links(Links(*map(torch.tensor, arrays.values())), **OmegaConf.create({"noise_dbm": 5}))
    in_memory.channel(4).draw(0).ap_irs.zero_()
    assert torch.equal(small(in_memory).theta, small(from_file).theta)
    assert not Scenario.from_links(None, arrays["H_r"], arrays["G"], noise_dbm=5).channel(2).draw(0).direct.any()
    with pytest.raises(ValueError, match="do not fit"):
        Scenario.from_links(arrays["H_d"], arrays["H_r"], arrays["G"].T)


@pytest.mark.parametrize(
    ("idle", "switch"),
    [
        ({"carrier_ghz": 28}, {"fixed_part": "steering"}),
        ({"surfaces": {"irs1": {"spacing": 0.25}}}, {"fixed_part": "steering"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_setting_without_effect_is_named(idle, switch):
    with pytest.warns(UserWarning, match="has no effect without"):
        Scenario.load("two_irs", **idle)
    assert Scenario.load("two_irs", **idle, **switch).elements == 80
    assert Scenario.load("line_of_sight", fixed_part="gaussian").elements == 100


@pytest.mark.parametrize("setting", [{"has_direct": False}, {"irs_user": {"conjugate": True}}, {"file": "links.npz"}])
def test_links_in_memory_refuse_the_settings_of_a_reader(setting):
    links = Scenario.load("one_irs").channel(5).draw(0)
    with pytest.raises(ValueError, match="in memory"):
        Scenario.load(Scenario.from_links(links), **setting)


@pytest.mark.parametrize(("users", "expected"), [(2, [0, 1 / 3]), (6, [0, 1 / 3, 2 / 3, 1, 0, 1 / 3])])
def test_the_default_correlations_follow_the_number_of_users(users, expected):
    positions = [[48, 1 + user, 0] for user in range(users)]
    followed = Scenario.load("one_irs", user_positions_m=positions)
    spelled_out = Scenario.load("one_irs", user_positions_m=positions, irs_user={"correlation": expected})
    assert torch.equal(followed.channel(3).draw(0).irs_user, spelled_out.channel(3).draw(0).irs_user)
    with pytest.raises(ValueError, match=f"has 4 values for {users} users"):
        Scenario.load("one_irs", user_positions_m=positions, irs_user={"correlation": [0, 0.1, 0.2, 0.3]})

"""Users with several antennas, and several access points."""

import math

import numpy as np
import pytest
import torch
from conftest import SMALL, read_run, small
from models import Plain
from reference import channels, mimo_rates

from zosga_torch import Scenario, ZoSGA, load_run, plot, wmmse, wmmse_mimo
from zosga_torch.channel.model import Channel

HALVES = {"shared_budget": False, "power_dbm": 5 - 10 * math.log10(2)}
UNEVEN = {"access_points": {"ap1": {"antennas": 2, "power_dbm": 9}, "ap2": {"antennas": 3}}, "shared_budget": False}


@pytest.mark.parametrize(
    ("name", "settings", "level"),
    [
        ("one_irs", {"user_antennas": 2}, 4.403),
        ("one_irs", {"user_antennas": 2, "streams": 1}, 4.378),
        ("two_aps", {}, 2.914),
        ("two_aps", HALVES, 2.902),
        ("two_aps", HALVES | {"serving": "nearest"}, 2.134),
    ],
)
@pytest.mark.filterwarnings("ignore:running step by step")
@pytest.mark.slow
def test_the_random_level_is_that_of_an_independent_implementation(name, settings, level):
    scenario = Scenario.load(name, **settings)
    rates = scenario.precode(scenario.channel(2000).draw(0).effective(torch.ones(scenario.elements))).sum_rate
    assert rates.mean().item() == pytest.approx(level, abs=0.01 + 3 * rates.std().item() / 2000**0.5)


def test_each_link_has_the_gain_of_its_own_ends(backend):
    changes = {"surfaces": {"irs2": {"reaches_users": False}, "irs3": {"lit_by": None}}, "rician_db": -300}
    scenario = Scenario.load("two_aps", irs_shape=[1, 1], user_antennas=2, ap_correlation=0.6, **UNEVEN, **changes)
    tree, streams = scenario._source.tree, scenario.channel(6000).streams
    channel = Channel(scenario._source.model, type(streams)(0, 0, 6000, streams.dtype, streams.device, backend))
    links, aps = channel.draw(0), [(-70, 0, 0)] * 2 + [(70, 0, 0)] * 3
    rows, surfaces = np.repeat(tree["user_positions_m"], 2, 0), [s["position_m"] for s in tree["surfaces"].values()]
    lit = np.array([[1, 1, 0, 0, 0], [1, 1, 0, 0, 0], [1, 1, 1, 1, 1], [0, 0, 1, 1, 1]])
    ends = ((rows, aps, 3.4, 1), (rows, surfaces, 3, np.array([1, 0, 1, 1])), (surfaces, aps, 2.2, lit))
    for link, (ours, theirs, exponent, is_open) in zip(links, ends, strict=True):
        expected = np.array([[1e-3 * math.dist(a, b) ** -exponent for b in theirs] for a in ours]) * is_open
        np.testing.assert_allclose(link.abs().square().mean(0), expected, rtol=0.06)
    along_antennas = links.ap_irs[:, 2].T.corrcoef().diagonal(1).real
    np.testing.assert_allclose(along_antennas, [0.6, 0, 0.6, 0.6], atol=0.04)
    assert links.irs_user[:, :2, 0].T.corrcoef()[0, 1].abs() < 0.04


def test_a_line_of_sight_runs_between_the_antennas_themselves():
    aps = {"a": {"antennas": 1}, "b": {"position_m": [9, 9, 9], "antennas": 2, "axis": [0, 0, 1]}}
    antennas = {"user_antennas": 3, "user_axis": [1, 0, 0], "user_spacing": 2, "access_points": aps}
    scenario = Scenario.load("one_irs", fixed_part="steering", ap_user={"rician_db": 300}, **antennas)
    wavelength, direct = 0.299792458 / 6, scenario.channel(1, precision="double").draw(0).direct[0]
    receiver = np.add(scenario._source.tree["user_positions_m"][1], [2 * wavelength, 0, 0])
    expected = np.exp(-2j * np.pi * math.dist(receiver, (9, 9, 9 - wavelength / 4)) / wavelength)
    assert direct[5, 1].sgn().item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.slow
def test_each_dropped_user_hears_only_its_nearest_access_point(is_shared):
    budgets = {"shared_budget": True, "access_points": {"ap1": {"antennas": 2}, "ap2": {"antennas": 3}}}
    drop = {"user_drop": {"count": 3, "radius_m": 60}, "rician_db": 300, "ap_user": {"rician_db": 300}}
    scenario = Scenario.load(
        "two_aps",
        irs_shape=[1, 1],
        serving="nearest",
        fixed_part="steering",
        **drop,
        **budgets if is_shared else UNEVEN,
    )
    channel, result = scenario.channel(19), small(scenario, method="random", steps=1)
    links = channel.draw(0)
    h, first_is_nearer = links.effective(result.coefficients), links.direct[..., 0].abs() > links.direct[..., 2].abs()
    solution = scenario.precode(h, serving=channel.serving)
    powers = torch.stack([part.abs().square().sum(1) for part in solution.precoder.split([2, 3], 1)], 1)
    assert 0.2 < first_is_nearer.float().mean() < 0.8
    assert not powers[torch.stack([~first_is_nearer, first_is_nearer], 1)].any()
    used = powers.sum((1, 2)) / 10**-2.5 if is_shared else (powers.sum(2) / torch.tensor([10**-2.1, 10**-2.5])).amax(1)
    torch.testing.assert_close(used, torch.ones(19))
    torch.testing.assert_close(result.sum_rate.values.float(), solution.sum_rate, rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match=r"pass serving=channel\.serving"):
        scenario.precode(h)


def test_precode_is_the_solver_with_the_scenarios_levels_and_has_its_gradient():
    scenario = Scenario.load("two_aps", user_antennas=2, streams=1, weights=list(range(1, 9)), **UNEVEN)
    h = torch.tensor(1e-5 * channels(3, 16, 5), requires_grad=True)
    options = {"iterations": 4, "gradient": "analytic"}
    levels = {"weights": range(1, 9), "streams": 1, "transmitters": [0, 0, 1, 1, 1]}
    ours, theirs = (
        scenario.precode(h, **options),
        wmmse_mimo(h.view(3, 8, 2, 5), [10**-2.1, 10**-2.5], 1e-11, **levels, **options),
    )
    torch.testing.assert_close(vars(ours), vars(theirs))
    torch.testing.assert_close(*[torch.autograd.grad(each.sum_rate.sum(), h) for each in (ours, theirs)])
    assert (
        Scenario.load("one_irs").precode(channels(4, 6), noise=1).sum_rate == wmmse(channels(4, 6), 10**-2.5).sum_rate
    )
    for options, message in (({"h": h.mT}, r"\[..., 16, 5\]"), ({"h": h, "iteration": 3}, "did you mean iterations")):
        with pytest.raises(ValueError, match=message):
            scenario.precode(**options)


def test_tell_returns_the_solution_of_the_real_problem():
    problem = {"weights": [1, 3], "streams": 1, "transmitters": [0, 0, 1], "serving": np.array([[1, 1], [0, 1]])}
    optimiser, h = ZoSGA(np.zeros(5), [2.0, 3.0], 0.5, user_antennas=2, **problem), channels(3, 4, 3)
    optimiser.ask()
    expected = wmmse_mimo(h[0].reshape(2, 2, 3), [2.0, 3.0], 0.5, **problem)
    np.testing.assert_allclose(optimiser.tell(h).precoder, expected.precoder)
    optimiser.ask()
    with pytest.raises(ValueError, match="3 rows do not fit user_antennas=2"):
        optimiser.tell(h[:, :3])


@pytest.mark.sampled(2)
def test_with_estimation_errors_the_true_channel_is_scored(monkeypatch, backend):
    h, wrong = 1e-5 * channels(1, 16, 5), torch.tensor(1e-6 * channels(16, 5, seed=1))
    monkeypatch.setattr("zosga_torch.simulation.csi.white_errors", lambda *_: wrong)
    scenario = Scenario.from_links(h, np.zeros((16, 1)), np.zeros((1, 5)), user_antennas=4, weights=[1, 2, 3, 4])
    result = small(scenario, steps=1, evaluation_draws=1, estimation_error_db=-20, precision="double", backend=backend)
    expected = mimo_rates(h.reshape(4, 4, 5), scenario.precode(h + wrong.numpy()).precoder[0], [1e-11] * 4)
    np.testing.assert_allclose(result.user_rates[0], expected, atol=1e-9)
    assert result.curve[0] == pytest.approx(expected @ [1, 2, 3, 4])


@pytest.mark.parametrize("is_cascaded", [False, True])
@pytest.mark.slow
def test_a_files_axis_r_counts_a_users_antennas(is_cascaded, tmp_path):
    direct, irs_user, ap_irs = channels(6, 3, 2, 4), channels(6, 3, 2, 5, seed=1), channels(5, 4, seed=2)
    stored = {"H_r": irs_user.transpose(2, 3, 0, 1), "G": ap_irs}
    axes = {"irs_user": {"axes": "rnbk"}}
    if is_cascaded:
        stored, axes = {"H_c": irs_user[..., None] * ap_irs}, {"cascaded": {"axes": "bkrnm"}}
    np.savez(tmp_path / "links.npz", H_d=direct.transpose(0, 2, 1, 3), **stored)
    settings = {"file": tmp_path / "links.npz", "direct": {"axes": "brkm"}, "held_out": 0, "noise_dbm": 5, **axes}
    result = small(Scenario.load("recorded", **settings), method="random", start=0, evaluation_draws=6, steps=1)
    assert result.sum_rate.mean == pytest.approx(wmmse_mimo(direct + irs_user @ ap_irs, 1.0).sum_rate.mean(), rel=1e-4)
    with pytest.raises(ValueError, match=r"3 by scenario\.user_antennas, 2 by"):
        Scenario.load("recorded", **settings, user_antennas=3)


def test_a_key_that_the_users_class_would_swallow_is_refused():
    class Mine(Plain):
        def __init__(self, user_antennas):
            super().__init__(gain=user_antennas)

    with pytest.raises(ValueError, match=r"would go to Mine.*Rename the argument"):
        Scenario.load(Mine, user_antennas=2)
    assert Scenario.load(Mine(1), user_antennas=2).users == Scenario.load(Plain, user_antennas=2).users == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"user_antennas": 65}, "user_antennas must be less than or equal to 64"),
        ({"user_antennas": 2, "streams": 3}, "streams must be a whole number from 1 to 2"),
        ({"surfaces": {"irs1": {"lit_by": ["ap3"]}}}, r"lit_by must list some of scenario.access_points, \[ap1,ap2\]"),
        ({"serving": "best"}, "serving must be 'all' or 'nearest'"),
        ({"antennas": 4000}, "all access points' antennas"),
        ({"access_points": {"ap2": {"position_m": [0, 0]}}}, "access_points.ap2.position_m must have at least 3"),
        ({"access_points": {"ap2": {"position_m": [-4.5, 7.79422863406, 0]}}}, "stands on scenario.access_points.ap2"),
    ],
)
def test_a_bad_network_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load("two_aps", **settings)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("one_irs", {"serving": "nearest"}),
        ("one_irs", {"user_antennas": 2, "user_spacing": 1}),
        ("two_aps", {"access_points.ap1.power_dbm": 0}),
    ],
)
def test_a_key_without_effect_is_named(name, settings):
    with pytest.warns(UserWarning, match=f"{list(settings)[-1]} has no effect"):
        Scenario.load(name, **settings)


@pytest.mark.slow
def test_a_sweep_of_networks_is_stored_reported_and_drawn(command, tmp_path):
    sweep = ["scenario=two_aps", "scenario.irs_shape=[1,1]", "scenario.antennas=2", "scenario.user_drop.count=2"]
    ended = command("zosga", "-m", *SMALL, *sweep, "scenario.user_antennas=1,2", "hydra.sweep.dir=s")
    assert ended.code == 0, ended.err
    run = read_run(tmp_path / "s/1_user_antennas_2")
    assert f"{load_run(run.folder).gain.mean:.3f}" in command("zosga-report", "s", "--figures").out
    assert plot("s", "sum_rate")[0].get_xlabel() == "Antennas per user"
    marks = {line.get_label(): line.get_xydata().tolist() for line in plot("s", "map")[0].lines}
    assert marks["Access point"] == [[-70, 0], [70, 0]]


def test_inverse_direct_gains_follow_the_nearest_access_point():
    places = [[-60, 0, 0], [40, 0, 0]]  # 10 m from one access point, and 30 m from the other
    scenario = Scenario.load(
        "two_aps", weights="inverse_direct_gain", user_positions_m=places, irs_user={"correlation": 0}
    )
    assert scenario._source.weights == pytest.approx(np.array([1, 3**3.4]) / (1 + 3**3.4))

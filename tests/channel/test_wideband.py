"""Subcarriers: the laws of the links, and wideband runs against narrowband ones and closed forms."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import torch
from conftest import plan_of, small
from models import Plain, ZeroForcing
from reference import channels, water_filling

from zosga_torch import ChannelModel, Links, Objective, ResponseFit, Scenario, ZoSGA, load_run, plot, wmmse
from zosga_torch.channel.streams import Purpose

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WIDE = {"subcarriers": 3, "delay_spread_ns": 40}
RAYLEIGH = {"rician_db": -300, "ap_user": {"rician_db": -300}, "irs_shape": [1, 2]}


def correlation(link):
    """Of each subcarrier with the first."""
    return ((link * link[:, :1].conj()).mean((0, 2, 3)) / link.abs().square().mean()).numpy()


def test_subcarriers_are_correlated_as_their_taps_say():
    taps = {"delays_ns": [0, 30, 110], "powers_db": [0, -3, -1]}
    scenario = Scenario.load(
        "one_irs", subcarriers=5, bandwidth_mhz=20, delay_spread_ns=50, ap_irs={"taps": taps}, **RAYLEIGH
    )
    links, offsets = scenario.channel(3000).draw(0), np.arange(5)[:, None] * 4e6
    powers = np.exp(-np.arange(8) / 2) / np.exp(-np.arange(8) / 2).sum()
    delays = np.arange(8) * 50e-9 / np.cov(np.arange(8), aweights=powers, ddof=0) ** 0.5
    np.testing.assert_allclose(correlation(links.direct), np.exp(-2j * np.pi * offsets * delays) @ powers, atol=0.02)
    own = 10 ** (np.array(taps["powers_db"]) / 10)
    expected = np.exp(-2j * np.pi * offsets * np.array(taps["delays_ns"]) * 1e-9) @ own / own.sum()
    np.testing.assert_allclose(correlation(links.ap_irs), expected, atol=0.02)
    narrow = Scenario.load("one_irs", **RAYLEIGH).channel(3000).draw(0)
    for wide, plain in zip(links, narrow, strict=True):
        assert float(wide.abs().square().mean() / plain.abs().square().mean()) == pytest.approx(1, abs=0.03)


def test_a_line_of_sight_has_each_antennas_own_delay():
    sizes = {"antennas": 2, "ap_spacing": 30, "irs_shape": [1, 1], "subcarriers": 4, "bandwidth_mhz": 400}
    scenario = Scenario.load("one_irs", fixed_part="steering", rician_db=300, carrier_ghz=28, **sizes)
    g = scenario.channel(1, precision="double").draw(0).ap_irs[0, :, 0]
    antennas = np.array([[0, -15, 0], [0, 15, 0]]) * 299_792_458 / 28e9 + [0, 0, 0]
    distances = np.linalg.norm(antennas - [50, 0, 3], axis=1)
    frequencies = 28e9 + np.array([-150, -50, 50, 150])[:, None] * 1e6
    np.testing.assert_allclose(g.sgn(), np.exp(-2j * np.pi * distances * frequencies / 299_792_458), atol=1e-8)


def test_one_subcarrier_is_the_narrowband_run_and_flat_ones_repeat_it():
    plain = small(precision="double")
    with pytest.warns(UserWarning, match="has no effect without scenario.subcarriers"):
        one = Scenario.load("one_irs", subcarriers=1, delay_spread_ns=50, shared_power=True)
    assert torch.equal(small(one, precision="double").theta, plain.theta)
    with pytest.warns(UserWarning, match="has no effect while the links are the same on all subcarriers"):
        flat = small({"subcarriers": 3, "shared_power": True}, precision="double")
    torch.testing.assert_close(flat.theta, plain.theta, atol=1e-6, rtol=0)
    torch.testing.assert_close(flat.user_rates, plain.user_rates)


def test_the_level_and_the_best_static_gain_are_the_narrowband_ones():
    result = small(WIDE, method="first_order", simulations=256, steps=300, evaluation_draws=20, log_every=300)
    assert result.initial_sum_rate.mean == pytest.approx(3.427, abs=2 * result.initial_sum_rate.ci95)
    assert result.gain.mean == pytest.approx(0.434, abs=2 * result.gain.ci95)


@pytest.mark.filterwarnings("ignore:.*unless the surface is of varactors")
def test_a_varactor_reflects_at_each_subcarriers_frequency():
    overrides = "surface=varactor", "scenario.subcarriers=3", "scenario.bandwidth_mhz=600", "precision=double"
    network = plan_of(*overrides).parts(range(2)).network
    omega, capacitance = 2 * np.pi * np.array([5.8e9, 6e9, 6.2e9])[:, None], network.start.numpy()[:, None] * 1e-12
    root, z0 = np.sqrt(4.4 - 0.088j), 376.730313668
    patch = (2 * 5e-3 * 8.8541878128e-12 / np.pi) * (
        (root**2 + 1) / 2 * -np.log(np.sin(np.pi / 20)) - np.log(1 - np.exp(-4 * np.pi * 0.24))
    )
    admittance = 1j * omega * patch + 1 / (1j * omega * 0.5e-9 + 1 / (1j * omega * capacitance))
    admittance += root / (1j * z0 * np.tan(omega * 1.2e-3 * root / 299_792_458))
    gamma = torch.tensor((1 - z0 * admittance) / (1 + z0 * admittance))
    realization = network.realize(Purpose.LEARNING, 0)
    direct, irs_user, ap_irs = realization
    expected = direct + irs_user @ (gamma[..., None] * ap_irs)
    torch.testing.assert_close(
        network.effective(realization, network.start_coefficients[None])[0], expected, atol=1e-13, rtol=0
    )


def test_shared_power_in_a_scenario_is_water_filling(tmp_path):
    direct = channels(1, 8, 1, 1) * 1e-4
    links = direct, np.zeros((1, 1)), np.zeros((1, 1))
    scenario = Scenario.from_links(*links, shared_power=True, power_dbm=0)
    gains = abs(direct.ravel()) ** 2 * 1e8
    best = water_filling(np.sort(gains)[::-1], 8) / 8
    result = small(scenario, method="random", steps=1, wmmse={"iterations": 200}, folder=tmp_path)
    assert result.sum_rate.mean == pytest.approx(best, abs=1e-4)
    assert scenario.precode(direct, iterations=200).sum_rate == pytest.approx([best], abs=1e-4)
    equal = small(Scenario.load(scenario, shared_power=False), method="random", steps=1)
    assert equal.sum_rate.mean == pytest.approx(np.log2(1 + gains).mean())
    np.testing.assert_allclose(plot(equal, "rate_vs_frequency")[0].lines[1].get_ydata(), np.log2(1 + gains), rtol=1e-5)
    assert load_run(tmp_path).sum_rate == result.sum_rate


def test_the_figure_over_frequency_shows_before_and_after():
    result = small(WIDE | {"bandwidth_mhz": 30}, method="response_fit", steps=50)
    before, after = plot(result, "rate_vs_frequency")[0].lines
    assert list(after.get_xdata()) == [-10, 0, 10]
    assert np.mean(after.get_ydata()) == pytest.approx(result.sum_rate.mean)
    assert np.mean(before.get_ydata()) == pytest.approx(result.initial_sum_rate.mean)
    with pytest.raises(ValueError, match="subcarriers"):
        plot(small(), "rate_vs_frequency")


def test_a_file_may_have_subcarriers_and_antennas_in_any_order(tmp_path):
    direct, irs_user, ap_irs = channels(6, 3, 2, 2, 4), channels(6, 3, 2, 2, 5, seed=1), channels(5, 4, seed=2)
    np.savez(path := tmp_path / "a.npz", H_d=np.moveaxis(direct, 1, -1), H_r=irs_user.swapaxes(2, 3), G=ap_irs)
    axes = {"direct": {"axes": "bkrmf"}, "irs_user": {"axes": "bfrkn"}}
    stored = Scenario.load("recorded", file=path, noise_dbm=5, **axes)
    given = Scenario.from_links(
        direct.reshape(6, 3, 4, 4), irs_user.reshape(6, 3, 4, 5), ap_irs, user_antennas=2, noise_dbm=5
    )
    torch.testing.assert_close(stored.channel(4).draw(1), given.channel(4).draw(1))
    assert stored.users == 2
    cascade = irs_user.reshape(6, 3, 4, 5, 1) * ap_irs
    np.savez(tmp_path / "b.npz", H_c=cascade, H_d=direct.reshape(6, 3, 4, 4))
    parts = {"cascaded": {"axes": "bfknm", "variable": "H_c"}, "direct": {"axes": "bfkm"}}
    cascaded = Scenario.load("recorded", file=tmp_path / "b.npz", user_antennas=2, noise_dbm=5, **parts)
    runs = [small(each, method="first_order", steps=3, precision="double") for each in (cascaded, given)]
    torch.testing.assert_close(runs[0].theta, runs[1].theta)
    c = torch.tensor(channels(4, 5)).to(torch.complex64)
    torch.testing.assert_close(cascaded.channel(4).draw(1).effective(c), given.channel(4).draw(1).effective(c))


class Selective(ChannelModel):
    def __init__(self, subcarriers=3):
        self._subcarriers = subcarriers

    def links(self, fixed, fresh):
        return Plain().links(fixed, fresh)._replace(direct=1e-5 * fresh.gaussian(self._subcarriers, 2, 4))


class Boxed(NamedTuple):
    links: torch.Tensor
    irs_user: torch.Tensor
    ap_irs: torch.Tensor
    elements: int = 4

    def effective(self, c):
        return self.links + ((self.irs_user * c[..., None, :]) @ self.ap_irs)[..., None, :, :]


class SelectiveBox(Selective):
    def links(self, fixed, fresh):
        return Boxed(*super().links(fixed, fresh))


@pytest.mark.filterwarnings("error")
def test_a_users_links_may_be_wideband_and_so_may_a_black_box():
    runs = [
        small(Scenario.load(kind, subcarriers=5), method="first_order", precision="double")
        for kind in (Selective, SelectiveBox)
    ]
    torch.testing.assert_close(runs[0].theta, runs[1].theta)
    assert runs[0].gain.mean > 0.1
    assert Scenario.load(Selective, subcarriers=1).channel(2).draw(0).direct.shape == (2, 2, 4)


def test_links_with_a_second_batch_axis_still_broadcast():
    links, c = Links(*[torch.tensor(channels(3, 2, *own)) for own in ((4, 5), (4, 6), (6, 5))]), channels(3, 2, 6)
    expected = links.direct + links.irs_user @ (torch.tensor(c)[..., None] * links.ap_irs)
    torch.testing.assert_close(links.effective(c), expected)


def test_an_objective_may_average_over_the_subcarriers_itself():
    class Averaging(Objective):
        def rates(self, h, *levels):
            return ZeroForcing().rates(h, *levels).mean(-2)

    runs = [small(WIDE, objective=kind, precision="double", steps=5) for kind in (ZeroForcing, Averaging)]
    torch.testing.assert_close(runs[0].theta, runs[1].theta)
    torch.testing.assert_close(runs[0].user_rates, runs[1].user_rates)


@pytest.mark.parametrize(
    ("kind", "name"), [(functools.partial(ZoSGA, smoothing=0.01), "zosga"), (ResponseFit, "response_fit")]
)
def test_ask_and_tell_learn_what_a_run_learns(kind, name):
    scenario = Scenario.load("one_irs", shared_power=True, noise_dbm=[-80, -82, -78, -80], **WIDE)
    run = small(scenario, method={"name": name, "align_phase": True}, simulations=3, steps=6, precision="double")
    start = small(scenario, method="random", simulations=3, steps=1, precision="double").theta
    optimiser = kind(start, scenario.power, scenario.noise, subcarriers=3, shared_power=True, align_phase=True)
    channel = scenario.channel(3, precision="double")
    for step in range(6):
        h = channel.draw(step).effective(torch.exp(1j * optimiser.ask()))
        solution = optimiser.tell(h)
    torch.testing.assert_close(torch.exp(1j * optimiser.result()), run.coefficients)
    expected = wmmse(h[0], scenario.power, scenario.noise, shared_power=True)
    torch.testing.assert_close(solution.rates, expected.rates.mean(1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Scenario.load("one_irs", subcarriers=2**14 + 1), "subcarriers must be"),
        (lambda: Scenario.load("one_irs", subcarriers=8, bandwidth_mhz=20e6), "it is in MHz"),
        (lambda: Scenario.load("one_irs", subcarriers=8, ap_irs={"taps": {"delays_ns": [0, 1]}}), "as many delays_ns"),
        (lambda: Scenario.load(Plain, subcarriers=4), "the links have 1"),
        (
            lambda: Scenario.from_links(channels(3, 3, 1, 2), channels(3, 1, 4), channels(4, 2)),
            "samples or subcarriers",
        ),
        (lambda: small(Selective, surface="varactor"), "give the bandwidth_mhz"),
        (lambda: small(WIDE | {"shared_power": True}, objective=ZeroForcing), "takes no keyword shared_power"),
        (lambda: ZoSGA(np.zeros(2), 1, shared_power=True), "subcarriers=N_f"),
    ],
)
def test_what_cannot_be_read_or_served_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_command_shares_power_along_f(command):
    np.save("h.npy", h := channels(2, 3, 5, 4))
    ended = command(
        "zosga-precode", "h.npy", "--axes", "kmfb", "--power", 2, "--noise", 1, "--shared-power", "-o", "w.npz"
    )
    assert ended.code == 0, ended.err
    np.testing.assert_allclose(np.load("w.npz")["rates"], wmmse(h.transpose(3, 2, 0, 1), 2, shared_power=True).rates)
    assert "name that axis f" in command("zosga-precode", "h.npy", "--power", 2, "--noise", 1, "--shared-power").err

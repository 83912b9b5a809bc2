"""Scenario.from_sionna with the real sionna-rt, and scenario.save."""

import sys

import numpy as np
import pytest
import torch
from conftest import small
from reference import channels

from zosga_torch import Scenario, plot

CARRIER, LIGHT = 3.5e9, 299_792_458
WAVELENGTH = LIGHT / CARRIER
AP, SURFACE, USERS = [-30, 40, 9], [0, 0, 5], [[20, 25, 1.5], [5, 50, 2]]
PLACES = {"ap_position_m": AP, "surface": {"position_m": SURFACE, "shape": [3, 5]}, "user_positions_m": USERS}
STREET = {
    "ap_position_m": [-40, 0, 10],
    "surface": {"position_m": [12, -8, 6], "shape": [16, 16]},
    "user_positions_m": [[24, 25, 1.5]],
}


@pytest.fixture
def rt():
    from sionna import rt

    return rt


def scene_of(rt, *file):
    scene = rt.load_scene(*file)
    scene.frequency = CARRIER
    return scene


def trace(scene, **settings):
    return Scenario.from_sionna(scene, **PLACES | {"progress": False, "samples_per_src": 20_000} | settings)


@pytest.mark.rt
def test_the_empty_scene_obeys_friis_and_the_flat_plate(rt):
    links = trace(scene_of(rt)).channel(1).draw(0)
    incoming, outgoing = np.subtract(AP, SURFACE), np.subtract(USERS, SURFACE)
    friis = WAVELENGTH / (4 * np.pi * np.linalg.norm(np.subtract(USERS, AP), axis=1))
    np.testing.assert_allclose(links.direct[0, :, 0].abs(), friis, rtol=1e-4)
    d1, d2 = np.linalg.norm(incoming), np.linalg.norm(outgoing, axis=1)
    plate = 15 * (WAVELENGTH / 2) ** 2 * np.sqrt(incoming[1] / d1 * outgoing[:, 1] / d2) / (4 * np.pi * d1 * d2)
    np.testing.assert_allclose((links.irs_user[0] * links.ap_irs[0].T).abs().sum(1), plate, rtol=1e-4)


@pytest.mark.rt
@pytest.mark.parametrize("synthetic_array", [True, False])
def test_its_phases_are_those_of_our_own_steering(synthetic_array, rt):
    sizes = {"antennas": 3, "user_antennas": 2, "subcarriers": 3, "bandwidth_mhz": 200, "ap_axis": [1, 1, 0]}
    surface = {"position_m": SURFACE, "shape": [2, 3], "along_row": [-1, 0.2, 0], "spacing": 0.7}
    with torch.device("meta"):  # the default device must not count
        traced = trace(scene_of(rt), surface=surface, synthetic_array=synthetic_array, **sizes)
    sight = {"fixed_part": "steering", "rician_db": 300, "ap_user": {"rician_db": 300}, "irs_user": {"correlation": 0}}
    places = {"ap_position_m": AP, "user_positions_m": USERS, "surfaces": {"irs1": surface}}
    ours = Scenario.load("one_irs", carrier_ghz=3.5, **sight, **sizes, **places)
    for link, expected in zip(traced.channel(1).draw(0), ours.channel(1).draw(0), strict=True):
        torch.testing.assert_close(link.sgn(), expected.sgn(), atol=5e-3, rtol=0)


@pytest.mark.rt
def test_reflections_across_the_arrays_are_sionnas_own(rt):
    scene, user = scene_of(rt, rt.scene.simple_street_canyon), [30, 2, 1.5]
    sizes = {"antennas": 3, "user_antennas": 2, "refraction": False, "max_depth": 2}
    ours = trace(scene, **STREET | {"user_positions_m": [user]}, **sizes).channel(1).draw(0).direct[0]
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=1, num_cols=n, pattern="iso", polarization="V") for n in (3, 2)
    )
    scene.add([rt.Transmitter("tx", STREET["ap_position_m"]), rt.Receiver("rx", user)])
    paths = rt.PathSolver()(scene, refraction=False, max_depth=2, samples_per_src=20_000)
    theirs = paths.cfr([0], normalize_delays=False, out_type="numpy").reshape(2, 3)
    assert paths.tau.shape[-1] > 3
    np.testing.assert_allclose(ours, theirs, atol=0.01 * abs(theirs).max())


@pytest.mark.rt
def test_a_blocked_user_in_the_street_gains_and_the_scene_stays_as_it_was(rt, tmp_path, capsys):
    scene = scene_of(rt, rt.scene.simple_street_canyon)
    scene.add(own := rt.Receiver("mine", [1, 2, 3]))
    levels = {"power_dbm": 20, "noise_dbm": -90}
    street = trace(scene, **STREET, samples=10, jitter_m=0.1, max_depth=1, progress=True, **levels)
    assert (scene.receivers, scene.transmitters, scene.tx_array) == ({"mine": own}, {}, None)
    assert "21/21" in capsys.readouterr().err
    result = small(street, method={"name": "response_fit", "adaptive": True}, steps=300, simulations=4)
    direct, irs_user, ap_irs = street.channel(100).draw(0)
    aligned = torch.log2(1 + 1e11 * (irs_user[:, 0] * ap_irs[..., 0]).abs().sum(1) ** 2)
    assert not direct.any()
    assert 2 < result.gain.mean < aligned.max()
    street.save(tmp_path / "street.npz")
    stored = Scenario.load("recorded", file=tmp_path / "street.npz", **levels)
    assert small(stored).gain == small(street).gain
    assert plot(small(stored), "phases")[0].images[0].get_array().shape == (16, 16)
    assert [list(line.get_xydata()[0]) for line in plot(stored, "map")[0].lines[:2]] == [[-40, 0], [12, -8]]


@pytest.mark.rt
def test_users_may_be_given_for_each_sample_and_behind_a_star_surface(rt):
    users = np.array([[[20, 25, 1.5], [20, -25, 1.5]], [[10, 25, 1.5], [10, -25, 1.5]]])
    scenario = trace(scene_of(rt), user_positions_m=users, user_sides=["front", "back"], held_out=0.5)
    irs_user = scenario.channel(1).draw(0).irs_user[0]
    torch.testing.assert_close(irs_user[0], irs_user[1], atol=1e-8, rtol=1e-3)
    assert irs_user.abs().min() > 1e-4


@pytest.mark.rt
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"user_positions_m": [[0, -25, 1.5]]}, "faces away from user"),
        ({"surface": {"position_m": [0, 0, 6], "shape": [2, 2]}}, "faces away from the access point"),
        ({"user_positions_m": [[24, 25, 1.5], [40, 25, 1.5]]}, "no path reaches user 2"),
        ({"surface": {"position_m": [0, -20, 6], "shape": [2, 2]}}, "no path leads from the access point"),
        ({"user_positions_m": [[-40, 0.002, 10]]}, "stand 2 mm apart"),
        ({"synthetic_array": False, "max_num_paths_per_src": 10**9}, r"from 256 antennas .* about 12,800 GB"),
        ({"max_dept": 1}, "did you mean max_depth"),
        ({"samples": 2, "jitter_m": 1}, "held_out"),
    ],
)
def test_what_would_give_a_wrong_answer_is_refused(settings, message, rt):
    with pytest.raises(ValueError, match=message):
        trace(scene_of(rt, rt.scene.simple_street_canyon), **STREET | settings, max_depth=1, refraction=False)


@pytest.mark.rt
@pytest.mark.parametrize(("distance", "power"), [(0.6, 0.317), (2, 0.104)])
def test_the_line_of_sight_is_exact_near_a_large_surface(distance, power, rt):
    surface = {"position_m": SURFACE, "shape": [64, 64]}
    links = trace(scene_of(rt), surface=surface, user_positions_m=[[0, distance, 5]]).channel(1).draw(0)
    side = (np.arange(64) - 31.5) * WAVELENGTH / 2
    lengths = np.sqrt(side[:, None] ** 2 + side**2 + distance**2).ravel()
    solid_angles = (WAVELENGTH / 2) ** 2 * distance / lengths**3
    np.testing.assert_allclose(links.irs_user[0, 0].abs() ** 2, solid_angles / (4 * np.pi), rtol=1e-4)
    assert float(links.irs_user.abs().square().sum()) == pytest.approx(power, abs=5e-4)


@pytest.mark.rt
def test_reflections_in_the_near_field_warn(rt):
    near = {"surface": {"position_m": [12, -8, 6], "shape": [64, 64]}, "user_positions_m": [[14, -2, 1.5]]}
    with pytest.warns(UserWarning, match="shorter than its arrays' Fraunhofer distance of 340 m"):
        trace(scene_of(rt, rt.scene.simple_street_canyon), **STREET | near, max_depth=1, refraction=False)


@pytest.mark.rt
def test_a_link_does_not_depend_on_the_other_samples(rt):
    scene = scene_of(rt, rt.scene.simple_street_canyon)
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.5
    options = STREET | {"diffuse_reflection": True, "max_num_paths_per_src": 20_000, "max_depth": 2, "held_out": 0}
    users = np.array(STREET["user_positions_m"]) + np.linspace(0, 0.1, 8)[:, None, None]
    alone, many = (trace(scene, **options | {"user_positions_m": places}) for places in (users[:1], users))
    for one, first in zip(alone._source.model.samples, many._source.model.samples, strict=True):
        torch.testing.assert_close(first[0], one[0], atol=0, rtol=1e-4)


@pytest.mark.rt
def test_far_from_the_origin_the_line_of_sight_is_right_and_other_paths_warn(rt):
    def shifted(by):
        return {
            "ap_position_m": np.add(STREET["ap_position_m"], by),
            "surface": {"position_m": np.add([12.01, -8, 6], by), "shape": [4, 4]},
            "user_positions_m": np.add([[13.03, -3, 1.5]], by),
        }

    far = [5e5, 0, 0]
    at_origin, on_map = (trace(scene_of(rt), **shifted(by)).channel(1).draw(0) for by in ([0, 0, 0], far))
    torch.testing.assert_close(on_map, at_origin, atol=0, rtol=1e-4)
    scene = rt.load_scene(rt.scene.simple_street_canyon, merge_shapes=False)
    scene.frequency = CARRIER
    for each in scene.objects.values():
        each.position = each.position + [2e4, 0, 0]  # noqa: RUF005 (a vector)
    with pytest.warns(UserWarning, match="single precision.*0.023 wavelengths"):
        trace(scene, **shifted([2e4, 0, 0]), max_depth=1, refraction=False)


@pytest.mark.rt
def test_an_llvm_that_would_abort_is_refused(rt, monkeypatch):
    monkeypatch.setattr("drjit.detail.llvm_version", lambda: (15, 0, 6))
    monkeypatch.setattr("mitsuba.variant", lambda: "llvm_ad_mono_polarized")
    with pytest.raises(RuntimeError, match=r"LLVM 15.*DRJIT_LIBLLVM_PATH"):
        trace(None)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "drjit", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[rt\]"'):
        trace(None)


@pytest.mark.slow
def test_a_saved_scenario_keeps_its_axes_and_its_levels(tmp_path, zosga):
    links = channels(10, 3, 4, 2), channels(10, 3, 4, 6, seed=1), channels(6, 2, seed=2)
    kept = {"user_antennas": 2, "bandwidth_mhz": 20, "irs_shape": [2, 3], "user_sides": ["back", "front"]}
    kept |= {"power_dbm": 40, "noise_dbm": [30, 33], "weights": [1, 2], "held_out": 0.5, "streams": 1}
    scenario = Scenario.from_links(*links, **kept)
    scenario.save(path := tmp_path / "links.npz")
    run = zosga("scenario=recorded", f"scenario.file={path}", "surface=star")
    assert run.summary["gain"]["mean"] == small(scenario, surface="star").gain.mean
    assert kept.items() <= run.summary["config"]["scenario"].items()
    louder = Scenario.load("recorded", file=path, power_dbm=5)
    assert (louder.power, louder.weights.tolist()) == (pytest.approx(10**-2.5), [1, 2])
    assert Scenario.load("recorded", file=path, saved_levels=False, noise_dbm=5).weights.tolist() == [1, 1]
    with pytest.raises(ValueError, match="has no recorded links"):
        Scenario.load("one_irs").save(path)
    with pytest.raises(ValueError, match="does not hold the links' 6 elements"):
        Scenario.load(scenario, irs_shape=[2, 2])

"""Response fit, and discrete surfaces."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from conftest import small
from models import Wandering
from reference import channels

from zosga_torch import Parameter, ResponseFit, Scenario, simulate
from zosga_torch.methods.refined import fit_rank_one
from zosga_torch.methods.surface_fit import Patterns


@pytest.mark.parametrize("elements", [1, 4, 5, 40, 101])
def test_consecutive_patterns_are_orthogonal(elements):
    patterns = Patterns(elements, seed=3)
    rows = np.array([patterns.at(step) for step in range(5, 5 + patterns.order)])
    assert patterns.order >= elements
    np.testing.assert_array_equal(rows @ rows.T, patterns.order * np.eye(patterns.order))


def test_the_patterns_stay_what_stored_runs_depend_on():
    assert Patterns(8, seed=0).at(1).tolist() == [1, -1, 1, 1, 1, -1, 1, -1]


@pytest.mark.parametrize(
    ("parameter", "phase_of"),
    [
        (Parameter(), lambda theta: theta),
        (Parameter(0, 360), np.radians),
        (Parameter(levels=2), lambda theta: theta),
        (Parameter(levels=3), lambda theta: theta),
        (Parameter(0, 4, levels=4), lambda state: state * np.pi / 2),
        (Parameter(0, 5, periodic=False, levels=2), lambda volts: 1 + volts * np.pi / 5),
    ],
)
def test_it_asks_only_for_states_that_exist_and_finds_the_best(parameter, phase_of):
    paths, optimiser, asked = 0.01 * channels(5), ResponseFit(np.zeros(5), 1.0, parameters=[parameter]), set()

    def measure(settings):
        return 1j + np.exp(1j * phase_of(settings)) @ paths

    for _ in range(40):
        asked |= set(optimiser.ask().round(9).flat)
        optimiser.tell(measure(optimiser.ask())[:, None, None])
    best = 1 + abs(paths).sum()
    if parameter.levels:
        states = np.linspace(parameter.lower, parameter.upper, parameter.levels, endpoint=not parameter.periodic)
        assert asked <= set(states.round(9))
        best = abs(measure(np.array(list(itertools.product(states, repeat=5))))).max()
    assert abs(measure(optimiser.result())) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("surface", "steps", "least"),
    [
        ("unit", 512, 0.405),
        ({"name": "discrete", "bits": 1}, 1000, 0.245),
        ({"name": "discrete", "bits": 2}, 1000, 0.36),
    ],
)
@pytest.mark.slow
def test_it_needs_only_hundreds_of_steps(surface, steps, least):
    result = small(
        method="response_fit", surface=surface, steps=steps, simulations=1000, evaluation_draws=20, log_every=steps
    )
    assert result.gain.mean > least


@pytest.mark.filterwarnings("ignore:response_fit's mean responses")
def test_it_learns_from_correlation_alone():
    links = {"ap_user": {"blocked": True}, "irs_user": {"correlation": 0.9}, "ap_irs": {"correlation": 0.9}}
    scenario = Scenario.load("one_irs", rician_db=-300, noise_dbm=-100, **links)
    ours, adaptive = (small(scenario, method=name, steps=1000).gain for name in ("response_fit", "zosga_adaptive"))
    assert ours.mean > 0.95 * adaptive.mean > 3


def test_shards_chunks_and_a_resume_change_no_bit(tmp_path):
    method = {"name": "response_fit", "tune": ["irs2"]}
    settings = {"method": method, "surface": "discrete", "estimation_error_db": -20, "device": "cpu"}
    whole = small("two_irs", **settings, steps=50)
    small("two_irs", **settings, steps=7, shards=2, shard=1, chunk=4, folder=tmp_path)
    assert torch.equal(simulate(resume=tmp_path, steps=50, progress=False).theta, whole.theta[9:])
    assert set(whole.theta.flatten().tolist()) == {0, np.float32(-math.pi)}
    assert torch.equal(whole.theta[:, :40], small("two_irs", method="random", surface="discrete").theta[:, :40])


def test_an_element_whose_theta_is_no_phase_is_refused():
    with pytest.raises(ValueError, match="must know the phase"):
        small(method="response_fit", surface="varactor")


ADAPTIVE = "response_fit"
PLAIN = {"name": "response_fit", "adaptive": False}


def test_the_adaptive_fit_needs_half_the_steps():
    sizes = {"simulations": 512, "evaluation_draws": 30, "log_every": 1000}
    gains = [
        small(method=method, steps=steps, **sizes).gain.values for method, steps in ((ADAPTIVE, 128), (PLAIN, 256))
    ]
    assert float((gains[0] - gains[1]).mean()) == pytest.approx(0, abs=0.005)


@pytest.mark.filterwarnings("error")
def test_with_wandering_users_the_plain_fit_warns_and_the_adaptive_one_passes_zosga():
    run = functools.partial(
        small, Scenario.load(Wandering, elements=64, power_dbm=32, noise_dbm=-90), steps=128, simulations=8
    )
    with pytest.warns(UserWarning, match="leave adaptive at its default"):
        plain = run(method=PLAIN)
    assert run(method=ADAPTIVE).gain.mean > run(method="zosga").gain.mean > 2 * plain.gain.mean
    small(method=PLAIN, steps=128)  # and it has no doubt where it works


def test_ask_and_tell_warn_once_and_the_adaptive_state_can_be_stored():
    channel = Scenario.load(Wandering, elements=8).channel(4)
    plain, adaptive, restored = (
        ResponseFit(torch.zeros(4, 8), 1.0, 1e-12, adaptive=flag) for flag in (False, True, True)
    )

    def learn(optimiser, steps):
        for step in steps:
            optimiser.tell(channel.draw(step).effective(torch.exp(1j * optimiser.ask())))
        return optimiser.result()

    with pytest.warns(UserWarning, match="leave adaptive at its default") as caught:
        learn(plain, range(130))
    assert len(caught) == 1
    learn(adaptive, range(12))
    restored.load_state_dict(adaptive.state_dict())
    assert torch.equal(learn(restored, range(12, 15)), learn(adaptive, range(12, 15)))


def test_strong_estimation_errors_are_not_taken_for_moving_users():
    run = functools.partial(small, estimation_error_db=-5, steps=70, simulations=64, evaluation_draws=20)
    assert run(method=ADAPTIVE).gain.mean > run(method=PLAIN).gain.mean


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_high_snr_raises_no_doubt_and_channels_of_another_size_change_nothing():
    scenario = Scenario.load("one_irs", power_dbm=40)
    optimiser, channel = (
        ResponseFit(torch.zeros(8, 40), scenario.power, 1e-11, objective="max_min"),
        scenario.channel(8),
    )
    for step in range(256):
        optimiser.tell(h := channel.draw(step).effective(torch.exp(1j * optimiser.ask())))
    before = optimiser.state_dict()
    optimiser.ask()
    with pytest.raises(ValueError, match="another size"):
        optimiser.tell(h[..., :5])
    torch.testing.assert_close(optimiser.state_dict(), before)


def test_the_power_iteration_ends_at_the_nearest_matrix_of_rank_one():
    responses, d, y = (torch.tensor(channels(2, *shape, 4, seed=i)) for i, shape in enumerate([(8, 3), (3,), (3,)]))
    directions = torch.ones(2, 7, 4, dtype=d.dtype)
    for _ in range(200):
        fitted = fit_rank_one(responses, directions, torch.ones(1, 8).double(), torch.zeros(1).double(), y, d)
        directions = fitted.directions
    left, values, right = torch.linalg.svd(responses[:, :7])
    nearest = values[..., :1, None] * left[..., :1] @ right[..., :1, :]
    torch.testing.assert_close(fitted.gradients[..., 1], (nearest.conj() * d[:, None]).sum((2, 3)))
    torch.testing.assert_close(fitted.energies, torch.stack([values.square().sum(-1), values[..., 0] ** 2], -1))


def test_it_steps_back_from_rank_one_where_the_responses_have_more(tmp_path):
    np.savez(tmp_path / "a.npz", H_c=channels(4, 12, 4) + 0.1 * channels(50, 4, 12, 4, seed=1))
    scenario = Scenario.load("recorded", file=tmp_path / "a.npz", cascaded={"axes": "bknm"}, noise_dbm=15)
    plain, adaptive = (
        small(scenario, method=method, steps=300, simulations=64).gain for method in ("response_fit", ADAPTIVE)
    )
    assert adaptive.mean == pytest.approx(plain.mean, abs=np.hypot(plain.ci95, adaptive.ci95))

"""A class gives the same numbers with `traceable` as without, whether a recording can follow it or not."""

import contextlib

import numpy as np
import pytest
import torch
from conftest import small
from reference import channels

import zosga_torch
from zosga_torch import ChannelModel, ElementModel, Links, Method, Objective, optimize_surface, simulate
from zosga_torch.replay import symbols
from zosga_torch.replay.differentiation import value_and_gradient
from zosga_torch.replay.program import Outputs, Program

LINKS = channels(6, 3, 4), channels(6, 3, 8, seed=1) / 2, channels(6, 8, 4, seed=2) / 2
PRECODERS = [zosga_torch.matched_filter, zosga_torch.zero_forcing, zosga_torch.regularized_zero_forcing]


def assert_alike(run, kind, cause=None, tolerance=1e-6):
    expected = run(kind)
    with pytest.warns(RuntimeWarning, match=f"step by step.*{cause}") if cause else contextlib.nullcontext():
        found = run(type(kind.__name__, (kind,), {"traceable": True}))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def learned(**options):
    return small(**{"precision": "double", "simulations": 6} | options).theta


class Practical(ElementModel):
    def coefficients(self, theta):
        return torch.polar(0.2 + 0.8 * ((theta - 1.35).sin() / 2 + 0.5) ** 1.6, theta)


def test_the_usual_lossy_element_stays_finite_where_its_amplitude_is_least():
    def gain(kind):
        return simulate(
            "one_irs", surface=kind, simulations=64, steps=200, evaluation_draws=20, progress=False
        ).gain.mean

    assert_alike(gain, Practical, tolerance=5e-3)


@pytest.mark.parametrize(
    ("late", "cause"),
    [
        (lambda g, step: g.mean(0) if step > 10 else g, "over the simulations"),
        (lambda g, step: g + 1e-4 * step * g.mean(0, keepdim=True), "over the simulations"),
        (lambda g, step: g.roll(1, 0) if step > 10 else g, "differs from Python's"),
        (lambda g, step: g[:1] if step == 17 else g, "differs from Python's"),
        (lambda g, step: -g if step in {4, 20} else g, "the step in a set"),
        (lambda g, step: g * {"9": 3}.get(f"{step}", 1), "the step as text"),
        (lambda g, step: g * (torch.arange(40) * step * 104729**2 % 3), "a tensor of integers"),
        (lambda g, step: -g if step % 7 > 4 else g / (1 + step), None),
    ],
)
@pytest.mark.sampled(3)
def test_every_branch_of_a_method_is_pythons(late, cause):
    class Late(Method):
        def update(self, channels, d):
            self.theta = self.project(self.theta + late(self.exact_gradient(d), self.steps))

    assert_alike(lambda kind: learned(method=kind, steps=25), Late, cause)


def test_a_late_branch_of_the_scored_draws_is_pythons():
    class Shared(ChannelModel):
        def links(self, fixed, fresh):
            direct = 1e-4 * fresh.gaussian(2, 3)
            direct = direct.flip(0) if fresh.step > 1003 else direct
            return Links(direct, 1e-3 * fixed.gaussian(2, 5), 1e-3 * fixed.gaussian(5, 3))

    def rates(kind):
        return simulate(
            kind, method="random", simulations=4, steps=1000, evaluation_draws=9, progress=False
        ).sum_rate.values

    assert_alike(rates, Shared, "differs from Python's", tolerance=1e-4)


@pytest.mark.parametrize(("precision", "dtype"), [("single", torch.float64), ("double", torch.float32)])
def test_a_state_of_another_precision_goes_step_by_step(precision, dtype):
    class Momentum(Method):
        state = ("velocity",)

        def __init__(self, theta, power, noise, **common):
            super().__init__(theta, power, noise, **common)
            self.velocity = torch.zeros(self.theta.shape, dtype=dtype)

        def update(self, channels, d):
            self.velocity = 0.9 * self.velocity + self.exact_gradient(d)
            self.theta = self.project(self.theta + 0.1 * self.velocity.to(self.theta.dtype))

    assert_alike(lambda kind: learned(method=kind, precision=precision), Momentum, f"velocity in {dtype}", 1e-4)


def searched(**options):
    return optimize_surface(LINKS, 3.0, progress=False, **options).sum_rate


def test_optimize_surface_holds_a_recording_to_python(monkeypatch):
    monkeypatch.setitem(symbols.RULES, "sin", symbols.RULES["cos"])
    assert_alike(lambda kind: searched(surface=kind), Practical, "differs from Python's")


def test_saturated_functions_keep_their_slope_in_a_search():
    class Soft(Objective):
        def rates(self, h, power, noise, weights):
            rates = self.score(h, zosga_torch.matched_filter(h, power, noise), noise)
            return rates + torch.sigmoid(900 * (rates - 9)) + torch.tanh(20 * rates)

    assert_alike(lambda kind: searched(objective=kind), Soft, tolerance=1e-3)


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.sampled(2)
def test_our_linear_precoders_are_replayed_in_an_objective(precoder):
    class Linear(Objective):
        def precode(self, h, power, noise, weights):
            return precoder(h, power, noise, equal_power=True)

    assert_alike(lambda kind: learned(objective=kind), Linear)


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize("shape", [(3, 5), (4, 4), (6, 3)])
def test_they_and_their_gradients_are_pythons_also_for_twins_and_silent_users(precoder, shape):
    h = torch.tensor(channels(9, *shape))
    h[0, 1], h[1, 0], h[2] = h[0, 0], 0, 0

    def both(given, _=None):
        noise = torch.linspace(0.5, 2, shape[0], dtype=torch.float64)
        w, gradient = value_and_gradient(lambda x: precoder(x, 30.0, noise), given["h"], h.new_ones(()))
        return Outputs(torch.view_as_real(w.resolve_conj()), {"h": gradient})

    found, expected = Program(both, {"h": h}, 0).run({"h": h}, 9, 0, 0, 1), both({"h": h})
    torch.testing.assert_close(found.each_step[0], expected.each_step)
    torch.testing.assert_close(found.state["h"][3:], expected.state["h"][3:])

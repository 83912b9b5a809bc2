"""A slip in a user's class must not give a wrong number."""

import itertools
import warnings

import pytest
import torch
from conftest import hasty, small
from extensions import Lossy, Shadowed, SignAscent

from zosga_torch import ChannelModel, Links, Method, Objective, Scenario, matched_filter, simulate
from zosga_torch.replay.side_effects import without_side_effects


class Unprojected(Method):
    def settings(self):
        return torch.stack([self.theta + 3, self.theta + 5 * self.normal()[0]])

    def update(self, channels, d):
        self.theta = self.theta + 1


class Projected(Unprojected):
    def settings(self):
        return self.project(super().settings())

    def result(self):
        return self.project(self.theta)


@pytest.mark.parametrize("surface", ["adjustable", "discrete", "star"])
def test_the_run_keeps_every_probe_and_result_feasible(surface):
    ours, expected = (small(method=kind, surface=surface, steps=4) for kind in (Unprojected, Projected))
    assert ours.coefficients.abs().max() <= 1 + 1e-6
    torch.testing.assert_close(ours.curve, expected.curve)
    torch.testing.assert_close(ours.user_rates, expected.user_rates)


class Momentum(Method):
    def __init__(self, *arguments, **common):
        super().__init__(*arguments, **common)
        self.m = torch.zeros_like(self.theta)

    def update(self, channels, d):
        self.m = 0.9 * self.m + self.exact_gradient(d)
        self.theta = self.project(self.theta + self.m)


class ListsOnlyItsMomentum(Momentum):
    state = ("m",)


class WrapsAdam(Method):
    def __init__(self, *arguments, **common):
        super().__init__(*arguments, **common)
        self.leaf = self.theta.clone()
        self.adam = torch.optim.Adam([self.leaf], lr=0.1, maximize=True)

    def update(self, channels, d):
        self.leaf.grad = self.exact_gradient(d)
        self.adam.step()
        self.theta = self.project(self.leaf.clone())


@pytest.mark.parametrize("kind", [Momentum, WrapsAdam])
def test_a_method_with_a_hidden_state_runs_but_does_not_resume(kind, tmp_path):
    result = small(method=kind, folder=tmp_path, steps=20)
    assert result.gain.mean > 0.05
    before = (tmp_path / "results.npz").read_bytes()
    with pytest.raises(ValueError, match=r"cannot be resumed.*list it in state"):
        simulate(resume=tmp_path, method=kind, steps=21, progress=False)
    assert (tmp_path / "results.npz").read_bytes() == before


def test_a_hidden_state_outlives_the_turns_of_the_chunks():
    torch.testing.assert_close(*[small(method=WrapsAdam, steps=12, chunk=chunk).theta for chunk in (7, None)])


def test_theta_is_always_part_of_the_state(tmp_path):
    small(method=ListsOnlyItsMomentum, folder=tmp_path, steps=5)
    resumed = simulate(resume=tmp_path, method=ListsOnlyItsMomentum, steps=9, progress=False)
    assert torch.equal(resumed.theta, small(method=ListsOnlyItsMomentum, steps=9).theta)


CALLS = []


class Drifting(SignAscent):
    def update(self, channels, d):
        self.step_size *= 0.8
        super().update(channels, d)


class Counting(SignAscent):
    count = 0

    def update(self, channels, d):
        self.count += 1
        self.theta = self.theta + 0.01 * self.count


class Appending(SignAscent):
    def update(self, channels, d):
        CALLS.append(1)
        super().update(channels, d)


class HiddenMomentum(Momentum):
    traceable = True


class Branching(SignAscent):
    def update(self, channels, d):
        if self.steps >= 5:
            self.theta = self.theta.sinh().asinh()
        super().update(channels, d)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Drifting, "depend on more than what it lists in state"),
        (Counting, "a step changes self.count"),
        (Appending, "a step changes CALLS"),
        (HiddenMomentum, "self.m"),
        (Branching, r"cannot follow torch.Tensor.sinh, at .*test_slips.py:\d+: self.theta = self.theta.sinh\(\)"),
    ],
)
def test_a_method_that_cannot_be_replayed_runs_step_by_step_after_a_warning(kind, message):
    with pytest.warns(RuntimeWarning, match=f"step by step.*{message}"):
        result = hasty(method=kind, steps=9, precision="double")
    torch.testing.assert_close(result.theta, hasty(method=kind, steps=9, precision="double", backend="torch").theta)


class Ageing(Shadowed):
    def __init__(self):
        super().__init__()
        self.calls = itertools.count()

    def links(self, fixed, fresh):
        self.shadowing_db = 4 + 1e-9 * next(self.calls)
        return super().links(fixed, fresh)


class Outdated:
    """Warns as `itertools.count` does in Python 3.12."""

    __slots__ = ()

    def __reduce__(self):
        warnings.warn("Pickle support will be removed", DeprecationWarning, stacklevel=1)
        return Outdated, ()


def test_watching_a_users_attributes_adds_no_warning():
    element = Lossy()
    element.outdated = Outdated()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with without_side_effects([(element, ())]):
            pass
    assert not caught


class Noisy(Lossy):
    def coefficients(self, theta):
        return super().coefficients(theta) * (1 - 1e-9 * torch.rand(()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"scenario": Ageing}, "changes self."), ({"surface": Noisy}, "changes torch's global random numbers")],
)
def test_other_traceable_classes_are_held_to_their_promise_too(settings, message):
    with pytest.warns(RuntimeWarning, match=f"step by step.*{message}"):
        small(**settings, steps=2)


def test_a_theta_that_never_moves_is_named():
    with pytest.warns(UserWarning, match="SignAscent's θ has not moved in 30 steps; on a discrete surface"):
        small(method=SignAscent, surface="discrete")

    class Baseline(Method):
        learning_steps = 0

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert small(method=Baseline).gain.mean == 0


def test_a_precoder_past_its_budget_is_refused():
    class Loud(Objective):
        def precode(self, h, power, noise, weights):
            return h.mH / h.norm(dim=-1)[..., None, :] * power.sqrt()

    with pytest.raises(ValueError, match="sends 4 times a budget"):
        small(objective=Loud)


class Misspelt(Objective):
    def precoder(self, h, power, noise, weights):
        return h.mH


class NotANumber(Objective):
    def rates(self, h, power, noise, weights):
        return (h.abs().sum(-1) - 1).sqrt()


class OneRateForAll(Objective):
    def rates(self, h, power, noise, weights):
        return h.abs().sum((-2, -1))


class Transposed(Objective):
    def precode(self, h, power, noise, weights):
        return h


class IgnoresStreams(Objective):
    def precode(self, h, power, noise, weights, streams=None):
        return matched_filter(h, power)


class IgnoresServing(Objective):
    def precode(self, h, power, noise, weights, serving=None):
        return matched_filter(h, power.min())


class Unstacked(Method):
    def settings(self):
        return self.theta


class FirstSettingOnly(Lossy):
    def effective(self, links, c):
        return links.effective(c)[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": Misspelt}, "Misspelt.precoder is never used; if it is meant as precode"),
        ({"objective": NotANumber}, r"NotANumber.rates\(\) or its derivative is NaN"),
        ({"objective": OneRateForAll}, r"OneRateForAll.rates\(\) must return real \[5, 4\]"),
        ({"objective": Transposed}, r"Transposed.precode\(\) must return W \[5, 6, 4\]"),
        ({"objective": IgnoresStreams, "scenario": {"user_antennas": 2, "streams": 1}}, "more than streams=1"),
        ({"objective": IgnoresServing, "scenario": {"name": "two_aps", "serving": "nearest"}}, "where serving is 0"),
        ({"method": Unstacked}, r"Unstacked.settings\(\) must return real settings \[P, B, S\]"),
        ({"surface": FirstSettingOnly}, r"FirstSettingOnly.effective\(links, c\) must return a complex H"),
    ],
)
def test_a_wrong_result_of_a_users_class_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**settings, simulations=2, steps=2, progress=False)


class Late(SignAscent):
    traceable = False

    def update(self, channels, d):
        super().update(channels, d)
        if self.steps == 150:
            self.step_size *= 0.1


def test_a_state_that_changes_late_is_found_too(tmp_path):
    small(method=Late, folder=tmp_path, steps=152, simulations=2)
    with pytest.raises(ValueError, match="cannot be resumed"):
        simulate(resume=tmp_path, method=Late, steps=154, progress=False)


class NormedOverAll(Method):
    def update(self, channels, d):
        gradient = self.exact_gradient(d)
        self.theta = self.project(self.theta + gradient / gradient.norm())


class OwnNumbers(Method):
    def update(self, channels, d):
        self.theta = self.project(self.theta + 0.1 * torch.randn_like(self.theta))


@pytest.mark.parametrize("kind", [NormedOverAll, OwnNumbers])
def test_a_method_that_depends_on_its_batch_is_named(kind):
    with pytest.warns(UserWarning, match="depends on the rest of its batch"):
        small(method=kind, steps=4)


class Autoregressive(ChannelModel):
    direct = None

    def links(self, fixed, fresh):
        new = fresh.gaussian(2, 3)
        starts = fresh.step == 0 or self.direct is None or self.direct.shape != new.shape
        self.direct = new if starts else 0.95 * self.direct + 0.3 * new
        return Links(1e-5 * self.direct, 1e-3 * fixed.gaussian(2, 4), 1e-3 * fixed.gaussian(4, 3))


def test_a_channel_with_a_memory_is_refused():
    with pytest.raises(ValueError, match="keep no state between calls"):
        Scenario.load(Autoregressive)


def test_tts_ssco_does_not_draw_from_the_future():
    seen = set()

    class Watched(Shadowed):
        traceable = False

        def links(self, fixed, fresh):
            seen.add(fresh.step)
            return super().links(fixed, fresh)

    small(Watched, method="tts_ssco", steps=5, evaluation_draws=2)
    assert max(seen) == 6

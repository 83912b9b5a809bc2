"""What a user's own class can do on the public interfaces, and that it gives the same numbers when it is replayed."""

import functools

import numpy as np
import pytest
import torch
from conftest import hasty, small
from extensions import Jakes, Leaky, Lossy, MatchedFilter, Shadowed, SignAscent, Spsa, ZeroForcing
from reference import channels, rates
from scipy.special import j0

from zosga_torch import (
    AdaptiveZoSGA,
    ChannelModel,
    ElementModel,
    Links,
    Method,
    ResponseFit,
    Scenario,
    ZoSGA,
    simulate,
    wmmse,
)
from zosga_torch.simulation.parts import Parts
from zosga_torch.simulation.stepping import TRIED_STEPS

TWO_USERS = {"name": "one_irs", "irs_shape": [2, 2], "antennas": 4, "user_drop": {"count": 2}, "rician_db": 20}
TWO_USERS |= {"irs_user": {"correlation": 0}, "ap_user": {"exponent": 4, "rician_db": 20}}
TWO_USERS |= {"weights": [1, 2.5], "noise_dbm": [-80, -83]}
MIMO = TWO_USERS | {"user_antennas": 2}
WIDE = TWO_USERS | {"subcarriers": 2, "delay_spread_ns": 30}


@pytest.fixture
def steps_in_python(monkeypatch):
    """The number of simulations of each step that Python takes."""
    counts, step = [], Parts.step
    monkeypatch.setattr(Parts, "step", lambda parts, *rest: counts.append(parts.streams.count) or step(parts, *rest))
    return counts


@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": Shadowed},
        {"scenario": Jakes},
        {"surface": Lossy},
        {"surface": Lossy, "method": "first_order"},
        {"surface": Leaky, "method": "first_order"},
        {"method": SignAscent},
        {"method": Spsa, "objective": "proportional_fair"},
        {"objective": MatchedFilter, "estimation_error_db": -10},
    ],
    ids=str,
)
@pytest.mark.sampled(7)
def test_a_traceable_class_is_replayed_on_the_same_numbers(settings, steps_in_python):
    runner = small if "objective" in settings and "method" not in settings else hasty  # a filter has no iterations
    run = functools.partial(runner, **{"scenario": TWO_USERS} | settings, steps=2 * TRIED_STEPS, precision="double")
    replayed = run(backend="fused")
    assert 19 not in steps_in_python
    stepped = run(backend="torch")
    assert 19 in steps_in_python
    for name in ("curve", "theta", "user_rates"):
        torch.testing.assert_close(getattr(replayed, name), getattr(stepped, name), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "name"), [(ZoSGA, "zosga"), (AdaptiveZoSGA, "zosga_adaptive"), (ResponseFit, "response_fit")]
)
def test_a_class_of_ours_is_the_method_of_that_name(kind, name, steps_in_python):
    assert torch.equal(small(method=kind).theta, small(method=name).theta)
    assert 19 not in steps_in_python


NOISY = {"objective": ZeroForcing, "estimation_error_db": -20}


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        (MIMO, {"method": Spsa}),
        (WIDE, {"method": Spsa}),
        (TWO_USERS, {"method": Spsa, "objective": "max_min"}),
        ({"name": Jakes, "rows": 4, "user_antennas": 2}, {}),
        ({"name": Jakes, "bands": 2}, {}),
        ({"name": Jakes}, {"objective": "proportional_fair"}),
        (MIMO, NOISY),
        (WIDE, NOISY),
    ],
    ids=["spsa-mimo", "spsa-wide", "spsa-fair", "jakes-mimo", "jakes-wide", "jakes-fair", "zf-mimo", "zf-wide"],
)
@pytest.mark.sampled(15)
def test_an_extension_gains_and_gives_the_same_in_shards_and_after_a_resume(scenario, settings, tmp_path, monkeypatch):
    monkeypatch.setattr("zosga_torch.simulation.evaluation.SETTLING_DRAWS", 40)
    monkeypatch.setattr("zosga_torch.simulation.trials.STEPS_AFTER_RESUMING", 3)
    scenario = Scenario.load(scenario)
    settings = {"method": "zosga_adaptive", "precision": "double", "simulations": 8} | settings
    whole = small(scenario, steps=40, **settings)
    assert whole.gain.mean > 0
    small(scenario, steps=25, shards=2, shard=1, folder=tmp_path, **settings)
    resumed = simulate(scenario, resume=tmp_path, steps=40, progress=False, **settings)
    torch.testing.assert_close(resumed.theta, whole.theta[4:])
    torch.testing.assert_close(resumed.user_rates, whole.user_rates[4:])


def test_values_are_the_objectives_at_each_channel():
    h = channels(3, 5, 2, 4)
    levels = {"power": 7.0, "noise": np.array([0.5, 2]), "weights": np.array([1, 3])}
    theta = np.zeros((5, 1))
    np.testing.assert_allclose(Method(theta, **levels).values(h), wmmse(h, **levels).sum_rate)
    beams = h.conj().swapaxes(-1, -2) * np.sqrt(7 / (abs(h) ** 2).sum((-2, -1), keepdims=True))
    expected = [rates(*pair, levels["noise"]) @ levels["weights"] for pair in zip(h[1], beams[1], strict=True)]
    np.testing.assert_allclose(Method(theta, **levels, objective=MatchedFilter).values(h)[1], expected)


def test_jakes_fading_has_the_bessel_function_for_its_autocorrelation():
    channel = Scenario.load(Jakes, doppler=0.02).channel(2000, precision="double")
    first = channel.draw(5).direct
    for lag in (3, 12, 30):
        correlation = (first.conj() * channel.draw(5 + lag).direct).mean() / first.abs().square().mean()
        assert complex(correlation) == pytest.approx(j0(2 * np.pi * 0.02 * lag), abs=0.03)


class Clock(ChannelModel):
    """Its one rate is log2(1 + step)."""

    traceable = True

    def links(self, fixed, fresh):
        ones = 1 + 0 * fixed.gaussian(1, 1)
        return Links(ones * fresh.step**0.5, 0 * ones, 0 * ones)


def test_scoring_goes_on_counting_after_the_last_step(backend):
    result = small(Scenario.load(Clock, power_dbm=30, noise_dbm=30), steps=5, evaluation_draws=3, backend=backend)
    assert result.curve.tolist() == pytest.approx(np.log2([1, 2, 3, 4, 5]), abs=1e-5)
    assert result.sum_rate.mean == pytest.approx(np.log2([6, 7, 8]).mean())


def test_a_precoder_from_estimates_is_scored_on_the_true_channel():
    """Zero forcing that believed its estimates would show no interference, and a rate that grows with the power."""

    def rate(power_dbm, error_db):
        scenario = Scenario.load(TWO_USERS, power_dbm=power_dbm, weights=1)
        return small(scenario, objective=ZeroForcing, estimation_error_db=error_db, steps=1).sum_rate.mean

    assert rate(80, None) - rate(70, None) == pytest.approx(2 * np.log2(10), abs=0.01)
    assert rate(80, -10) == pytest.approx(rate(70, -10), abs=0.01)


@pytest.mark.parametrize("scenario", [TWO_USERS, WIDE], ids=["narrowband", "wideband"])
def test_the_exact_gradient_through_a_users_effective_is_autograds(scenario):
    seen = []

    class Watching(Method):
        def update(self, channels, d):
            seen.append((self.theta, self.exact_gradient(), d, self.power, self.noise, self.weights))

    scenario = Scenario.load(scenario)
    small(scenario, surface=Leaky, method=Watching, steps=1, precision="double", backend="torch")
    theta, gradient, d, power, noise, weights = seen[-1]
    leaf = theta.clone().requires_grad_()
    links = scenario.channel(19, precision="double").draw(0)
    c = torch.exp(1j * leaf)
    rows = links.irs_user
    for_bands = c[:, None] if rows.ndim == 4 else c
    passed_on = 0.3 * (rows.roll(-1, -1) * (for_bands * for_bands.roll(-1, -1))[..., None, :]) @ links.ap_irs
    h = links.effective(c) + passed_on
    (2 * (d.conj() * h.flatten(1, -2)).real.sum()).backward()
    torch.testing.assert_close(gradient, leaf.grad)
    assert float(power) == pytest.approx(scenario.power)
    assert (noise.tolist(), weights.tolist()) == (pytest.approx([1e-11, 10**-11.3]), [1, 2.5])


def test_a_testbed_has_no_exact_gradient():
    with pytest.raises(ValueError, match="only simulate"):
        Method(np.zeros(3), 1.0).exact_gradient()


@pytest.mark.parametrize(
    ("group", "base", "name"),
    [
        ("scenario", Shadowed, "precompute"),
        ("surface", Lossy, "effective"),
        ("surface", Lossy, "gradient"),
        ("objective", MatchedFilter, "solve"),
        ("method", ZoSGA, "diagnosis"),
    ],
)
@pytest.mark.parametrize("attribute", ["mine", lambda self, a, b, c, d: 0], ids=["text", "function"])
def test_a_hooks_name_that_serves_another_purpose_is_refused(group, base, name, attribute):
    with pytest.raises(ValueError, match=f"Old.{name} takes the place of .*another name"):
        small(**{group: type("Old", (base,), {name: attribute})}, steps=1)


def test_hooks_count_without_traceable_and_under_any_argument_names():
    class Halved(ElementModel):
        def coefficients(self, theta):
            return torch.exp(1j * theta)

        def effective(self, channel, reflection):
            return channel.effective(reflection) / 2

    class Weakest(MatchedFilter.__base__):
        scheduler_state = ("mean_rates",)
        precode = MatchedFilter.precode

        def utility(self, downlink, mean_rates):
            return mean_rates.amin(-1)

    quiet = small({"power_dbm": 5 - 20 * np.log10(2)}, method="random", steps=1, precision="double")
    halved = small(surface=Halved, method="random", steps=1, precision="double")
    torch.testing.assert_close(halved.user_rates, quiet.user_rates)
    result = small(objective=Weakest, method="random", steps=1, simulations=2)
    torch.testing.assert_close(result.utility.values, result.user_rates.amin(-1))
    Weakest.scheduler_state = ()
    with pytest.raises(ValueError, match=r"Weakest.utility\(\) belongs to a scheduler"):
        small(objective=Weakest)

"""Ask/tell in other people's programs."""

import copy
import pickle

import numpy as np
import pytest
import torch
from conftest import hasty, small
from reference import channels

from zosga_torch import AdaptiveZoSGA, ElementModel, ResponseFit, ZoSGA, wmmse

OPTIMISERS = [ZoSGA, AdaptiveZoSGA, ResponseFit]


def learn(optimiser, steps=4, first=0):
    for step in range(first, first + steps):
        optimiser.ask()
        solution = optimiser.tell(torch.tensor(1e-6 * channels(3, 4, 6, seed=step)))
    return optimiser.result(), solution


def new(make, **options):
    return make(torch.zeros(5), 1.0, 1e-12, **options)


@pytest.mark.parametrize("make", OPTIMISERS)
def test_a_copy_goes_on_by_itself(make):
    learn(optimiser := new(make))
    copies = [copy.deepcopy(optimiser), pickle.loads(pickle.dumps(optimiser))]
    expected = learn(optimiser, first=4)[0]
    assert [torch.equal(learn(each, first=4)[0], expected) for each in copies] == [True, True]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_nothing(dtype):
    def results():
        return learn(new(ResponseFit))[0], small(method="response_fit", backend="torch", steps=3).theta

    expected = results()
    with torch.autocast("cpu", dtype), torch.inference_mode():
        assert all(map(torch.equal, results(), expected))


def test_levels_may_be_assigned_and_other_options_may_not():
    optimiser, h, weights = new(ZoSGA), 1e-6 * channels(3, 4, 6), np.ones(4, np.float32)
    optimiser.power, optimiser.noise, optimiser.weights = 3.0, 2e-12, weights
    for _ in range(2):
        expected = wmmse(h[0], 3.0, 2e-12, weights=weights).sum_rate
        assert learn(optimiser, 1)[1].sum_rate.item() == pytest.approx(expected, rel=1e-4)
        weights[0] = 5
    for name in ("smoothing", "step_size", "seed", "wmmse"):
        with pytest.raises(AttributeError, match=f"{name} cannot change"):
            setattr(optimiser, name, 1)


@pytest.mark.parametrize("make", OPTIMISERS)
def test_a_subclass_may_use_any_name(make):
    class Mine(make):
        def update(self, channels, d):
            for name in ("_counter", "_theta", "_u", "_streams", "_options", "_memory", "_check", "weights", "decay"):
                setattr(self, name, "mine")
            super().update(channels, d)

    assert torch.equal(learn(new(Mine))[0], learn(new(make))[0])
    plain = type("Plain", (make,), {})  # in a run, our own class rounds otherwise, as its probes share a product
    assert torch.equal(*[hasty(method=kind, steps=3, backend="torch").theta for kind in (Mine, plain)])


def test_a_subclasss_projection_serves_the_rule():
    class Narrow(ZoSGA):
        def project(self, theta):
            return theta.clamp(-1e-3, 1e-3)

    assert learn(optimiser := new(Narrow))[0].abs().max() == optimiser.ask().abs().max() == 1e-3


def test_readings_in_dbm_are_not_taken_for_channels():
    optimiser = new(ZoSGA)
    optimiser.ask()
    with pytest.raises(ValueError, match="like readings in dBm"):
        optimiser.tell(np.array([-61.0, -60.5, -62.0])[:, None, None])
    with pytest.warns(UserWarning, match="like readings in dBm"):
        optimiser.tell(np.array([-6.0, -6.5, -6.2])[:, None, None])


def test_a_step_to_nan_is_undone_and_a_nan_theta_is_named():
    optimiser = new(ZoSGA)
    before, h = optimiser.ask()[0], torch.tensor(1e-6 * channels(3, 4, 6))
    with pytest.raises(ValueError, match="would make theta NaN or infinite, and was undone"):
        optimiser.tell(h * torch.tensor([1, 1e40, 1], dtype=torch.float64)[:, None, None])
    assert torch.equal(optimiser.theta, before)
    optimiser.theta = before * torch.nan
    with pytest.raises(ValueError, match="theta must be finite"):
        optimiser.ask()


@pytest.mark.parametrize(("name", "make"), [("response_fit", ResponseFit), ("zosga_adaptive", AdaptiveZoSGA)])
@pytest.mark.parametrize("option", [{"memory": 3}, {"align_phase": True}])
@pytest.mark.sampled(2)
def test_what_works_through_the_class_works_by_name(name, make, option):
    named, built, plain = (
        small(method=m, steps=6, precision="double").theta
        for m in ({"name": name} | option, {"name": make} | option, name)
    )
    torch.testing.assert_close(named, built)
    assert not torch.allclose(named, plain)


def element(phase_of, size_of=torch.ones_like):
    return type("Mine", (ElementModel,), {"coefficients": lambda self, x: torch.polar(size_of(x), phase_of(x))})


@pytest.mark.filterwarnings("error")
def test_response_fit_checks_that_theta_is_the_phase():
    for method in ("response_fit", ResponseFit):
        for phase_of in (torch.neg, lambda theta: 2 * theta):
            with pytest.raises(ValueError, match=r"response_fit takes θ for the phase.*use zosga_adaptive"):
                small(method=method, surface=element(phase_of))
    with pytest.warns(UserWarning, match="response_fit takes θ for the phase"):
        small(method="response_fit", surface=element(lambda theta: theta + 1.2 * theta.sin()), steps=1)
    for fine in (element(lambda theta: theta + torch.arange(40)), element(torch.clone, lambda x: 0.6 - 0.4 * x.cos())):
        assert small(method="response_fit", surface=fine, steps=100).gain.mean > 0.1


def test_the_context_cannot_be_overwritten():
    with pytest.raises(AttributeError, match="give your attribute another name"):
        new(ZoSGA).context = torch.zeros(3)

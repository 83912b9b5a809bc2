"""A channel of the user's own."""

import math

import numpy as np
import pytest
import torch
from conftest import SMALL, read_run, small

from zosga_torch import ChannelModel, Links, Scenario, load_run, simulate


class Keyhole(ChannelModel):
    """One user and one antenna, so the best rate is known."""

    def __init__(self, elements=8, fading=0.0):
        self.elements, self.fading = elements, fading

    def links(self, fixed, fresh):
        irs_user = torch.exp(2j * math.pi * fixed.uniform(1, self.elements)) + self.fading * fresh.gaussian(
            1, self.elements
        )
        return Links(torch.zeros(1, 1), irs_user, torch.ones(self.elements, 1))


LEVELS = {"power_dbm": 0, "noise_dbm": 0}


@pytest.mark.parametrize("method", ["zosga_adaptive", "first_order"])
def test_it_is_learned_up_to_its_optimum(method):
    options = {"step_size": 0.3} if method == "first_order" else {}
    result = small(Scenario.load(Keyhole, elements=4, **LEVELS), method={"name": method, **options}, steps=300)
    assert result.sum_rate.mean == pytest.approx(math.log2(1 + 4**2), abs=0.02)


def test_its_random_numbers_are_fixed_or_fresh_and_independent():
    class Noise(ChannelModel):
        def links(self, fixed, fresh):
            return fixed.gaussian(1, 1), fresh.gaussian(1, 1), fresh.normal(1, 1)

    channel = Scenario.load(Noise).channel(simulations=4000)
    first, second = (torch.cat(channel.draw(step), 1)[..., 0] for step in (0, 1))
    assert torch.equal(first[:, 0], second[:, 0])
    values = torch.cat([first, second[:, 1:]], 1)
    torch.testing.assert_close(values.mH @ values / 4000, torch.eye(5, dtype=values.dtype), atol=0.06, rtol=0)


@pytest.mark.slow
def test_the_command_shards_resumes_and_reports_it(command, tmp_path):
    custom = [
        "scenario=custom",
        "scenario._target_=test_custom.Keyhole",
        "+scenario.fading=0.5",
        "scenario.noise_dbm=5",
    ]
    assert command("zosga", "-m", *SMALL, *custom, "steps=10", "shards=2", "shard=0,1", "hydra.sweep.dir=s").code == 0
    assert command("zosga", "-m", "resume=s/0_shard_0,s/1_shard_1", "steps=30").code == 0
    whole = small(Scenario.load(Keyhole, fading=0.5, noise_dbm=5))
    assert torch.equal(load_run("s").theta, whole.theta)
    assert (
        f"Keyhole   zosga_adaptive  unit     19           30     {whole.initial_sum_rate.mean:.3f}"
        in command("zosga-report", "s").out
    )


def test_an_object_is_recognised_when_a_run_resumes(tmp_path):
    small(Keyhole(fading=torch.tensor([0.5])), steps=10, folder=tmp_path)
    with pytest.raises(ValueError, match="was an object in Python"):
        simulate(resume=tmp_path, steps=30)
    with pytest.raises(ValueError, match="cannot become"):
        simulate(Keyhole(fading=torch.tensor([0.6])), resume=tmp_path, steps=30)
    simulate(Keyhole(fading=torch.tensor([0.5])), resume=tmp_path, steps=30)
    np.testing.assert_array_equal(read_run(tmp_path).results["theta"], small(Keyhole(fading=0.5)).theta)


def test_named_surfaces_can_be_tuned_apart():
    model = Keyhole()
    model.surfaces = {"near": 3, "far": 5}
    result = small(model, method={"tune": ["far"]})
    assert (result.theta != small(model, method="random").theta).any(0).tolist() == [False] * 3 + [True] * 5


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (
            lambda fixed, fresh: Links(torch.randn(2, 3), fresh.gaussian(2, 4), fresh.gaussian(4, 3)),
            "two different direct",
        ),
        (
            lambda fixed, fresh: Links(fresh.gaussian(2, 3), fresh.gaussian(2, 4), fresh.gaussian(3, 4)),
            "ap_irs \\[B, N, M",
        ),
        (lambda fixed, fresh: Links(fresh.gaussian(2, 3) / 0, fresh.gaussian(2, 4), fresh.gaussian(4, 3)), "NaN"),
        (lambda fixed, fresh: fresh.gaussian(2, 3), "must return Links"),
    ],
)
def test_a_faulty_model_is_refused(links, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load(type("Faulty", (ChannelModel,), {"links": staticmethod(links)}))

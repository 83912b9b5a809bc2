"""A user's class is known by what it computes."""

import functools
import shutil
from pathlib import Path

import pytest
import torch
from conftest import small
from models import Lossy, Plain, SignAscent, ZeroForcing

from zosga_torch import Scenario, load_run, simulate

STORED = Path(__file__).parents[1] / "stored"


class Shaped(Lossy):
    def __init__(self, shape):
        self.shape = shape

    def coefficients(self, theta):
        return torch.polar(self.shape(theta), theta)


class Scaled(ZeroForcing):
    def __init__(self, factor):
        self._factor = factor

    def rates(self, h, *levels):
        return super().rates(self._factor * h, *levels)


class Scheduled(SignAscent):
    def __init__(self, theta, power, noise, *, schedule, **common):
        super().__init__(theta, power, noise, **common)
        self.schedule = schedule

    def update(self, channels, d):
        self._step = self.schedule(self.steps)
        super().update(channels, d)


PAIRS = {
    "scenario": lambda x: Plain(x),
    "surface": lambda x: {"name": Shaped, "shape": functools.partial(torch.full_like, fill_value=x)},
    "objective": lambda x: Scaled(x),
    "method": lambda x: {"name": Scheduled, "schedule": lambda step: x if step % 20 == 19 else 0.1},
}


@pytest.mark.parametrize("group", PAIRS)
@pytest.mark.sampled(2)
def test_another_model_neither_resumes_nor_merges(group, tmp_path):
    run = functools.partial(small, simulations=4, evaluation_draws=1, shards=2, steps=2)
    first = run(**{group: PAIRS[group](0.5)}, folder=tmp_path / "0")
    for steps in (2, 3):
        with pytest.raises(ValueError, match=f"the {group} computes other numbers"):
            simulate(resume=tmp_path / "0", steps=steps, **{group: PAIRS[group](0.51)})
    assert simulate(resume=tmp_path / "0", **{group: PAIRS[group](0.5)}).gain == first.gain
    run(**{group: PAIRS[group](0.51)}, shard=1, folder=tmp_path / "1")
    with pytest.raises(ValueError, match=f"whose {group} has the same settings and other numbers"):
        load_run(tmp_path)


@pytest.mark.filterwarnings("ignore:what Wandering learns")
def test_a_class_that_draws_its_own_numbers_still_resumes_and_is_not_disturbed(tmp_path):
    class Wandering(SignAscent):
        def update(self, channels, d):
            self.theta = self.project(self.theta + torch.randn_like(self.theta))

    with torch.random.fork_rng():
        thetas = [(torch.manual_seed(0), small(method=Wandering, steps=2, folder=f))[1].theta for f in (None, tmp_path)]
    assert torch.equal(*thetas)
    assert simulate(resume=tmp_path, steps=3, method=Wandering).curve.shape == (3,)


@pytest.mark.parametrize("more", [{}, {"steps": 20}])
def test_a_run_of_an_earlier_release_is_held_to_its_curve(more, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    from release_2_plugins import Hall

    folder = shutil.copytree(STORED / "release_2/instance", tmp_path / "run")
    with pytest.raises(ValueError, match="the scenario computes other numbers"):
        simulate(Scenario.load(Hall(1e-1)), resume=folder, **more)

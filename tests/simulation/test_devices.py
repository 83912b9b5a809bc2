"""torch's current GPU, its default device and its generators, none of which a run may mistake or disturb."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import SMALL, small
from reference import channels

from zosga_torch import (
    ChannelModel,
    Links,
    Method,
    PowerFit,
    ResponseFit,
    Scenario,
    compute,
    estimate_links,
    fit_power_log,
    optimize_surface,
    pilot_patterns,
    simulate,
)
from zosga_torch.cli import job
from zosga_torch.simulation import devices


@pytest.fixture
def gpus(monkeypatch):
    """Two stand-ins, each with a generator that counts its draws. The runs themselves compute on the CPU."""
    state = SimpleNamespace(current=0, draws=[0, 0])

    @contextlib.contextmanager
    def as_current(index):
        before, state.current = state.current, index
        yield
        state.current = before

    def set_generator(generator_state, index):
        state.draws[index] = int(generator_state)

    monkeypatch.setattr(torch.cuda, "device", as_current)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: list(map(torch.tensor, state.draws)))
    monkeypatch.setattr(torch.cuda.random, "set_rng_state", set_generator)
    monkeypatch.setattr(compute, "_fault_of", lambda device: None)
    monkeypatch.setattr(devices, "choose_device", lambda *_: torch.device("cpu"))
    return state


def test_a_users_classes_find_the_jobs_gpu_current(gpus, tmp_path):
    seen = set()

    class Rayleigh(ChannelModel):
        def links(self, fixed, fresh):
            seen.add(gpus.current)
            return Links(1e-5 * fresh.gaussian(2, 3), 1e-3 * fixed.gaussian(2, 4), 1e-3 * fixed.gaussian(4, 3))

    small(Rayleigh, device="cuda:1", folder=tmp_path)
    simulate(Rayleigh, device="cuda:1", resume=tmp_path, steps=40, progress=False)
    assert (seen, gpus.current) == ({1}, 0)


def test_a_job_of_a_sweep_has_its_own_gpu_current(gpus, command, monkeypatch):
    seen = []
    monkeypatch.setattr(job, "spread_over_gpus", lambda sweep: contextlib.nullcontext("cuda:1"))
    monkeypatch.setattr(devices, "choose_device", lambda *_: seen.append(gpus.current) or torch.device("cpu"))
    assert command("zosga", *SMALL).code == 0
    assert seen == [1]


def test_a_gpus_generator_is_not_recorded_and_trials_leave_it_alone(gpus):
    def draw():
        gpus.draws[1] += 1

    class Noisy(Method):
        traceable = True

        def update(self, channels, d):
            torch.cuda.randn()
            self.theta = self.project(self.theta + 0.1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "randn", draw, raising=False)
        with pytest.warns(RuntimeWarning, match="a step changes torch's global random numbers"):
            small(method=Noisy, steps=30)
    assert gpus.draws == [0, 30]


def _run(folder, **settings):
    small(**settings, steps=10, folder=folder)
    return simulate(resume=folder, steps=20, progress=False).sum_rate.values


def _power_fit(_):
    optimiser = PowerFit(np.zeros(4), levels=2)
    for _ in range(30):
        optimiser.tell(20 * np.log10(abs(1 + (-1.0) ** optimiser.ask() @ [0.1, -0.2, -0.1, 0.3])))
        optimiser.load_state_dict(optimiser.state_dict())
    return optimiser.predict(np.eye(4, dtype=int))


def _log_fit(_):
    settings = np.random.default_rng(0).integers(2, size=(80, 4))
    power_db = 20 * np.log10(abs(1 + (-1.0) ** settings @ [0.1j, -0.2, -0.1, 0.3]))
    return [
        fit_power_log(settings, power_db, shape=shape, progress=False).predict(settings) for shape in (None, (2, 2))
    ]


def _response_fit(_):
    optimiser = ResponseFit(np.zeros(4), 1.0)
    for step in range(5):
        optimiser.ask()
        optimiser.tell(channels(3, 4, 6, seed=step))
        optimiser.load_state_dict(optimiser.state_dict())
    return optimiser.result()


LINKS = channels(5, 4, 6), channels(5, 4, 8, seed=1), channels(8, 6, seed=2)
CALLS = {
    "run": _run,
    "fit": lambda folder: _run(folder, method="response_fit", estimation_error_db=-20),
    "class": lambda folder: _run(folder, method=ResponseFit, objective="max_min", start=0.5),
    "instantaneous": lambda folder: _run(folder, method="instantaneous", surface="discrete"),
    "recorded": lambda _: small(Scenario.from_links(*LINKS, power_dbm=30, noise_dbm=30)).sum_rate.values,
    "search": lambda _: optimize_surface(LINKS, 1.0, restarts=2).sum_rate,
    "pilots": lambda _: estimate_links(channels(9, 4, 6), pilot_patterns(8), 0.1, prior=LINKS).direct,
    "power_fit": _power_fit,
    "log_fit": _log_fit,
    "response_fit": _response_fit,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled(5)
def test_the_default_device_changes_nothing(name, tmp_path):
    """A tensor that follows the default has no values here, so it fails wherever it is used."""
    with torch.device("meta"):
        found = CALLS[name](tmp_path / "meta")
    np.testing.assert_array_equal(found, CALLS[name](tmp_path / "cpu"))

"""Ask/tell as on hardware: with no phase reference, and in a world that changes."""

import contextlib

import numpy as np
import pytest
from reference import channels

from zosga_torch import AdaptiveZoSGA, Parameter, ResponseFit, ZoSGA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SURFACES, ELEMENTS = 8, 7


def learn(optimiser, steps, world=0, direct=3.0, drift=0.0):
    """The mean sum rate over the last tenth of the steps."""
    shapes, rng = [(4, 6), (4, ELEMENTS), (ELEMENTS, 6)], np.random.default_rng(0)
    h_d, h_r, g = (channels(SURFACES, *shape, seed=3 * world + i) for i, shape in enumerate(shapes))
    rates = []
    for _ in range(steps):
        h = direct * h_d + 0.3 * (h_r * np.exp(1j * optimiser.ask())[..., None, :]) @ g
        rates.append(optimiser.tell(h * np.exp(1j * rng.uniform(-drift, drift, (3, SURFACES, 1, 1)))).sum_rate)
    return np.mean(rates[-1 - steps // 10 :])


def new(make, **options):
    return make(np.zeros((SURFACES, ELEMENTS)), 0.1, **options)


@pytest.mark.parametrize(
    ("make", "options"),
    [(ZoSGA, {}), (AdaptiveZoSGA, {}), (ResponseFit, {}), (ResponseFit, {"parameters": [Parameter(levels=2)]})],
)
@pytest.mark.sampled(2)
def test_aligning_restores_the_gain_and_its_lack_is_noticed(make, options):
    start = learn(new(make, **options), 1)
    gain = learn(new(make, **options), 150) - start
    assert learn(new(make, **options, align_phase=True), 150, drift=np.pi) - start > 0.9 * gain > 0.2
    with pytest.warns(RuntimeWarning, match="pass align_phase=True"):
        learn(new(make, **options), 40, drift=np.pi)


def test_response_fit_without_a_direct_path_never_stalls_in_silence():
    assert learn(new(ResponseFit), 40, direct=0) > learn(new(ResponseFit), 1, direct=0)
    with pytest.warns(RuntimeWarning, match="pass align_phase=True"):
        learn(new(ResponseFit), 80, direct=0, drift=np.pi)
    with pytest.warns(RuntimeWarning, match="strong direct path"):
        learn(new(ResponseFit, align_phase=True), 80, direct=0, drift=np.pi)


@pytest.mark.parametrize(("make", "age"), [(ResponseFit, 1000), (AdaptiveZoSGA, 20_000)])
@pytest.mark.sampled(2)
def test_memory_follows_a_change(make, age):
    def recovered(**options):
        optimiser = new(make, **options)
        learn(optimiser, 100)
        optimiser.load_state_dict(optimiser.state_dict() | {"steps": age})
        return learn(optimiser, 150, world=1)

    start, fresh = learn(new(make), 1, world=1), learn(new(make), 150, world=1)
    assert recovered() - start < 0.5 * (fresh - start)
    assert recovered(memory=30) - start > 0.9 * (fresh - start)


@pytest.mark.parametrize("make", [AdaptiveZoSGA, ResponseFit])
def test_power_alone_serves_one_user_with_one_antenna(make):
    paths, optimiser = 0.03 * channels(ELEMENTS), make(np.zeros(ELEMENTS), 1.0, align_phase=True)
    with pytest.warns(RuntimeWarning, match="PowerFit") if make is ResponseFit else contextlib.nullcontext():
        for _ in range(160):
            optimiser.tell(abs(1 + np.exp(1j * optimiser.ask()) @ paths)[:, None, None])
    assert abs(1 + np.exp(1j * optimiser.result()) @ paths) - 1 > 0.98 * abs(paths).sum()

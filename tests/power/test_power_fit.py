"""`PowerFit` on mock rigs."""

import io
import itertools
import warnings

import numpy as np
import pytest
import torch
from problems import gaussian
from rigs import Rig

from zosga_torch import Parameter, PowerFit, ResponseFit
from zosga_torch.power import kalman
from zosga_torch.power.best import best_for_one


def drive(optimiser, read, readings):
    for _ in range(readings):
        optimiser.tell(read(optimiser.ask()))
    return optimiser.result()


def new(rig, **options):
    return PowerFit(np.zeros(rig.gains.shape), levels=rig.levels, **options)


@pytest.mark.parametrize("levels", [2, 3, 4])
def test_the_angle_sweep_is_exact_also_with_ties_and_zeros(levels):
    gains = gaussian(np.random.default_rng(0), 40, 6)
    gains[:10, 0], gains[5:15, 1], gains[15:20] = 0, gains[5:15, 2], gains[15:20].real
    settings = np.exp(2j * np.pi / levels * np.array(list(itertools.product(range(levels), repeat=6))))
    z = best_for_one(torch.tensor(gains), levels).numpy()
    np.testing.assert_allclose(z**levels, 1)
    np.testing.assert_allclose(abs((gains * z).sum(-1)), abs(gains @ settings.T).max(-1))


def test_a_reading_updates_the_covariance_as_the_textbook_filter_does():
    generator = torch.Generator().manual_seed(0)
    fit = kalman.AmplitudeFilter.first(torch.tensor([[0.3]]), torch.randn(1, 1, 4, 2, generator=generator))
    for z in torch.randn(5, 1, 4, dtype=torch.complex64, generator=generator).sgn():
        mean = torch.view_as_real(fit.mean[0, 0]).flatten().clone().requires_grad_()
        (slope,) = torch.autograd.grad((torch.view_as_complex(mean.view(4, 2)) @ z[0]).abs(), mean)
        before, error = fit.root[0, 0, 0].T @ fit.root[0, 0, 0], 1.5 - fit.power(z).sqrt()[0]
        fit.tell(z, torch.tensor([[1.5]]))
        gain = (torch.view_as_real(fit.mean[0, 0]).flatten() - mean.detach()) / error
        torch.testing.assert_close(gain / gain.norm(), before @ slope / (before @ slope).norm())
        torch.testing.assert_close(fit.root[0, 0, 0].T @ fit.root[0, 0, 0], before - gain.outer(before @ slope))


@pytest.mark.parametrize(
    ("rig", "losses"),
    [
        ({"levels": 2}, [2.74, 0.98, 0.42, 0.17]),
        ({"levels": 2, "direct": 1}, [1.39, 0.49, 0.25, 0.11]),
        ({"levels": 4}, [4.85, 1.75, 0.58, 0.20]),
        ({"levels": None}, [4.69, 1.97, 0.76, 0.34]),
        ({"levels": 2, "direct": 1, "noise": 1}, [4.31, 2.74, 1.62, 0.86]),
    ],
    ids=str,
)
@pytest.mark.sampled(5)
def test_its_losses_are_those_of_an_independent_implementation(rig, losses):
    rig = Rig(64, 64, **rig)
    optimiser = new(rig)
    for readings, expected in zip((64, 64, 128, 256), losses, strict=True):
        loss = rig.loss_db(drive(optimiser, rig.read, readings))
        assert abs(loss.mean() - expected) < 3.5 * loss.std() * (1 / 64 + 1 / 128) ** 0.5


def test_spikes_do_not_upset_it():
    rig = Rig(64, 32, 2, spikes=0.03)
    assert rig.loss_db(drive(new(rig), rig.read, 128)).mean() < 0.6


def test_fine_phases_beside_a_direct_path_go_on_improving():
    rig = Rig(32, 32, None, direct=1)
    assert rig.loss_db(drive(new(rig), rig.read, 512)).mean() < 0.08


def test_a_surface_in_blocks_learns_too(monkeypatch):
    monkeypatch.setattr(kalman, "MOST_IN_A_BLOCK", 9)
    rig = Rig(32, 32, 2)
    assert rig.loss_db(drive(new(rig, memory=1000), rig.read, 256)).mean() < 0.6


def test_memory_relearns_a_changed_channel():
    before, after = Rig(32, 16, 4, direct=1), Rig(32, 16, 4, direct=1, seed=1)
    losses = []
    for memory in (None, 64):
        optimiser = new(before, memory=memory)
        drive(optimiser, before.read, 300)
        losses.append(after.loss_db(drive(optimiser, after.read, 200)).mean())
    assert losses[1] < 1 < 2 < losses[0]


@pytest.mark.parametrize(("objective", "merit"), [("mean_db", np.mean), ("max_min", np.min)])
def test_several_users_get_the_best_setting_for_their_objective(objective, merit):
    gains = gaussian(np.random.default_rng(0), 12, 3, 11) * np.array([1, 0.7, 1.5])[:, None]

    def read(bits):
        return 20 * np.log10(abs(gains[..., 0] + (gains[..., 1:] * (-1.0) ** bits[..., None, :]).sum(-1)))

    optimiser = PowerFit(np.zeros((12, 10)), levels=2, objective=objective)
    found = drive(optimiser, read, 120)
    every = read(np.array(list(itertools.product([0, 1], repeat=10)))[:, None])
    assert (merit(every, -1).max(0) - merit(read(found), -1)).mean() < 0.3
    assert np.median(abs(optimiser.predict(found) - read(found))) < 0.2


def test_it_learns_from_the_callers_settings_and_predicts_others():
    rig = Rig(8, 8, 4, direct=1)
    optimiser, settings = new(rig), rig.rng.integers(4, size=(450, 8, 8))
    for setting in settings[:400]:
        optimiser.tell(rig.read(setting), setting=setting)
    errors = optimiser.predict(settings[400:]) - (20 * np.log10(abs(rig.channel(settings[400:]))) - 70)
    assert errors.shape == (50, 8)
    assert np.median(abs(errors)) < 0.3


def test_the_reference_of_the_readings_does_not_matter():
    results = []
    for offset in (0, 130):
        rig = Rig(4, 16, 2)
        results.append(drive(new(rig), lambda setting, rig=rig, offset=offset: rig.read(setting) + offset, 40))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(("levels", "dtype"), [(3, torch.int64), (None, torch.float32)])
def test_settings_come_in_the_kind_of_theta_and_the_start_is_the_first_result(levels, dtype):
    optimiser = PowerFit(torch.ones(2, 3, 5), levels=levels)
    asked = optimiser.ask()
    assert (asked.shape, asked.dtype) == ((2, 3, 5), dtype)
    assert torch.equal(optimiser.ask(), asked)
    assert optimiser.result().eq(1).all()
    optimiser.tell(torch.full((2, 3), -50.0))
    optimiser.tell(torch.full((2, 3), -60.0), setting=torch.zeros(5))
    assert torch.equal(optimiser.result(), asked)


@pytest.mark.parametrize("readings", [0, 7, 16, 25, 60])
def test_a_stored_state_continues_exactly_and_bad_input_changes_nothing(readings):
    rig = Rig(3, 10, None, direct=1, noise=0)
    optimiser, restored = new(rig, memory=50, seed=4), new(rig, memory=50)
    drive(optimiser, rig.read, readings)
    file = io.BytesIO()
    torch.save(optimiser.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    optimiser.ask()
    for bad in ({"power_db": [-50, np.nan, -50]}, {"power_db": [-50, -50]}, {"power_db": [1, 2, 3], "setting": [0]}):
        with pytest.raises(ValueError, match=r"power_db|setting"):
            optimiser.tell(**bad)
    np.testing.assert_array_equal(drive(restored, rig.read, 30), drive(optimiser, rig.read, 30))
    np.testing.assert_array_equal(restored.predict(np.zeros(10)), optimiser.predict(np.zeros(10)))


def lagging(read):
    last = []

    def late(setting):
        last.append(read(setting))
        return last[max(0, len(last) - 2)]

    return late


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda read: lambda setting: 10 ** (read(setting) / 10 - 3), "like powers in watts"),
        (lambda read: lambda setting: 0 * read(setting) - 40, "never changes"),
        (lambda read: lambda setting: read(setting).clip(min=-55), "sit on a floor of -55 dB"),
        (lagging, "belong to the setting before"),
        (lambda read: lambda setting: read(0 * setting + np.random.default_rng(setting.sum()).random(32)), "no higher"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_rig_gets_a_warning_that_names_the_cause(fault, message):
    rig = Rig(5, 32, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drive(new(rig), fault(rig.read), 260)
    assert message in str(caught[0].message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PowerFit(np.zeros(4), levels=1), "levels"),
        (lambda: PowerFit(np.full(4, np.pi), levels=2), "whole numbers from 0 to 1"),
        (lambda: PowerFit(64), r"\[..., N\]"),
        (lambda: PowerFit(np.zeros(4), objective="sum"), "mean_db, max_min"),
        (lambda: PowerFit(np.zeros((4000, 4096), np.float32)), "GB"),
        (lambda: PowerFit(np.zeros(4)).tell(-50), r"call ask\(\)"),
        (lambda: PowerFit(np.zeros(4)).tell(1e6, np.zeros(4)), "in dB"),
        (lambda: PowerFit(np.zeros(4)).tell(-50, np.zeros((3, 4))), "one setting"),
        (lambda: PowerFit(np.zeros(4)).predict(np.zeros(4)), "needs 16 readings"),
        (lambda: PowerFit(np.zeros(4)).load_state_dict(PowerFit(np.zeros(5)).state_dict()), "elements=5"),
        (lambda: PowerFit(np.zeros(4)).load_state_dict({"format": 2}), "upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_response_fit_on_magnitudes_names_power_fit():
    optimiser = ResponseFit(np.zeros(4), power=1.0, parameters=[Parameter(levels=2)], align_phase=True)
    with pytest.warns(RuntimeWarning, match="use PowerFit"):
        optimiser.tell(abs(1 + np.exp(1j * optimiser.ask()).sum(-1))[:, None, None])

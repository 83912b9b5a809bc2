"""The prepared call gives the bits of the general one, and leaves all else to it."""

import threading

import numpy as np
import pytest
import torch
from reference import channels

from zosga_torch import wmmse
from zosga_torch.checks import InputError
from zosga_torch.precoding import api, quick

BATCH = (5, 7)
LEVELS = {
    "numbers": {"power": 10, "noise": 0.3},
    "one tensor": {"power": torch.tensor(3.3), "noise": np.float64(0.3), "weights": 2},
    "for each": {
        "power": torch.logspace(-2, 8, 35).view(BATCH),
        "noise": np.array([0.1, 0.7, 1.3, 2.0]),
        "weights": torch.tensor([1.0, 0.0, 2.5, 0.4]),
    },
    "a transposed power": {"power": np.linspace(0, 50, 35).reshape(BATCH[::-1]).T, "noise": torch.tensor([0.5])},
}


@pytest.fixture
def h(dtype):
    return torch.tensor(channels(*BATCH, 4, 6)).to(dtype.to_complex())


def both_ways(monkeypatch, h, **arguments):
    with monkeypatch.context() as patch:
        patch.setattr(api, "solve", None)
        prepared = wmmse(h, **arguments)
    with monkeypatch.context() as patch:
        patch.setattr(api, "quick_wmmse", lambda *_: None)
        return vars(prepared), vars(wmmse(h, **arguments))


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("options", [{}, {"init": "rzf", "tol": 0.01}, {"init": "uniform", "iterations": 3}], ids=str)
def test_it_gives_the_bits_of_the_general_way(levels, options, h, monkeypatch):
    torch.testing.assert_close(*both_ways(monkeypatch, h, **LEVELS[levels], **options), rtol=0, atol=0)


@pytest.mark.parametrize("view", [lambda h: h[0, 0], lambda h: h.conj()[:, ::2], lambda h: h.numpy()])
def test_one_problem_a_view_and_an_array(view, h, monkeypatch):
    prepared, general = both_ways(monkeypatch, view(h), power=7.0)
    torch.testing.assert_close(prepared, general, rtol=0, atol=0)
    assert list(map(type, prepared.values())) == list(map(type, general.values()))


def test_the_best_start_in_one_kernel_is_the_best_of_the_four(h, monkeypatch):
    arguments = LEVELS["for each"] | {"power": torch.logspace(-1, 1, 35).view(BATCH), "iterations": 4, "tol": 1e-3}
    best, general = both_ways(monkeypatch, h, init="best", **arguments)
    of_starts = [wmmse(h, init=init, **arguments) for init in ("matched", "greedy", "uniform", "rzf")]
    sum_rates, winners = torch.stack([each.sum_rate for each in of_starts]).max(0)
    assert set(winners.flatten().tolist()) >= {1, 3}
    torch.testing.assert_close(best["sum_rate"], sum_rates)
    torch.testing.assert_close(best, general)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"power": torch.tensor([1.0, -1, 1])}, r"power\[1\] is -1"),
        ({"power": torch.tensor([1.0, 1, np.inf])}, r"power\[2\] is inf"),
        ({"power": torch.tensor(np.nan)}, "power must be finite"),
        ({"noise": np.array([1, 1, np.inf, 1])}, "noise must be finite"),
        ({"weights": np.array([1, -0.5, 1, 1])}, "weights must be at least 0"),
        ({"weights": np.ones(3)}, "weights must broadcast"),
        ({"iterations": 20.0}, "iterations must be a whole number"),
        ({"restarts": True}, "restarts must be a whole number"),
        ({"tol": [0.1]}, "tol must be a finite number"),
    ],
    ids=str,
)
def test_bad_input_is_refused_after_a_good_call_of_its_shape(change, message):
    h = channels(3, 4, 6)
    wmmse(h, 1.0)
    wmmse(h, torch.ones(3))
    with pytest.raises(InputError, match=message):
        wmmse(h, **{"power": 1.0} | change)


def test_a_level_that_changes_in_place_is_read_anew():
    h = np.eye(2, dtype=complex)
    power = torch.tensor(6.0)
    noise = np.ones(2)
    assert wmmse(h, power, noise).sum_rate == pytest.approx(4)
    power *= 7
    noise *= 3
    assert wmmse(h, power, noise).sum_rate == pytest.approx(6)


def test_threads_may_share_a_prepared_call():
    batches = torch.tensor(channels(4, 300, 4, 6))
    expected = wmmse(batches, 10.0).rates
    found = {}

    def work(index):
        found[index] = [wmmse(batches[index], 10.0).rates for _ in range(30)]

    threads = [threading.Thread(target=work, args=[index]) for index in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(torch.equal(rates, expected[index]) for index in range(4) for rates in found[index])


def test_a_ready_launch_refuses_tensors_of_another_size():
    prepared = quick.prepare(torch.Size([3, 4, 6]), torch.complex64, torch.device("cpu"), False, "fused")
    with pytest.raises(ValueError, match="other sizes"):
        prepared.launch(torch.zeros(2, 4, 6, dtype=torch.complex64), torch.ones(4), torch.ones(4), torch.ones(1))

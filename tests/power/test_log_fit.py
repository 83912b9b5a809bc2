"""`fit_power_log` on mock logs."""

import itertools

import numpy as np
import pytest
import torch
from problems import gaussian
from rigs import Rig

from zosga_torch import fit_power_log

RNG = np.random.default_rng(0)
BITS = (RNG.permutation(256)[:200, None] >> np.arange(8)) % 2
GAINS, COUPLING = gaussian(RNG, 9), 0.4 * gaussian(RNG, 7)


def power_db(bits, coupling=0.0):
    c = (-1.0) ** bits
    return 20 * np.log10(abs(GAINS[0] + c @ GAINS[1:] + coupling * (c[..., 1:] * c[..., :-1]) @ COUPLING)) - 60


@pytest.mark.parametrize(("levels", "direct"), [(2, 0), (2, 1), (2, 100), (4, 0), (None, 1)])
@pytest.mark.sampled(3)
def test_a_log_of_random_settings_gives_the_best_one_and_its_power(levels, direct):
    rig = Rig(1, 32, levels, direct)
    settings = rig.rng.integers(levels, size=(400, 32)) if levels else rig.rng.uniform(-np.pi, np.pi, (400, 32))
    model = fit_power_log(settings, rig.read(settings), levels=levels)
    assert model.is_determined
    assert rig.loss_db(model.best)[0] < 0.15
    true_db = 20 * np.log10(abs(rig.channel(model.best)[0])) - 70
    assert abs(model.best_db - true_db) < min(0.3, model.best_error_db)
    assert model.predict(model.best) == pytest.approx(model.best_db, abs=1e-3)


def test_its_errors_are_those_on_stretches_that_it_has_not_seen():
    readings = power_db(BITS) + 6 * (np.arange(200) >= 160)  # the room changes for the last stretch
    model = fit_power_log(BITS, readings)
    assert np.median(readings[160:] - model.held_out_db[160:]) == pytest.approx(6, abs=0.2)
    assert model.error_db == pytest.approx(np.sqrt(np.mean((readings - model.held_out_db) ** 2)), rel=1e-4)
    others = np.repeat((readings.sum() - readings.reshape(5, 40).sum(1)) / 160, 40)
    assert model.trivial_error_db == pytest.approx(np.sqrt(np.mean((readings - others) ** 2)), rel=1e-4)


def test_columns_that_are_driven_together_stay_together_and_their_coupling_is_found():
    settings = np.concatenate([BITS, 1 - BITS, BITS, np.ones_like(BITS)], 1)
    plain, coupled = (fit_power_log(settings, power_db(BITS, 1), shape=shape) for shape in (None, (4, 8)))
    assert coupled.groups.tolist() == [*range(1, 9)] * 3 + [0] * 8
    assert (plain.has_coupling, coupled.has_coupling) == (False, True)
    assert coupled.error_db < 0.7 < 2 < plain.error_db
    every = np.array(list(itertools.product([0, 1], repeat=8)))
    best = every[power_db(every, 1).argmax()]
    assert coupled.best.tolist() == [*best, *(1 - best), *best, *[1] * 8]
    with pytest.raises(ValueError, match="element 8 always moves with others"):
        coupled.predict(np.ones(32))


def test_a_noise_floor_is_part_of_the_model():
    readings = 10 * np.log10(10 ** (power_db(BITS) / 10) + 2e-6)
    assert fit_power_log(BITS, readings).error_db < 0.1


def test_a_greedy_searchs_log_gets_a_warning_and_no_recommendation():
    rig = Rig(1, 64, 2, direct=1, noise=0)
    rows, setting = [], np.zeros(64, int)
    for element in [*range(64)] * 3:
        rows.append(setting ^ (np.arange(64) == element))
        setting = max(setting, rows[-1], key=lambda each: abs(rig.channel(each)[0]))
    readings = 20 * np.log10(abs(rig.channel(np.array(rows))))
    with pytest.warns(UserWarning, match="greedy search.* Measure at least 5.. random settings"):
        model = fit_power_log(rows, readings)
    assert (model.is_determined, model.best_db) == (False, readings.max())
    assert model.best.tolist() == rows[readings.argmax()].tolist()


def test_repeats_of_a_small_codebook_do_not_pass_for_new_settings():
    repeated = np.tile(BITS[:12], (16, 1))
    with pytest.warns(UserWarning, match="12 distinct settings are too few"):
        model = fit_power_log(repeated, power_db(repeated) + np.repeat([0.5, -0.5], 96))
    assert model.best_db == pytest.approx(power_db(BITS[:12]).max())
    np.testing.assert_array_equal(model.held_out_db[:12], model.held_out_db[-12:])


@pytest.mark.filterwarnings("ignore:the log cannot determine")
def test_a_glitch_and_linear_powers_near_one_get_a_warning():
    with pytest.warns(UserWarning, match=r"power_db\[7\] is 0 dB"):
        fit_power_log(BITS, np.where(np.arange(200) == 7, 0, power_db(BITS)))
    with pytest.warns(UserWarning, match="as linear powers do"):
        fit_power_log(BITS, 10 ** (power_db(BITS) / 10 + 5))


def test_readings_of_other_rows_get_a_warning():
    with pytest.warns(UserWarning, match="each reading belongs to its row"):
        assert not fit_power_log(BITS, np.roll(power_db(BITS), 1)).is_determined


def test_tensors_give_tensors():
    model = fit_power_log(torch.tensor(BITS), torch.tensor(power_db(BITS)))
    assert model.best.dtype == torch.int64
    torch.testing.assert_close(
        model.predict(model.best[None]), torch.tensor(power_db(model.best.numpy()[None])), atol=0.05, rtol=0
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": 2 * BITS - 1}, "whole numbers from 0 to 1"),
        ({"settings": BITS.T}, r"\[rows, N\]"),
        ({"settings": 0 * BITS}, "same setting"),
        ({"settings": BITS[:5], "power_db": power_db(BITS[:5])}, "at least 10 rows"),
        ({"settings": np.zeros((200, 5000), bool)}, "past the limit of 4,096"),
        ({"power_db": 10 ** (power_db(BITS) / 10)}, "watts"),
        ({"power_db": np.full(200, -40.0)}, "never changes"),
        ({"power_db": np.full(200, np.nan)}, "finite"),
        ({"shape": (3, 3)}, "does not hold the log's 8 elements"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        fit_power_log(**{"settings": BITS, "power_db": power_db(BITS)} | change)


def miss_and_stated_error(rig, bits, power_db):
    model = fit_power_log(bits, power_db, levels=2, progress=False)
    assert model.is_determined
    return abs(model.best_db - (20 * np.log10(abs(rig.channel(model.best)[0])) - 70)), model.best_error_db


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_error_at_the_best_setting_covers_the_truth(seed):
    rig = Rig(1, 10, 2, direct=4**seed, noise=0.03, seed=seed)
    bits = rig.rng.integers(2, size=(100, 10))
    miss, stated = miss_and_stated_error(rig, bits, rig.read(bits))
    assert miss < stated < 3


def test_it_also_covers_a_best_setting_that_rests_on_a_few_wrong_readings():
    """The error on held-out rows hardly shows them. The folds' disagreement does."""
    rig = Rig(1, 10, 2, direct=4, noise=0.001)
    bits = rig.rng.integers(2, size=(200, 10))
    bits[:, 0] = np.arange(200) < 5  # this element is only flipped while the rig reads 6 dB too much
    miss, stated = miss_and_stated_error(rig, bits, rig.read(bits) + 6 * bits[:, 0])
    assert 2.5 < miss < 2 * stated

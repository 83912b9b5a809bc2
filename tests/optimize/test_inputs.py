"""The forms in which links come to `optimize_surface`, and what it refuses."""

import numpy as np
import pytest
import torch
from models import ZeroForcing
from problems import BUDGETED, links_of, single

from zosga_torch import Links, optimize_surface

LINKS = links_of(6, elements=8, seed=3)
DIRECT, IRS_USER, AP_IRS = LINKS


def test_no_direct_path_and_one_g_for_all_equal_their_full_arrays():
    short = optimize_surface((None, IRS_USER, AP_IRS[0]), 10.0)
    full = optimize_surface((0 * DIRECT, IRS_USER, np.tile(AP_IRS[0], (6, 1, 1))), 10.0)
    np.testing.assert_allclose(short.sum_rate, full.sum_rate)


def test_the_levels_may_have_batch_axes_that_the_links_lack():
    powers, noises = np.array([1.0, 30.0]), np.array([0.5, 2.0])
    both = optimize_surface(LINKS, powers[:, None], noises[:, None, None])
    assert both.precoder.shape == (2, 6, 6, 4)
    for rates, power, noise in zip(both.sum_rate, powers, noises, strict=True):
        np.testing.assert_allclose(rates, optimize_surface(LINKS, power, noise).sum_rate, rtol=1e-4)


def test_a_second_call_with_other_levels_does_not_reuse_the_first_ones():
    for weights in ([1, 0, 0, 0], [0, 0, 0, 1]):
        solution = optimize_surface(LINKS, 10.0, weights=weights)
        user = weights.index(1)
        alone = optimize_surface((DIRECT[:, user, None], IRS_USER[:, user, None], AP_IRS), 10.0)
        np.testing.assert_allclose(solution.sum_rate.mean(), alone.sum_rate.mean(), rtol=0.01)


def test_the_result_has_the_kind_and_precision_of_the_links_which_stay_as_they_were(dtype):
    tensors = Links(*[torch.tensor(link).to(dtype.to_complex()).requires_grad_() for link in LINKS])
    solution = optimize_surface(tensors, 10.0)
    assert (solution.precoder.dtype, solution.theta.dtype) == (dtype.to_complex(), dtype)
    assert not solution.sum_rate.requires_grad
    arrays = optimize_surface(tuple(link.detach().numpy() for link in tensors), 10.0)
    np.testing.assert_array_equal(arrays.precoder, solution.precoder.numpy())
    np.testing.assert_allclose(tensors.ap_irs.detach(), AP_IRS, rtol=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"objective": "max_min_sinr"}, {"surface": "connected"}], ids=str)
def test_physical_units_give_the_same_in_single_precision(keywords):
    links = (DIRECT * 1e-7, IRS_USER * 1e-3, AP_IRS * 1e-4)
    scaled = optimize_surface(single(links), 1e-2, 1e-17, **keywords)
    np.testing.assert_allclose(scaled.sum_rate, optimize_surface(single(LINKS), 10.0, **keywords).sum_rate, rtol=2e-3)


@pytest.mark.parametrize("surface", ["unit", "discrete", "connected", BUDGETED], ids=str)
@pytest.mark.sampled(2)
def test_a_zero_channel_has_a_rate_of_zero_and_spoils_no_other(surface):
    links = tuple(np.concatenate([0 * link[:1], link[1:]]) for link in LINKS)
    solution = optimize_surface(links, 10.0, surface=surface)
    assert solution.sum_rate[0] == 0
    assert np.isfinite(solution.coefficients).all()
    np.testing.assert_array_equal(solution.sum_rate[1:], optimize_surface(LINKS, 10.0, surface=surface).sum_rate[1:])


class Detached:
    elements = 8

    def effective(self, c):
        return Links(*map(torch.tensor, LINKS)).effective(c.detach().to(torch.complex128))


def huge(*shape):
    return torch.ones(1, dtype=torch.complex64).expand(shape)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": DIRECT}, "links must be"),
        ({"links": (DIRECT, AP_IRS, IRS_USER)}, r"irs_user \[..., users, elements\].*got .*irs_user \[6, 8, 6\]"),
        ({"links": (IRS_USER, AP_IRS)}, r"cascaded \[..., users, elements, antennas\]"),
        ({"links": (DIRECT, IRS_USER[:5], AP_IRS)}, "irs_user"),
        ({"links": (DIRECT, None, AP_IRS)}, "irs_user"),
        ({"links": (DIRECT, IRS_USER * np.nan, AP_IRS)}, "irs_user.*finite"),
        ({"links": tuple(link[:0] for link in LINKS)}, "no problem to solve"),
        ({"links": (None, huge(2**14, 2**15), huge(2**15, 4))}, "past the limit"),
        ({"links": Links(*[torch.tensor(link)[None] for link in LINKS])}, "say subcarriers=N_f"),
        ({"links": Detached()}, "without detaching"),
        ({"links": (DIRECT, IRS_USER[..., None] * AP_IRS[:, None]), "surface": "connected"}, "surface=connected"),
        ({"power": -1.0}, "power"),
        ({"power": None}, "only objective=min_power"),
        ({"subcarriers": 6, "noise": np.ones((6, 1))}, "axis of subcarriers"),
        ({"noise": 0.0}, "noise"),
        ({"noise": [1.0, 2.0]}, "noise"),
        ({"surface": "stra"}, "star"),
        ({"surface": {"name": "connected", "group": 3}}, "group"),
        ({"surface": {"name": "discrete", "bit": 2}}, "bits"),
        ({"surface": "active", "noise": np.arange(1.0, 7)[:, None]}, "one noise for all problems"),
        ({"surface": BUDGETED, "objective": ZeroForcing}, r"precode\(\)"),
        ({"objective": "proportional_fair"}, "max_min_sinr"),
        ({"objective": "min_power", "user_antennas": 2}, "users with several antennas"),
        ({"objective": "max_min_sinr", "transmitters": [0, 0, 0, 1, 1, 1]}, "several budgets"),
        ({"user_antennas": 3}, "user_antennas=3"),
        ({"user_sides": ["front", "back"]}, "2 values for 4 users"),
        ({"user_sides": "behind"}, "user_sides"),
        ({"subcarriers": 4}, "subcarriers=4"),
        ({"start": np.ones((6, 8), complex)}, "θ and not c"),
        ({"start": np.ones((6, 7))}, r"\[..., 8\]"),
        ({"start": np.ones((5, 8))}, "start"),
        ({"restarts": 0}, "restarts"),
        ({"iterations": 2.5}, "iterations"),
        ({"tol": -1}, "tol"),
        ({"backend": "quick"}, "backend"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        optimize_surface(**{"links": LINKS, "power": 10.0} | change)
    assert "amplitude" not in str(error.value)
    assert "scenario" not in str(error.value)


def test_only_a_long_call_shows_progress(capsys, monkeypatch):
    optimize_surface(LINKS, 10.0)
    assert "problem" not in capsys.readouterr().err
    monkeypatch.setattr("zosga_torch.progress.QUIET_SECONDS", 0)
    optimize_surface(LINKS, 10.0, progress=False)
    assert "problem" not in capsys.readouterr().err
    optimize_surface(LINKS, 10.0)
    assert "6/6" in capsys.readouterr().err

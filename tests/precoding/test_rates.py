import numpy as np
import pytest
import reference
import torch
from reference import channels

from zosga_torch import d_matrix, matched_filter, regularized_zero_forcing, sinr, sum_rate, zero_forcing

NOISE, WEIGHTS = np.array([0.5, 1.0, 2.0]), np.array([1.5, 0.2, 3.0])
LINEAR = [matched_filter, zero_forcing, regularized_zero_forcing]


def test_rates_follow_a_plain_loop():
    h, w = channels(7, 3, 5), channels(7, 5, 3, seed=1)
    expected = np.array([reference.rates(*pair, NOISE) for pair in zip(h, w, strict=True)])
    np.testing.assert_allclose(np.log2(1 + sinr(h, w, NOISE)), expected)
    np.testing.assert_allclose(sum_rate(h, w, NOISE, weights=WEIGHTS), expected @ WEIGHTS)


def test_d_is_half_of_autograds_gradient(dtype, device):
    h = torch.tensor(channels(7, 3, 5), dtype=dtype.to_complex(), device=device, requires_grad=True)
    w = torch.tensor(channels(7, 5, 3, seed=1), dtype=h.dtype, device=device)
    powers = (h @ w).abs() ** 2
    total = powers.sum(-1) + powers.new_tensor(NOISE)
    (powers.new_tensor(WEIGHTS) * torch.log2(total / (total - powers.diagonal(0, 1, 2)))).sum().backward()
    torch.testing.assert_close(2 * d_matrix(h.detach(), w, NOISE, weights=WEIGHTS), h.grad)


def test_single_precision_keeps_weak_interference_and_weak_signals():
    h = np.array([[1e4, 0.5], [0, 1e-4]], np.complex64)
    identity = np.eye(2, dtype=np.complex64)
    np.testing.assert_allclose(sinr(h, identity), [1e8 / 1.25, 1e-8], rtol=1e-6)
    np.testing.assert_allclose(sum_rate(h, identity, weights=[0, 1]), 1e-8 / np.log(2), rtol=1e-5)


@pytest.mark.parametrize("precoder", LINEAR)
@pytest.mark.parametrize("shape", [(3, 5), (3, 2)])
def test_linear_precoders_spend_the_budget(precoder, shape):
    h, power = channels(4, *shape), np.array([1.0, 2, 3, 4])
    np.testing.assert_allclose((abs(precoder(h, power, NOISE)) ** 2).sum((1, 2)), power)
    beams = (abs(precoder(h, power, NOISE, equal_power=True)) ** 2).sum(1)
    np.testing.assert_allclose(beams, np.repeat(power[:, None] / 3, 3, 1))
    assert not precoder(np.zeros(shape), 1.0).any()


def test_linear_precoders_point_where_their_formulas_say():
    h = channels(3, 5)
    formulas = [h.conj().T, np.linalg.pinv(h), h.conj().T @ np.linalg.inv(h @ h.conj().T + 3 * 0.5 / 4 * np.eye(3))]
    for precoder, w in zip(LINEAR, formulas, strict=True):
        np.testing.assert_allclose(precoder(h, 4.0, 0.5), 2 * w / np.linalg.norm(w))


def test_the_convention_is_sionnas():
    mimo = pytest.importorskip("sionna.phy.mimo")
    h = torch.tensor(channels(9, 4, 6))
    theirs = mimo.rzf_precoding_matrix(h, alpha=4 * 0.1 / 4.0, precision="double")
    torch.testing.assert_close(regularized_zero_forcing(h, 4.0, 0.1, equal_power=True), theirs)

import numpy as np
import pytest
import reference
from reference import channels, standard_channels

from zosga_torch import wmmse, wmmse_mimo


@pytest.mark.parametrize(
    ("update", "published"), [("bisection", [15.79452, 19.46731]), ("closed_form", [16.77834, 19.45494])]
)
@pytest.mark.sampled(2)
def test_it_gives_other_projects_values(update, published):
    """By lsky96/gcnwmmse and FenghaoZhu/WMMSE for bisection, and FenghaoZhu/R-WMMSE for the closed form."""
    h = standard_channels(100, 4, 2, 8)
    rates = [wmmse_mimo(h, 10.0, init="matched", update=update, iterations=n).sum_rate.mean() for n in (1, 20)]
    assert rates == pytest.approx(published, abs=1e-5)


@pytest.mark.parametrize(("shape", "streams"), [((3, 2, 6), None), ((3, 3, 4), 2)])
@pytest.mark.sampled(2)
def test_rates_and_budget_are_those_of_the_precoder(shape, streams, backend):
    h, noise, weights = channels(4, *shape), np.array([0.5, 1, 2]), np.array([3, 1, 0.2])
    options = {"weights": weights, "streams": streams, "backend": backend}
    solutions = [wmmse_mimo(h, 0.3, noise, init="matched", iterations=n, **options) for n in (0, 1, 5)]
    assert (np.diff([solution.sum_rate for solution in solutions], axis=0) > 0).all()
    solutions.append(wmmse_mimo(h, 0.3, noise, **options))
    for b, v in enumerate(solutions[-1].precoder):
        assert (v.shape, np.linalg.norm(v) ** 2) == ((3, shape[2], 2), pytest.approx(0.3))
        np.testing.assert_allclose(solutions[-1].sum_rate[b], reference.mimo_rates(h[b], v, noise) @ weights)


@pytest.mark.parametrize(("snr_db", "tolerance"), [(-60, 1e-9), (10, 1e-9), (80, 1e-4)])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"streams": 1}], ids=str)
@pytest.mark.sampled(3)
def test_the_iteration_on_the_gram_matrix_is_the_one_on_the_antennas(snr_db, tolerance, options):
    """The kernel takes the first where there are enough antennas, and torch always the second."""
    h = channels(16, 3, 2, 6)
    h[4:6, 2], h[6:8, 0, 1] = 0, h[6:8, 0, 0]
    if "streams" not in options:  # with one stream each, rounding decides how twins part, on either backend
        h[:4, 1] = h[:4, 0]
    fused, plain = (wmmse_mimo(h, 10 ** (snr_db / 10), backend=name, **options) for name in ("fused", "torch"))
    np.testing.assert_allclose(fused.sum_rate, plain.sum_rate, rtol=tolerance)
    np.testing.assert_array_equal(fused.iterations, plain.iterations)
    np.testing.assert_allclose((abs(fused.precoder) ** 2).sum((1, 2, 3)), 10 ** (snr_db / 10), rtol=1e-12)


def test_twins_keep_their_mean_rate_where_the_power_cancels():
    h = channels(200, 3, 2, 6)
    h[:, 1] = h[:, 0]
    fused, plain = (wmmse_mimo(h, 1e10, backend=name).sum_rate.mean() for name in ("fused", "torch"))
    assert fused == pytest.approx(plain, rel=5e-3)


@pytest.mark.parametrize(("receivers", "streams"), [(2, 2), (3, 1), (5, 3)])
@pytest.mark.parametrize("power", [0.2, 5])
def test_one_user_gets_water_filling_over_its_strongest_directions(receivers, streams, power):
    h = channels(1, receivers, 3)
    expected = reference.water_filling(np.linalg.svd(h[0])[1][:streams] ** 2, power)
    assert wmmse_mimo(h, power, streams=streams, iterations=300, tol=1e-11, backend="torch").sum_rate == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    "options", [{}, {"restarts": 3}, {"init": "uniform"}, {"transmitters": range(6)}, {"tol": 1e-2}], ids=str
)
def test_one_receive_antenna_is_wmmse(options, backend):
    h, options = channels(7, 4, 6), {"init": "matched"} | options
    ours, expected = wmmse_mimo(h[:, :, None], 9.0, backend=backend, **options), wmmse(h, 9.0, **options)
    np.testing.assert_allclose(ours.rates, expected.rates, atol=1e-5)
    np.testing.assert_array_equal(ours.iterations, expected.iterations)


def test_a_warm_start_continues_and_uniform_streams_differ(backend):
    h = channels(5, 3, 2, 6)
    halfway = wmmse_mimo(h, 9.0, init="matched", iterations=3, backend=backend).precoder
    continued = wmmse_mimo(h, 9.0, init=5 * halfway, iterations=4, backend=backend)
    np.testing.assert_allclose(
        continued.precoder, wmmse_mimo(h, 9.0, init="matched", iterations=7).precoder, atol=1e-10
    )
    assert (
        np.linalg.matrix_rank(wmmse_mimo(h, 9.0, init="uniform", iterations=1, backend=backend).precoder) == 2
    ).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"streams": 3}, "at most 2"),
        ({"streams": 0}, "streams"),
        ({"h": np.ones((2, 6))}, "users, receive antennas, antennas"),
    ],
)
def test_bad_input_gets_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        wmmse_mimo(**{"h": channels(3, 2, 6), "power": 1.0} | change)


def test_the_default_reaches_the_capacity_of_one_user(backend):
    for h in (np.array([[[[10.0, 9], [9, 10]]]]), channels(8, 1, 4, 4)):
        capacity = [reference.water_filling(np.linalg.svd(one[0])[1] ** 2, 1000) for one in h]
        np.testing.assert_allclose(wmmse_mimo(h, 1000.0, backend=backend).sum_rate, capacity, atol=1e-6)

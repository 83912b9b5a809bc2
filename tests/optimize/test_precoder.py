"""`optimize_precoder` against closed forms, what it returns, and what it refuses."""

import numpy as np
import pytest
import scipy.linalg
import torch
from constrained import Leakage, LeastPower, LeastRates, Plain, Secrecy, Sensing, SensingWithBeam, on_last_row
from problems import gaussian, sinrs

from zosga_torch import Objective, max_min_sinr, min_power, optimize_precoder, wmmse, wmmse_mimo, zero_forcing
from zosga_torch.optimize import chunks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NOISE = np.array([1.0, 0.5, 2.0, 1.5])
WEIGHTS = np.array([1.0, 2.5, 0.7])
SCALES = pytest.mark.parametrize(("amplitude", "noise"), [(1, 1), (1e-6, 1e-12)], ids=["unit", "path loss"])


def channels(*shape, seed=0):
    return gaussian(np.random.default_rng(seed), *shape)


@SCALES
@pytest.mark.parametrize("snr_db", [-20, 10, 50])
@pytest.mark.sampled(3)
def test_one_user_and_a_target_reach_the_closed_form(snr_db, amplitude, noise):
    power = 10 ** (snr_db / 10)
    h = amplitude * channels(200, 2, 6)
    user, target = np.linalg.norm(h, axis=-1).T
    share = np.r_[np.linspace(0.01, 0.99, 180), np.linspace(1.002, 3, 20)]
    least = share * power * target**2
    found = optimize_precoder(h.astype(np.complex64), power, noise, objective=Sensing, data={"least": least})
    angle = np.arccos(abs((h[:, 0] * h[:, 1].conj()).sum(-1)) / (user * target))
    turn = (angle - np.arccos(share.clip(max=1) ** 0.5)).clip(min=0)
    expected = np.log2(1 + power * user**2 * np.cos(turn) ** 2 / noise)
    np.testing.assert_allclose(found.sum_rate, np.where(share < 1, expected, np.nan), rtol=1e-3)
    np.testing.assert_array_equal(found.feasible, share < 1)
    np.testing.assert_array_equal(np.isnan(found.rates[:, 0]), share > 1)
    np.testing.assert_allclose(found.slack[180:, 0], 1 / share[180:] - 1, atol=1e-3)  # the nearest miss
    assert ((abs(found.precoder.astype(complex)) ** 2).sum((1, 2)) <= power).all()


@SCALES
@pytest.mark.parametrize("snr_db", [-10, 20, 45])
@pytest.mark.sampled(3)
def test_the_secrecy_rate_is_the_largest_generalized_eigenvalue(snr_db, amplitude, noise):
    power = 10 ** (snr_db / 10)
    h = channels(200, 4, 5)
    found = optimize_precoder((amplitude * h).astype(np.complex64), power, noise * NOISE, objective=Secrecy)
    grams = [[np.eye(5) + power * x.conj().T @ x for x in (one[:1], one[1:])] for one in h / NOISE[:, None] ** 0.5]
    np.testing.assert_allclose(found.sum_rate, [np.log2(scipy.linalg.eigvalsh(*pair)[-1]) for pair in grams], rtol=1e-3)


@pytest.mark.parametrize(("users", "antennas", "power"), [(3, 6, 10.0), (9, 4, 1e3), (1, 40, 0.01)])
@pytest.mark.sampled(2)
def test_the_default_score_gives_the_rate_of_wmmse(users, antennas, power):
    h = channels(100, users, antennas).astype(np.complex64)
    keywords = {"noise": np.linspace(0.5, 2, users), "weights": np.linspace(2, 1, users)}
    ratio = optimize_precoder(h, power, objective=Plain, **keywords).sum_rate / wmmse(h, power, **keywords).sum_rate
    assert 0.999 < ratio.mean() < 1.01


def test_a_power_far_below_the_budget_is_that_of_the_exact_solver():
    h, floors = channels(100, 3, 3), np.array([3.0, 0.5, 1.5])
    found = optimize_precoder(h, 1e8, NOISE[:3], objective={"name": LeastPower, "floors": floors})
    np.testing.assert_allclose(found.power, min_power(h, 2**floors - 1, NOISE[:3]).power, rtol=1e-3)


def test_least_rates_are_feasible_exactly_where_their_least_power_is_within_the_budget():
    h, floors = channels(200, 5, 4), np.array([2.0, 0.5, 1.0, 0.3, 1.5])
    needed = min_power(h, 2**floors - 1).power
    found = optimize_precoder(h, 6.0, objective=LeastRates, data={"floors": floors[None]})
    assert 40 < found.feasible.sum() < 160
    is_clear = abs(needed / 6 - 1) > 3e-3
    np.testing.assert_array_equal(found.feasible[is_clear], needed[is_clear] < 6)


def test_one_antenna_turns_its_power_down_to_the_leakage():
    most = np.logspace(-7, 3, 60)
    found = optimize_precoder(np.array([[[2.0], [1j]]], np.complex64), 100.0, objective=Leakage, data={"most": most})
    np.testing.assert_allclose(found.power, most.clip(max=100), rtol=1e-3)


@pytest.mark.parametrize(("power", "most"), [(1e3, 1e-4), (1e5, 1e-3)])
def test_a_tight_limit_on_leakage_costs_no_more_than_a_null(power, most):
    h = channels(200, 4, 6)
    target = h[:, 3:] / np.linalg.norm(h[:, 3:], axis=-1, keepdims=True)
    in_null_space = wmmse(h[:, :3] - h[:, :3] @ target.conj().swapaxes(1, 2) @ target, power).sum_rate
    found = optimize_precoder(h.astype(np.complex64), power, objective=Leakage, data={"most": most})
    assert found.sum_rate.mean() > 0.999 * in_null_space.mean()


def test_a_minimum_over_many_users_comes_near_the_exact_solver():
    class Least(Objective):
        traceable = True

        def score(self, h, w, noise):
            rates = super().score(h, w, noise)
            return rates.amin(-1, keepdim=True).expand(rates.shape)

    h = channels(16, 8, 8).astype(np.complex64)
    ratios = optimize_precoder(h, 1e3, objective=Least).rates[:, 0] / max_min_sinr(h, 1e3).rates[:, 0]
    assert 0.995 < ratios.mean() < 1.0001


def test_a_secrecy_rate_that_is_clamped_at_0_finds_its_way_between_similar_channels():
    class Clamped(Secrecy):
        def score(self, h, w, noise):
            return super().score(h, w, noise).clamp(min=0)

    h = 3 * channels(30, 1, 5) + channels(30, 4, 5, seed=1)
    clamped, plain = (optimize_precoder(0.2 * h, 1.0, objective=kind).sum_rate for kind in (Clamped, Secrecy))
    np.testing.assert_allclose(clamped, plain, rtol=1e-3)


def test_a_start_without_some_beams_does_not_keep_them_out():
    h, objective = channels(20, 3, 4), {"name": LeastRates, "floors": 1.0}
    expected = optimize_precoder(h, 10.0, objective=objective).sum_rate
    np.testing.assert_allclose(
        optimize_precoder(h, 10.0, objective=objective, start=np.zeros((4, 3))).sum_rate, expected, 1e-3
    )


def test_the_default_precode_without_constraints_is_the_matched_beam_for_one_user():
    h, ones = torch.tensor(channels(1, 3)), torch.ones(1, dtype=torch.float64)
    torch.testing.assert_close(
        (h @ Plain().precode(h, 4 * ones[0], ones, ones)).abs()[0, 0], 2 * h.norm(), rtol=1e-4, atol=0
    )


def test_a_constraint_can_be_told_of_the_access_points():
    class Unequal(Objective):
        def constraints(self, h, w, noise, transmitters):
            return 1 - w[..., [i for i, owner in enumerate(transmitters) if owner], :].abs().square().sum(-2) / 0.25

    found = optimize_precoder([[1.0, 1j, 0]], [4.0, 9.0], transmitters=[0, 1, 1], objective=Unequal)
    np.testing.assert_allclose(abs(found.precoder[:, 0]), [2, 0.5, 0], atol=2e-3)


def test_a_target_at_right_angles_to_the_user_is_reached():
    found = optimize_precoder(np.eye(2, 3), 10.0, objective=Sensing, data={"least": 7})
    np.testing.assert_allclose(found.sum_rate, 2, rtol=1e-3)


def test_one_call_gives_a_curve_for_which_each_problem_could_be_alone(monkeypatch):
    h, least = channels(6, 4, 6), np.array([[5.0], [30.0], [1e4]])
    keywords = {"weights": WEIGHTS, "objective": SensingWithBeam}
    curve = optimize_precoder(h[None], 10.0, NOISE, data={"least": least}, **keywords)
    assert curve.precoder.shape == (3, 6, 6, 4)
    assert curve.sum_rate[0].mean() > curve.sum_rate[1].mean() + 0.5
    assert not curve.feasible[2].any()
    received = abs(h @ curve.precoder) ** 2
    own = np.einsum("...kk->...k", received[..., :3, :3])
    rates = np.log2(1 + own / (received[..., :3, :].sum(-1) - own + NOISE[:3]))
    np.testing.assert_allclose(curve.rates[:2], rates[:2], atol=1e-12)
    np.testing.assert_allclose(curve.sum_rate[:2], rates[:2] @ WEIGHTS)
    np.testing.assert_allclose(curve.slack[..., 0], received[..., 3, :].sum(-1) / least - 1, atol=1e-12)

    alone = optimize_precoder(h[4], 10.0, NOISE, data={"least": 30}, **keywords)
    np.testing.assert_array_equal(alone.precoder, curve.precoder[1, 4])
    assert alone.iterations == curve.iterations[1, 4] != curve.iterations[1, 3]
    monkeypatch.setitem(chunks.ENTRIES_AT_ONCE, "cpu", 1)
    in_chunks = optimize_precoder(h[None], 10.0, NOISE, data={"least": least}, **keywords)
    np.testing.assert_array_equal(in_chunks.precoder, curve.precoder)


def test_complex_data_can_stand_for_the_extra_row(device):
    class Steered(Objective):
        traceable = True

        def constraints(self, h, w, noise, steering):
            return on_last_row(steering[..., None, :], w) / 20 - 1

    h = torch.tensor(channels(6, 4, 6), device=device)
    found = optimize_precoder(h[:, :3], 10.0, objective=Steered, data={"steering": h[:, 3].numpy(force=True)})
    expected = optimize_precoder(h, 10.0, objective={"name": Sensing, "least": 20})
    torch.testing.assert_close(found.sum_rate, expected.sum_rate, rtol=1e-3, atol=0)
    assert found.feasible.device == h.device


def test_several_budgets_serving_and_streams_are_kept():
    h = channels(20, 5, 6)
    keywords = {"weights": [1, 2.5], "streams": 1, "transmitters": [0, 0, 0, 1, 1, 1], "serving": [[1, 0], [1, 1]]}
    power = np.array([3.0, 7.0])
    data = {"least": np.repeat([[1e-3], [14.0]], 20, 1)}
    found = optimize_precoder(h[None], power, NOISE[:3], objective=Sensing, user_antennas=2, data=data, **keywords)
    assert found.feasible.all()
    assert ((abs(found.precoder) ** 2).reshape(2, 20, 2, 6).sum(-1) <= power).all()
    assert not found.precoder[..., :3, 1].any()
    free = wmmse_mimo(h[:, :4].reshape(20, 2, 2, 6), power, NOISE[:2], **keywords).sum_rate.mean()
    assert found.sum_rate[1].mean() < free - 0.05 < found.sum_rate[0].mean() < 1.02 * free


def test_subcarriers_have_a_constraint_each_or_one_for_the_band():
    class OverBand(Sensing):
        def constraints(self, h, w, noise, least):
            return super().constraints(h, w, noise, least).mean(-2)

    h, data = channels(5, 3, 4, 6), {"least": np.linspace(8, 16, 5)}
    keywords = {"weights": WEIGHTS, "subcarriers": 3, "data": data}
    each = optimize_precoder(h, 10.0, NOISE, objective=Sensing, **keywords)
    apart = optimize_precoder(
        h, 10.0, NOISE, objective=Sensing, weights=WEIGHTS, data={"least": data["least"][:, None]}
    )
    np.testing.assert_allclose(each.sum_rate, apart.sum_rate.mean(1), rtol=2e-3)
    band = optimize_precoder(h, 10.0, NOISE, objective=OverBand, **keywords)
    shared = optimize_precoder(h, 10.0, NOISE, objective=OverBand, shared_power=True, **keywords)
    assert (each.slack.shape, band.slack.shape) == ((5, 3, 1), (5, 1))
    assert (np.diff([x.sum_rate for x in (each, band, shared)], axis=0) > 0).all()
    assert ((abs(band.precoder) ** 2).sum((2, 3)) <= 10).all()
    assert (abs(shared.precoder) ** 2).sum((2, 3)).max() > 10.1
    assert (shared.power <= 10).all()


def test_a_start_is_never_lost_and_restarts_only_help():
    h, keywords = channels(60, 7, 4), {"objective": Sensing, "data": {"least": 120}}
    once = optimize_precoder(h, 100.0, **keywords)
    often = optimize_precoder(h, 100.0, restarts=4, **keywords)
    again = optimize_precoder(h, 100.0, start=often, iterations=1, **keywords)
    gains = (often.sum_rate - once.sum_rate)[once.feasible]
    assert gains.min() >= -1e-9
    assert gains.max() > 0.1
    assert (again.sum_rate - often.sum_rate)[often.feasible].min() > -1e-9


@pytest.mark.slow
def test_a_class_that_is_not_traceable_and_the_default_precode_end_at_the_same_rates():
    h = torch.tensor(channels(4, 3, 5))
    objective = Sensing()
    objective.shared_data = {"least": torch.tensor(25.0)}
    replayed, in_torch = (optimize_precoder(h, 10.0, objective=objective, backend=b) for b in ("fused", "torch"))
    torch.testing.assert_close(replayed.sum_rate, in_torch.sum_rate, rtol=1e-4, atol=0)
    ones = torch.ones(3, dtype=torch.float64)
    torch.testing.assert_close(objective.rates(h, 10 * ones[0], ones, ones[:2]), replayed.rates, rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_cuda_source_takes_the_steps_of_the_cpu(emulated_gpu):
    def solve():
        data = {"least": np.linspace(2, 9, 5)}
        return optimize_precoder(channels(5, 3, 4), 10.0, objective=SensingWithBeam, data=data, iterations=3)

    expected = solve()
    emulated_gpu()
    np.testing.assert_allclose(solve().precoder, expected.precoder, atol=1e-6)


def test_an_objective_with_a_precoder_of_its_own_takes_no_search():
    class Nulling(Objective):
        extra_receivers = 1

        def precode(self, h, power, noise, weights, share):
            return zero_forcing(h, power * share, noise)[..., :-1]

    h = channels(5, 4, 6)
    found = optimize_precoder(h, 10.0, NOISE, objective=Nulling, data={"share": np.linspace(0.2, 1, 5)})
    expected = zero_forcing(h, np.linspace(2, 10, 5), NOISE)[..., :3]
    np.testing.assert_allclose(found.rates, np.log2(1 + sinrs(h[:, :3], expected, NOISE[:3])))
    assert found.feasible.all()
    np.testing.assert_allclose(optimize_precoder(h, 10.0).sum_rate, wmmse(h, 10.0).sum_rate, rtol=1e-3)
    with pytest.raises(ValueError, match="SumRate has a precoder of its own"):
        optimize_precoder(h, 10.0, restarts=2)


def slip(**members):
    return type("Slip", (Objective,), {"traceable": True, "extra_receivers": 1} | members)


LEAST = {"least": np.linspace(1, 9, 12)}
SLIPS = {
    r"Slip.score\(\) must return real \[\d+, 3\]": slip(score=lambda s, h, w, n: (h @ w).abs().sum(-1)),
    r"Slip.score\(\) must be differentiable": slip(score=lambda s, h, w, n: (h @ w).detach().abs()[..., 0, :]),
    r"Slip.score\(\) is NaN": slip(score=lambda s, h, w, n: (h @ w).real[..., 0, :].sqrt()),
    r"Slip.score\(\) gave one channel two": slip(score=lambda s, h, w, n: (h @ w).abs()[..., 0, :] / h.abs().max()),
    r"Slip.constraints\(\) must return real.*float64 \[\d+\]": slip(
        constraints=lambda s, h, w, n: on_last_row(h, w)[..., 0]
    ),
    r"Slip.constraints\(\) must return real.*bool": slip(constraints=lambda s, h, w, n: on_last_row(h, w) > 1),
    r"Slip.constraints\(\) must return real.*list": slip(constraints=lambda s, h, w, n: [on_last_row(h, w)]),
    r"Slip.constraints\(\) is NaN": slip(constraints=lambda s, h, w, n: (-on_last_row(h, w)).log()),
    "in its derivative, is NaN": slip(constraints=lambda s, h, w, n: (0 * on_last_row(h, w)).sqrt() + 1),
    "is on a scale of": slip(constraints=lambda s, h, w, n: 1e-12 * on_last_row(h, w) - 1e-11),
    r"Slip.constraints\(\) takes least, which was not given": slip(constraints=Sensing.constraints),
    "Slip fails in a trial on h .* through data=": slip(
        constraints=lambda s, h, w, n: on_last_row(h, w) - torch.ones(12, 1)
    ),
    "Slip.constraint is never used": slip(constraint=Sensing.constraints),
    "is on a scale of 1e-06": slip(constraints=lambda s, h, w, n: 1e-6 - on_last_row(h, w)),
    "Slip.precoding is never used": slip(precoding=lambda s, h, *_: h.mH),
    "Slip.extra_beam is never used": slip(extra_beam=1),
    "Slip.extra_beams must be": slip(extra_beams=-1),
    "leave no user": slip(extra_receivers=4),
    r"Slip.precode\(\) would ignore": slip(constraints=Sensing.constraints, precode=lambda s, h, *_: h.mH),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_in_the_class_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        optimize_precoder(channels(12, 4, 6), 10.0, objective=SLIPS[message])


def test_a_nan_that_only_the_search_meets_in_a_late_problem_is_an_error():
    class Late(Sensing):
        def score(self, h, w, noise, least):
            return super().score(h, w, noise) + 0 * (40.5 - on_last_row(h, w) * (least > 45)[..., None]).sqrt()

    with pytest.raises(ValueError, match=r"Late.score\(\) is NaN"):
        optimize_precoder(channels(12, 4, 6), 10.0, objective=Late, data={"least": [1] * 11 + [50]})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"data": {"least": np.ones(5)}}, r"Sensing's least has shape \[5\], .* batch's, \[12\]"),
        ({"data": {"least": np.ones((7, 1))}}, r"h\[None\]"),
        ({"data": {"least": np.ones((12, 5))}}, "Sensing"),
        ({"data": {"least": [np.nan] * 12}}, "Sensing's least"),
        ({"data": {"lest": 1}}, "no method of Sensing takes"),
        ({"data": [1]}, "data must be a dict"),
        ({"data": LEAST, "objective": {"name": Sensing, "least": 2}}, "both in data and beside"),
        ({"data": LEAST, "objective": slip(constraints=lambda s, h, w, n, least: on_last_row(h, w) / least)}, "Slip"),
        ({"data": LEAST, "noise": np.ones(3)}, "for each extra receiver"),
        ({"data": LEAST, "weights": np.ones(4)}, r"weights must broadcast against \[..., 3\]"),
        ({"data": LEAST, "start": np.ones((6, 4))}, r"start's precoder must have shape \[12, 6, 3\]"),
        ({"data": LEAST, "subcarriers": 5}, r"h must have shape \[..., 5,"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        optimize_precoder(channels(12, 4, 6), 10.0, **{"objective": Sensing} | keywords)


def test_a_detached_part_of_a_score_gets_a_warning():
    half = slip(score=lambda s, h, w, n: Objective.score(s, h, w, n) / 9 + Objective.score(s, h, w.detach(), n))
    with pytest.warns(UserWarning, match="Slip.score.* is not the slope of its values"):
        optimize_precoder(channels(12, 4, 6), 10.0, objective=half, iterations=1)

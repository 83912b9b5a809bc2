"""`pilot_patterns` and `estimate_links`, held to the closed forms of their errors."""

import numpy as np
import pytest
import torch
from conftest import small
from problems import gaussian, links_of, plain_channel

from zosga_torch import Links, Scenario, estimate_links, optimize_surface, pilot_patterns

LINKS = links_of(5, users=2, antennas=3, elements=6)


def with_ones(patterns):
    return np.column_stack([np.ones(len(patterns)), patterns])


def measure(links, patterns, variance=0.0):
    h = plain_channel(links, np.asarray(patterns).reshape(len(patterns), *[1] * (links[0].ndim - 2), -1))
    return h + np.sqrt(variance) * gaussian(np.random.default_rng(9), *h.shape)


def gains_of(links):
    """`[..., K, 1 + N, M]`"""
    cascaded = links[1] if len(links) == 2 else links[1][..., None] * links[2][..., None, :, :]
    return np.concatenate([links[0][..., None, :], cascaded], -2)


def test_hadamard_patterns_are_signs_with_orthogonal_columns_at_any_size():
    for elements in [*range(1, 70), 100, 256]:
        z = with_ones(pilot_patterns(elements, kind="hadamard").numpy())
        assert set(z.ravel()) <= {1, -1}
        np.testing.assert_array_equal(z.T @ z, len(z) * np.eye(elements + 1))
        assert elements < len(z) <= elements + 8
    assert [len(pilot_patterns(n, kind="hadamard")) for n in (3, 11, 32, 40)] == [4, 12, 36, 44]


@pytest.mark.parametrize("kind", ["dft", "hadamard", "on_off", "random"])
def test_every_count_of_patterns_has_full_rank(kind):
    for elements in (1, 5, 8, 18):
        for count in range(1, 2 * elements + 6):
            z = with_ones(pilot_patterns(elements, count, kind).numpy())
            assert (len(z), np.linalg.matrix_rank(z)) == (count, min(count, elements + 1))
            assert set(abs(z).round(12).ravel()) <= {0, 1} if kind == "on_off" else np.allclose(abs(z), 1)


def test_the_seed_chooses_the_random_patterns():
    first, same, other = (pilot_patterns(500, 40, "random", seed) for seed in (1, 1, 2))
    assert torch.equal(first, same)
    assert (first * other.conj()).mean().abs() < 0.03


@pytest.mark.parametrize(
    ("kind", "count", "errors"),
    [
        ("dft", None, [1 / 7] * 7),
        ("dft", 20, [1 / 20] * 7),
        ("hadamard", None, [1 / 8] * 7),
        ("on_off", None, [1, *[2] * 6]),
    ],
)
def test_the_errors_of_least_squares_are_the_closed_forms(kind, count, errors):
    links, variance = links_of(2000, users=2, antennas=3, elements=6), np.array([[0.01], [0.3]])
    patterns = pilot_patterns(6, count, kind)
    np.testing.assert_allclose(
        gains_of(estimate_links(measure(links, patterns), patterns)), gains_of(links), atol=1e-12
    )
    found = abs(gains_of(estimate_links(measure(links, patterns, variance), patterns)) - gains_of(links)) ** 2
    np.testing.assert_allclose(found.mean((0, 3)), variance * errors, rtol=0.05)


@pytest.mark.parametrize("count", [3, 7, 12, 300])
def test_the_error_of_lmmse_is_the_closed_form_with_any_number_of_pilots(count):
    rng = np.random.default_rng(0)
    roots = gaussian(rng, 2, 7, 7) * 0.5 ** np.arange(7) * np.array([1e-6, 3e-7])[:, None, None]  # of each row's C
    mean, variance = 1e-6 * gaussian(rng, 2, 7, 3), np.array([2e-13, 5e-14])
    true, prior = (mean + roots @ gaussian(rng, 4000, 2, 7, 3) for _ in range(2))
    patterns = pilot_patterns(6, count, "random")
    z = with_ones(patterns.numpy())
    channels = np.moveaxis(z @ true, -2, 0) + np.sqrt(variance)[:, None] * gaussian(rng, count, 4000, 2, 3)
    estimate = estimate_links(
        channels.astype(np.complex64), patterns, variance, prior=(prior[:, :, 0], prior[:, :, 1:])
    )
    for k, root in enumerate(roots):
        left = np.linalg.inv(np.linalg.inv(root @ root.conj().T) + z.conj().T @ z / variance[k])
        found = (abs(gains_of(estimate) - true)[:, k] ** 2).mean((0, 2))
        np.testing.assert_allclose(found, left.diagonal().real, rtol=0.05)


def test_a_prior_may_be_three_links_on_subcarriers_with_one_g():
    direct, irs_user, ap_irs = links_of(600, users=2, antennas=3, elements=6)
    links = (direct.reshape(200, 3, 2, 3), irs_user.reshape(200, 3, 2, 6), ap_irs[0])
    patterns = pilot_patterns(6, 4)
    channels = measure((links[0][:5], links[1][:5], links[2]), patterns, 0.01)
    from_hops = estimate_links(channels, patterns, 0.01, prior=links)
    from_products = estimate_links(channels, patterns, 0.01, prior=(links[0], gains_of(links)[..., 1:, :]))
    assert from_hops.cascaded.shape == (5, 3, 2, 6, 3)
    np.testing.assert_allclose(from_hops.cascaded, from_products.cascaded)


def test_each_problem_may_have_its_own_patterns():
    patterns = pilot_patterns(6, 45, "random").numpy().reshape(9, 5, 6)
    estimate = estimate_links(plain_channel(LINKS, patterns), patterns)
    np.testing.assert_allclose(gains_of(estimate), gains_of(LINKS), atol=1e-12)


@pytest.mark.parametrize("has_prior", [False, True])
def test_it_is_differentiable_in_all_arguments(has_prior):
    rng = np.random.default_rng(0)
    channels, *prior = (torch.tensor(gaussian(rng, *s)) for s in [(3, 2, 1, 2), (6, 1, 2), (6, 1, 2, 2)])
    inputs = [x.requires_grad_() for x in (channels, pilot_patterns(2), torch.tensor(0.3).double(), *prior)]

    def estimate(channels, patterns, noise, *prior):
        return tuple(estimate_links(channels, patterns, noise, prior=prior if has_prior else None))

    assert torch.autograd.gradcheck(estimate, inputs)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.sampled(2)
def test_the_estimate_serves_as_links(kind):
    patterns = pilot_patterns(6)
    estimate = estimate_links(kind(measure(LINKS, patterns)), patterns)
    c = np.exp(1j * np.arange(6))
    assert estimate.elements == 6
    assert type(estimate.direct) is type(estimate.effective(c)) is type(kind(0))
    np.testing.assert_allclose(estimate.effective(c), plain_channel(LINKS, c))
    np.testing.assert_allclose(optimize_surface(estimate, 5.0).sum_rate, optimize_surface(LINKS, 5.0).sum_rate, 1e-4)
    levels = {"power_dbm": 35, "noise_dbm": 30, "held_out": 0}
    ours, true = (small(Scenario.from_links(*links, **levels), method="random") for links in ([estimate], LINKS))
    assert ours.sum_rate.mean == pytest.approx(true.sum_rate.mean, rel=1e-5)


def test_wideband_estimates_make_a_wideband_scenario():
    links = Scenario.load("one_irs", irs_shape=[1, 3], subcarriers=2, delay_spread_ns=50).channel(5).draw(0)
    patterns = pilot_patterns(3)
    estimate = estimate_links(links.effective(patterns[:, None]), patterns)
    drawn = Scenario.from_links(estimate, steps_per_sample=1).channel(1).draw(3)
    c = torch.tensor([1, 1j, -1])
    torch.testing.assert_close(drawn.effective(c)[0], links.effective(c)[3], atol=1e-10, rtol=1e-4)


PATTERNS = pilot_patterns(6).numpy()
CHANNELS = measure(LINKS, PATTERNS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channels": CHANNELS[:4], "patterns": PATTERNS[:4]}, "needs 7 independent .* add 3 more, or give a prior"),
        ({"patterns": PATTERNS[[0, 1, 2, 3, 4, 5, 5]]}, "these 7 have 6; add 1 more"),
        ({"patterns": PATTERNS.T}, r"must be \[7, N\]"),
        ({"patterns": np.angle(PATTERNS)}, r"exp\(1j \* phases\)"),
        ({"channels": CHANNELS[:, 0, 0, 0]}, "None, None"),
        ({"channels": CHANNELS * np.nan}, "channels must be finite"),
        ({"prior": LINKS}, "a prior needs noise"),
        ({"prior": LINKS, "noise": 0}, "above 0"),
        ({"prior": LINKS, "noise": np.ones(5)}, "one value per row"),
        ({"prior": LINKS[0], "noise": 1}, "batch of links"),
        ({"prior": tuple(link[0] for link in LINKS), "noise": 1}, "2 or more samples"),
        ({"prior": links_of(5, users=2, antennas=3, elements=7), "noise": 1}, "6 elements"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        estimate_links(**{"channels": CHANNELS, "patterns": PATTERNS} | change)


def test_a_prior_of_few_samples_gets_a_warning():
    with pytest.warns(UserWarning, match="2 samples span at most 3 of the 7"):
        estimate_links(CHANNELS, PATTERNS, 0.1, prior=Links(*[torch.tensor(link[:2]) for link in LINKS]))


@pytest.mark.parametrize("arguments", [(0,), (4, 0), (4, None, "walsh"), (4.5,), (10**6,)], ids=str)
def test_bad_patterns_are_refused(arguments):
    with pytest.raises(ValueError, match=r"elements|count|kind"):
        pilot_patterns(*arguments)

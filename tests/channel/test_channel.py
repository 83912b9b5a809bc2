import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import channels
from scipy import stats

from zosga_torch import d_matrix, sum_rate
from zosga_torch.channel.geometry import PlanarArray, Propagation, RicianLaw
from zosga_torch.channel.imperfect import relative_deviation, white_errors
from zosga_torch.channel.links import Links, coefficient_gradient
from zosga_torch.channel.model import Channel
from zosga_torch.channel.rician import Rician
from zosga_torch.channel.streams import LATTICE_MULTIPLIER, Purpose, Streams, philox

CPU = torch.device("cpu")
# Random123's known answers: counter, key, result.
KNOWN_ANSWERS = [
    "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]


@pytest.mark.parametrize("line", KNOWN_ANSWERS)
def test_philox_gives_the_published_answers(line, device):
    words = [int(word, 16) for word in line.split()]
    result = philox([torch.tensor([word], device=device) for word in words[:4]], words[4] | words[5] << 32)
    assert [word.item() for word in result] == words[6:]


def test_the_streams_start_with_the_published_answer(backend, dtype, device):
    uniform = Streams(0, 0, 1, dtype, device, backend).uniform(Purpose.FIXED_LINKS, 0, 4)
    assert (uniform[0] * 2**24).tolist() == [int(word, 16) >> 8 for word in KNOWN_ANSWERS[0].split()[6:]]


def test_the_streams_follow_their_laws(backend, dtype):
    streams = Streams(3, 0, 250, dtype, CPU, backend)
    z = streams.gaussian(Purpose.LEARNING, 5, 201).flatten().numpy()
    assert stats.kstest(abs(z) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(z), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert stats.kstest(streams.normal(Purpose.DIRECTION, 0, 201).flatten(), "norm").pvalue > 1e-3
    assert stats.kstest(streams.uniform(Purpose.START, 0, 201).flatten(), "uniform").pvalue > 1e-3


def test_every_part_of_the_key_gives_an_independent_stream(backend):
    streams = Streams(3, 0, 1, torch.float64, CPU, backend)
    others = [replace(streams, seed=4), replace(streams, seed=3 + 2**32), replace(streams, first=1)]
    rows = [s.normal(Purpose.LEARNING, 0, 10_000) for s in [streams, *others]]
    rows += [streams.normal(Purpose.LEARNING, 1, 10_000), streams.normal(Purpose.EVALUATION, 0, 10_000)]
    assert (torch.cat(rows).corrcoef() - torch.eye(6)).abs().max() < 0.04


def test_a_simulations_numbers_do_not_depend_on_its_batch(backend, dtype):
    whole = Streams(3, 0, 30, dtype, CPU, backend)
    assert torch.equal(replace(whole, first=11, count=5).gaussian(2, 9, 13), whole.gaussian(2, 9, 13)[11:16])


def exponential(r, size):
    return r ** abs(np.subtract.outer(range(size), range(size)))


def assert_law(first, second, gain, factor_db, correlation):
    """Two realizations share the fixed part, which is white. Their difference is scattered."""
    first, second = first.flatten(1).numpy(), second.flatten(1).numpy()
    factor, difference = 10 ** (factor_db / 10), first - second
    fixed = first.T @ second.conj() / len(first) / gain
    scattered = difference.T @ difference.conj() / (2 * len(first)) / gain
    np.testing.assert_allclose(np.mean(abs(first) ** 2) / gain, 1, atol=0.02)
    np.testing.assert_allclose(fixed, factor / (1 + factor) * np.eye(len(fixed)), atol=0.03)
    np.testing.assert_allclose(scattered * (1 + factor), correlation, atol=0.03)


def test_links_have_their_powers_rician_factors_and_correlations():
    ap, users, surfaces = (0, 0, 0), [(10, 0, 0), (0, 20, 0), (3, 4, 0)], {(5, 5, 2): (2, 3), (-4, 1, 2): (2, 1)}
    direct, incoming, outgoing = Propagation(-30, 3.4, -5), Propagation(-30, 2.2, 5), Propagation(-30, 3, 2)
    built = [PlanarArray(at, shape) for at, shape in surfaces.items()]
    law = RicianLaw(
        aps=[PlanarArray(ap, (1, 2))],
        surfaces=built,
        user_places=users,
        ap_user=direct,
        irs_user=outgoing,
        ap_irs=incoming,
        ap_correlation=0.4,
        irs_correlation=0.5,
        user_correlations=[0, 0.7, 1],
    )
    channel = Channel(Rician(law), Streams(0, 0, 20_000, torch.float32, CPU, "fused"))
    a, b = channel.draw(0), channel.draw(1)
    for k, user in enumerate(users):
        assert_law(a.direct[:, k], b.direct[:, k], 1e-3 * math.dist(ap, user) ** -3.4, -5, exponential(0.4, 2))
    for (at, (rows, columns)), part in zip(surfaces.items(), [slice(0, 6), slice(6, 8)], strict=True):
        correlation = np.kron(np.kron(exponential(0.5, rows), exponential(0.5, columns)), exponential(0.4, 2))
        assert_law(a.ap_irs[:, part], b.ap_irs[:, part], 1e-3 * math.dist(ap, at) ** -2.2, 5, correlation)
        for k, r in enumerate([0, 0.7, 1]):
            correlation = np.kron(exponential(r, rows), exponential(r, columns))
            assert_law(
                a.irs_user[:, k, part], b.irs_user[:, k, part], 1e-3 * math.dist(at, users[k]) ** -3, 2, correlation
            )
    across_surfaces = (a.irs_user - b.irs_user)[:, 2, 5:7].T.corrcoef()[0, 1]
    assert abs(across_surfaces) < 0.03


def test_the_effective_channel_and_its_gradient():
    links = Links(*[torch.tensor(channels(7, *shape, seed=i)) for i, shape in enumerate([(3, 5), (3, 4), (4, 5)])])
    c, w = torch.tensor(channels(2, 7, 4, seed=3), requires_grad=True), torch.tensor(channels(7, 5, 3, seed=4))
    h, levels = links.effective(c), {"noise": [0.5, 1, 2], "weights": [3, 0.2, 1]}
    torch.testing.assert_close(h, links.direct + links.irs_user @ torch.diag_embed(c) @ links.ap_irs)
    sum_rate(h[1], w, **levels).sum().backward()
    torch.testing.assert_close(2 * coefficient_gradient(links, d_matrix(h[1].detach(), w, **levels)), c.grad[1])


def test_estimation_errors_have_their_level_and_are_independent():
    h = torch.tensor(channels(1, 1, 2, 5) * [[1], [1e-4]]).expand(3, 4000, 2, 5)
    streams = Streams(0, 0, 4000, torch.float64, CPU, "fused")
    errors = white_errors(h, relative_deviation(h, -20), streams, Purpose.ESTIMATION, 0)
    level = errors.abs().square().mean((1, 3)) / h.abs().square().mean((1, 3))
    torch.testing.assert_close(level, torch.full_like(level, 0.01), rtol=0.03, atol=0)
    assert (errors[:, :, 0].flatten(1).corrcoef() - torch.eye(3)).abs().max() < 0.03


def test_radius_and_angle_are_independent_far_into_both_tails():
    """Every word of both tails, so this counts the lattice's points and involves no chance."""
    for first in (0, 2**32 - 2**16):
        words = np.arange(first, first + 2**16, dtype=np.uint64)
        counts = np.histogram2d(words, words * np.uint64(LATTICE_MULTIPLIER) % np.uint64(2**32), bins=16)[0]
        assert abs(counts - 256).max() <= 4


def test_gaussians_have_their_moments_and_their_parts_are_independent():
    z = Streams(1, 0, 2000, torch.float64, CPU, "fused").gaussian(Purpose.LEARNING, 0, 1000)
    x, y = math.sqrt(2) * z.real, math.sqrt(2) * z.imag
    for values, expected in [
        (x, 0),
        (x * x, 1),
        (y**4, 3),
        (x**6, 15),
        (x * y, 0),
        ((x * y) ** 2, 1),
        (x[:, 1:] * y[:, :-1], 0),
    ]:
        assert abs(values.mean() - expected) < 4 * values.std() / values.numel() ** 0.5

"""L-BFGS on its own, against closed forms."""

import torch

from zosga_torch.objectives import ascent


def quadratics(conditions, size):
    """The curvatures A, each with its own condition number, and the peaks of 1 − (x − peak)ᵀ A (x − peak) / 2."""
    generator = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(len(conditions), size, size, dtype=torch.float64, generator=generator))[0]
    spectra = torch.tensor(conditions, dtype=torch.float64)[:, None] ** torch.linspace(-1, 0, size)
    peaks = torch.randn(len(conditions), size, dtype=torch.float64, generator=generator)
    return axes * spectra[:, None] @ axes.mT, peaks


def test_it_finds_the_peak_of_a_quadratic_in_far_fewer_rounds_than_the_condition_number():
    curvatures, peaks = quadratics([1, 30, 3000], size=9)

    def value_and_gradient(x):
        gradient = (curvatures @ (peaks - x)[..., None])[..., 0]
        return 1 - ((peaks - x) * gradient).sum(-1) / 2, gradient

    start = torch.zeros_like(peaks)
    value, gradient = value_and_gradient(start)
    first = ascent.Climb.at(value, start, gradient)
    found = ascent.climb(value_and_gradient, ascent.Space(), first, 2000, lambda value: 1e-14 * value.abs())
    torch.testing.assert_close(found.point, peaks, rtol=0, atol=1e-4)
    assert (found.rounds < torch.tensor([15, 60, 400])).all()


def test_the_two_loops_give_the_bfgs_matrix_times_the_gradient():
    curvatures, gradient = quadratics([5, 100], size=11)
    steps = torch.randn(2, ascent.MEMORY, 11, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    falls, scale = steps @ curvatures, torch.tensor([[0.3], [2.0]], dtype=torch.float64)
    direction = ascent._direction(gradient, steps, falls, scale)
    identity = torch.eye(11, dtype=torch.float64)
    for b in range(2):
        inverse = scale[b] * identity
        for s, y in zip(steps[b].flip(0), falls[b].flip(0), strict=True):  # the oldest first
            away = identity - torch.outer(s, y) / (s @ y)
            inverse = away @ inverse @ away.T + torch.outer(s, s) / (s @ y)
        torch.testing.assert_close(direction[b], inverse @ gradient[b])

"""gradient="analytic": its values, and its refusals."""

import numpy as np
import pytest
import torch
from reference import channels

from zosga_torch import wmmse, wmmse_mimo


def inputs(shape=(4, 6), dtype=torch.float64):
    rng = np.random.default_rng(1)
    values = [
        channels(3, *shape),
        np.array([[2.0], [5.0]]),
        rng.uniform(0.5, 2, (3, shape[0])),
        rng.uniform(0.5, 2, shape[0]),
    ]
    return [torch.tensor(x, dtype=dtype if np.isrealobj(x) else dtype.to_complex(), requires_grad=True) for x in values]


def rate(h, power, noise, weights, iterations=3000, **options):
    return wmmse(h, power, noise, weights=weights, iterations=iterations, **options).sum_rate


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_it_is_the_finite_difference_of_the_converged_rate(shape):
    assert torch.autograd.gradcheck(lambda *x: rate(*x, gradient="analytic", backend="fused"), inputs(shape), atol=1e-6)


def test_it_approaches_the_unrolled_gradient_as_the_iteration_converges(dtype, backend):
    def distance(iterations):
        given, scale = inputs(dtype=dtype), torch.tensor([[1.0, -2, 3], [0.5, 1, 2]])
        analytic, unrolled = (
            torch.autograd.grad((scale * rate(*given, iterations, **options)).sum(), given)
            for options in ({"gradient": "analytic", "backend": backend}, {"backend": "torch"})
        )
        assert [(g.dtype, g.shape) for g in analytic] == [(x.dtype, x.shape) for x in given]
        return max((a - u).norm() / u.norm() for a, u in zip(analytic, unrolled, strict=True))

    assert distance(3) > 1e-2
    assert distance(200) < 1e-5


def test_one_users_gradients_have_a_closed_form_in_physical_units_and_at_no_power():
    h = torch.tensor(1e-6 * channels(1, 3), dtype=torch.complex64)
    power, noise = torch.tensor([0.0, 2.0], requires_grad=True), torch.tensor(1e-12, requires_grad=True)
    wmmse(h, power, noise, gradient="analytic", update="bisection").sum_rate.sum().backward()
    gain = float(h.abs().square().sum()) / 1e-12
    assert power.grad.tolist() == pytest.approx([gain / np.log(2), gain / (1 + 2 * gain) / np.log(2)], rel=1e-5)
    assert noise.grad.item() == pytest.approx(-2 * gain / (1 + 2 * gain) / np.log(2) / 1e-12, rel=1e-5)


def test_restarts_differentiate_the_start_that_won():
    h = torch.tensor(channels(12, 5, 3), requires_grad=True)
    options = {"iterations": 300, "restarts": 3}
    (analytic,) = torch.autograd.grad(wmmse(h, 20.0, gradient="analytic", **options).sum_rate.sum(), h)
    change = 1e-6 * torch.tensor(channels(12, 5, 3, seed=1))
    above, below = (wmmse(h.detach() + step, 20.0, **options).sum_rate for step in (change, -change))
    torch.testing.assert_close((analytic.conj() * change).real.sum((1, 2)), (above - below) / 2, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("output", ["precoder", "rates"])
def test_a_gradient_of_another_output_is_an_error(output):
    solution = wmmse(inputs()[0], 2.0, gradient="analytic")
    with pytest.raises(ValueError, match=f"a gradient of {output}"):
        (solution.sum_rate.sum() + getattr(solution, output).abs().sum()).backward()


@pytest.mark.parametrize("first", range(4))
def test_a_second_derivative_is_an_error(first):
    given = inputs()
    (gradient,) = torch.autograd.grad(rate(*given, 5, gradient="analytic").sum(), given[first], create_graph=True)
    with pytest.raises(ValueError, match="second derivative"):
        torch.autograd.grad(gradient.abs().sum(), given[0])


def test_other_derivatives_that_it_lacks_are_errors():
    h, power, *_ = (x.detach() for x in inputs())

    def of_power(power):
        return wmmse(h, power, gradient="analytic").sum_rate.sum()

    with pytest.raises(ValueError, match="no gradient in init"):
        wmmse(h, 2.0, init=h.mH.clone().requires_grad_(), gradient="analytic")
    with pytest.raises(ValueError, match="no forward mode"):
        torch.func.jvp(of_power, (power,), (power,))
    with pytest.raises(ValueError, match="second derivative"):
        torch.func.jacrev(torch.func.jacrev(of_power))(power)
    with pytest.raises(ValueError, match="unrolled, analytic"):
        wmmse(h, 2.0, gradient="exact")


def test_the_unrolled_gradient_follows_a_greedy_start_with_fewer_streams():
    h, direction = (torch.tensor(channels(3, 3, 4, seed=seed)) for seed in (0, 1))

    def rate(step):
        return wmmse_mimo(h + step * direction, 100.0, streams=2, init="greedy", backend="torch").sum_rate

    assert torch.autograd.gradcheck(rate, torch.zeros((), dtype=torch.float64, requires_grad=True))


def test_second_derivatives_agree_in_both_modes():
    def rate(power):
        return wmmse(torch.tensor(channels(4, 6)), power, iterations=3, backend="torch").sum_rate

    power, forward, reverse = torch.tensor(2.0, dtype=torch.float64), torch.func.jacfwd, torch.func.grad
    torch.testing.assert_close(forward(forward(rate))(power), reverse(reverse(rate))(power))


def test_the_first_watt_goes_to_the_user_who_counts_most():
    h, power = torch.tensor([[2.0, 0], [0, 1]], dtype=torch.float64), torch.zeros((), requires_grad=True)
    wmmse(h, power, [1, 0.5], weights=[1, 7], gradient="analytic").sum_rate.backward()
    assert power.grad.item() == pytest.approx(7 / 0.5 / np.log(2))

import io

import numpy as np
import pytest
import torch
from conftest import chunk_of
from reference import channels

from zosga_torch import AdaptiveZoSGA, Parameter, ResponseFit, Scenario, ZoSGA, d_matrix, sum_rate, wmmse
from zosga_torch.channel.links import Links
from zosga_torch.channel.streams import Purpose

LEVELS = {"noise": [0.5, 1.0, 2.0, 1.0], "weights": [2.0, 0.5, 1.0, 1.0]}


def black_box(dtype=torch.float64):
    shapes = [(1, 4, 6), (1, 4, 5), (1, 5, 6)]
    links = Links(*[torch.tensor(channels(*shape, seed=i)).to(dtype.to_complex()) for i, shape in enumerate(shapes)])
    return lambda theta: links.effective(torch.exp(1j * theta))


@pytest.mark.parametrize("directions", [1, 3])
def test_the_mean_estimate_is_the_true_gradient(dtype, backend, directions):
    measure, theta = black_box(dtype), torch.linspace(-3.141, 2, 5, dtype=dtype, requires_grad=True)
    h = measure(theta[None, None])[0]
    w = wmmse(h.detach(), 2.0, **LEVELS, iterations=2).precoder
    (exact,) = torch.autograd.grad(sum_rate(h, w, **LEVELS).sum(), theta)

    options = {
        "directions": directions,
        "smoothing": 1e-2 if dtype == torch.float32 else 1e-12,
        "wmmse": {"iterations": 2},
    }
    method = ZoSGA(theta.detach().expand(10_000, 5), 2.0, **LEVELS, **options, backend=backend)
    method.tell(measure(method.ask()))
    assert ((method.gradient.mean(0) - exact).abs() < 4 * method.gradient.std(0) / 100).all()
    # For Gaussian directions, the mean squared error is (S + 1) |g|² / directions.
    error = (method.gradient - exact).square().sum(-1).mean() / exact.square().sum()
    assert error == pytest.approx(6 / directions, rel=0.1)


def test_a_step_is_the_papers_rule(backend):
    parameters = [Parameter(), Parameter(0, 1, periodic=False, step_size=0.01)]
    theta = torch.tensor([[3.1, -1.0, 0.5, 0.999]], dtype=torch.float64)
    method = ZoSGA(theta, 1.0, parameters=parameters, smoothing=0.01, decay=0.5, decay_steps=2, backend=backend)
    for t in range(4):
        before, u, settings = method.result(), method.normal()[0], method.ask()
        torch.testing.assert_close(
            settings, method.project(torch.stack([before, before + 0.01 * u, before - 0.01 * u]))
        )
        h = torch.tensor(channels(1, 1, 4, 6, seed=t) + 0.01 * channels(3, 1, 4, 6, seed=9 + t), requires_grad=True)
        w = method.tell(h).precoder
        (twice_d,) = torch.autograd.grad(sum_rate(h[0], w).sum(), h)
        slope = (twice_d[0].conj() / 2 * (h[1] - h[2])).real.sum().detach() / 0.01
        step = torch.tensor([0.4, 0.4, 0.01, 0.01], dtype=torch.float64) * 0.5 ** min(t, 2)
        torch.testing.assert_close(method.result(), method.project(before + step * u * slope))


@pytest.mark.parametrize("decay", [0.5, 1])
def test_the_sampled_iterate_is_drawn_in_proportion_to_its_step(decay):
    method = ZoSGA(torch.zeros(8000, 5, dtype=torch.float64), 1.0, output="sampled", decay=decay, decay_steps=2)
    iterates = []
    for _ in range(4):
        iterates.append(method.theta)
        method.tell(black_box()(method.ask()))
    shares = [(method.result() == iterate).all(-1).double().mean() for iterate in iterates]
    steps = np.array([1, decay, decay**2, decay**2])
    np.testing.assert_allclose(shares, steps / steps.sum(), atol=0.02)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (ZoSGA, {"output": "sampled"}),
        (AdaptiveZoSGA, {"directions": np.int64(2)}),
        (ResponseFit, {"align_phase": True, "memory": 12}),
    ],
)
def test_a_saved_state_continues_exactly(make, options):
    def run(method, steps):
        for _ in range(steps):
            method.tell(black_box()(torch.tensor(method.ask())).numpy())
        return method.result()

    first, second, file = (
        make(np.zeros((3, 5)), 1.0, seed=4, **options),
        make(np.ones((3, 5)), 1.0, **options),
        io.BytesIO(),
    )
    run(first, 5)
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    np.testing.assert_array_equal(run(first, 5), run(second, 5))


def test_misuse_of_ask_and_tell_is_named_and_changes_nothing():
    method = ZoSGA(np.zeros(5), 1.0)
    with pytest.raises(ValueError, match="call ask"):
        method.tell(channels(3, 4, 6))
    settings = method.ask()
    with pytest.raises(ValueError, match=r"shape \[3\]"):
        method.tell(channels(2, 4, 6))
    with pytest.raises(ValueError, match="must be finite"):
        method.tell(np.nan * channels(3, 4, 6))
    with pytest.raises(ValueError, match="same method"):
        method.load_state_dict(AdaptiveZoSGA(np.zeros(5), 1.0).state_dict())
    with pytest.raises(ValueError, match="upgrade"):
        method.load_state_dict(method.state_dict() | {"format": 2})
    np.testing.assert_array_equal(method.ask(), settings)
    with pytest.raises(ValueError, match="lost to rounding"):
        ZoSGA(np.zeros(5, np.float32), 1.0, smoothing=1e-12)


def two_surfaces(backend, *overrides):
    """A chunk in which only the second surface learns, and its true links."""
    small = ["scenario=two_irs", "scenario.irs_shape=[2,4]", "precision=double", "method.tune=[irs2]"]
    settings = [*small, "scenario.weights=[1,2,0.5,3]", *overrides]
    levels = Scenario.load("two_irs", weights=[1, 2, 0.5, 3])
    return chunk_of(*settings, backend=backend), chunk_of(*settings).parts.network, levels


def rate_at_fixed_precoder(links, c, scenario):
    h, levels = links.effective(c[None])[0], {"noise": scenario.noise, "weights": scenario.weights}
    return sum_rate(h, wmmse(h.detach(), scenario.power, **levels).precoder, **levels).sum()


@pytest.mark.parametrize("surface", ["unit", "adjustable", "varactor"])
def test_the_first_order_gradient_is_autograds(surface, backend):
    chunk, network, scenario = two_surfaces(backend, "method=first_order", f"surface={surface}")
    theta = network.start.clone().requires_grad_()
    links = network.realize(Purpose.LEARNING, 0)
    rate_at_fixed_precoder(links, network.element.coefficients(theta), scenario).backward()
    expected = theta.grad.view(3, -1, 2, 8)[:, :, 1].flatten(1)
    torch.testing.assert_close(chunk.trial_step()[:, 2], expected.norm(dim=1))
    torch.testing.assert_close(chunk.state["mean_square"], expected.square())
    moved = torch.exp(1j * (chunk.state["theta"] - network.tuned_start)).angle()
    assert (moved.sign() == expected.sign())[moved != 0].all()


@pytest.mark.parametrize("tau", [0, 0.01])
def test_tts_ssco_follows_its_recursion_with_autograds_gradient(tau, backend):
    options = ["method.samples=2", "method.iterations=3", f"method.tau={tau}"]
    chunk, network, scenario = two_surfaces(backend, "method=tts_ssco", *options)
    c, f = torch.exp(1j * network.start), 0
    for t in (1, 2, 3):
        leaf = c.clone().requires_grad_()
        for sample in range(2):
            links = network.realize(Purpose.MODEL, 2 * (t - 1) + sample)
            rate_at_fixed_precoder(links, leaf, scenario).backward()
        f = (1 - (t + 1) ** -0.8) * f + (t + 1) ** -0.8 * leaf.grad / 4
        target = c + f / (tau or 1e-30)
        c[:, 8:] = (c + (target / target.abs().clamp(min=1) - c) / (t + 1))[:, 8:]
    for _ in range(5):
        chunk.trial_step()
    torch.testing.assert_close(network.coefficients(chunk.learned()), c / c.abs())


def test_the_adaptive_method_ignores_the_scale_of_the_rate():
    results = []
    for weight in (1.0, 1e-6):
        method = AdaptiveZoSGA(torch.zeros(2, 5, dtype=torch.float64), 1.0, weights=weight)
        for _ in range(20):
            method.tell(black_box()(method.ask()))
        results.append(method.result())
    assert results[0].abs().max() > 0.1
    torch.testing.assert_close(*results)


def test_the_adaptive_method_stands_still_where_nothing_depends_on_theta():
    method = AdaptiveZoSGA(np.ones(5), 1.0)
    for _ in range(3):
        method.ask()
        method.tell(np.ones((3, 4, 6)))
    np.testing.assert_array_equal(method.result(), np.ones(5))


def test_numpy_values_serve_as_options():
    init, h = channels(6, 4, seed=1), channels(3, 4, 6)
    method = ZoSGA(np.zeros(5), 1.0, wmmse={"init": init, "iterations": np.int64(2)})
    assert torch.equal(method.normal(np.int64(2)), method.normal(2))
    method.ask()
    np.testing.assert_allclose(method.tell(h).precoder, wmmse(h[0], 1.0, init=init, iterations=2).precoder)
    with pytest.raises(ValueError, match="did you mean iterations"):
        ZoSGA(np.zeros(5), 1.0, wmmse={"iteration": 2})


@pytest.mark.parametrize(("size", "directions"), [(40, 1), (320, 1), (5, 4)])
def test_the_adaptive_step_is_its_formula(size, directions):
    method = AdaptiveZoSGA(np.zeros(size), 1.0, directions=directions)
    mean_d = mean_square = 0
    for t in range(120):
        before, u, h = (
            method.result(),
            np.sign(method.normal(directions).numpy()),
            channels(1 + 2 * directions, 4, 6, seed=t),
        )
        np.testing.assert_allclose(np.exp(1j * method.ask()[1::2]), np.exp(1j * (before + 0.5 * u)))
        d = d_matrix(h[0], method.tell(h).precoder)
        trusted = mean_d + (0.2 + 0.8 * t / (t + 20_000)) * (d - mean_d) if t else d
        mean_d += (d - mean_d) / min(t + 1, 50)
        slopes = (trusted.conj() * (h[1::2] - h[2::2])).real.sum((1, 2)) / 0.5
        mean_square += (np.mean(slopes**2) - mean_square) / min(t + 1, 100)
        step = (
            0.1 * (size / 40) ** (-1 / 3) * directions**0.5 / (1 + t * directions**0.5 / (400 * (size / 40) ** (5 / 6)))
        )
        expected = before + step * slopes @ u / directions / np.sqrt(mean_square)
        np.testing.assert_allclose(np.exp(1j * method.result()), np.exp(1j * expected))

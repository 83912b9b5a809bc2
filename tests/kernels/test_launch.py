"""Nothing reaches a kernel unchecked, and no kernel overrules its equation."""

import numpy as np
import pytest
import torch
from conftest import small
from kernel_cases import CASES, CPU
from reference import channels
from torch._subclasses import FakeTensorMode

from zosga_torch import KernelUnavailableError, ZoSGA, power_control, wmmse
from zosga_torch.channel import fading, links, streams
from zosga_torch.kernels import loader
from zosga_torch.precoding import beams, greedy, mimo, powers
from zosga_torch.surface import feasible
from zosga_torch.surface import ideal as phasor


def ones(*shape):
    return torch.ones(shape, dtype=torch.complex64)


def without_memory():
    tensor = ones(5, 3, 6)
    tensor.untyped_storage().resize_(0)
    return tensor


@pytest.fixture
def effective():
    make_build, self_check = CASES["effective"]
    kernel = loader.select(make_build(torch.float32), CPU, "fused", self_check)
    given = {"direct": ones(5, 4, 6), "irs_user": ones(1, 4, 3), "ap_irs": ones(5, 3, 6), "c": ones(2, 5, 3)}
    return lambda **changes: kernel(5, **given | changes)[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ones(5, 3, 6).to(torch.complex128), "must be a strided torch.complex64"),
        (lambda: ones(5, 3, 6).to("meta"), "on cpu"),
        (lambda: ones(5, 3, 6).to_sparse(), "must be a strided"),
        (lambda: ones(5, 3, 6).numpy(), "ordinary tensor"),
        (lambda: FakeTensorMode().from_tensor(ones(5, 3, 6)), "ordinary tensor"),
        (lambda: None, "ordinary tensor"),
        (lambda: ones(4, 3, 6), r"must be \[problems=5, elements=3, ANTENNAS=6\]"),
        (lambda: ones(5, 2, 6), "elements=3"),
        (lambda: ones(5, 3, 7), "ANTENNAS=6"),
        (lambda: ones(5, 3, 6, 1), r"got \[5, 3, 6, 1\]"),
        (without_memory, "no memory"),
    ],
)
def test_a_tensor_that_is_not_as_declared_is_refused(make, message, effective):
    effective()  # a good call that is remembered must not vouch for a bad one
    with pytest.raises((TypeError, ValueError), match=message):
        effective(ap_irs=make())


def test_any_layout_means_its_values(effective):
    g = torch.tensor(channels(6, 3, 5), dtype=torch.complex64).permute(2, 1, 0).conj()
    torch.testing.assert_close(effective(ap_irs=g), (1 + g.sum(1, keepdim=True)).expand(2, 5, 4, 6))
    with pytest.raises(TypeError, match="no argument g"):
        effective(g=g)


def test_a_setting_of_the_wrong_type_is_refused():
    with pytest.raises(TypeError, match="step of the uniform kernel"):
        streams.Streams(0, 0, 1, torch.float32, CPU, "fused").uniform(0, 1.5, 4)


def test_an_assigned_theta_takes_the_optimisers_precision_and_keeps_its_shape(backend):
    optimiser, expected = (ZoSGA(np.full((2000, 40), value), 1.0, backend=backend) for value in (0.0, 1.0))
    optimiser.theta = torch.ones(2000, 40)
    np.testing.assert_array_equal(optimiser.ask(), expected.ask())
    with pytest.raises(ValueError, match="keep its shape"):
        optimiser.theta = np.ones((2000, 41))
    assert optimiser.project(torch.full((3, 40), 7.0)).unique().tolist() == pytest.approx([7 - 2 * np.pi])


def scaled(function):
    return lambda *arguments, **keywords: function(*arguments, **keywords) * 1.001


@pytest.mark.parametrize(
    ("owner", "name", "edit", "kernel"),
    [
        (beams, "improve", lambda f: lambda h, w, weights, *rest: f(h, w, weights**1.1, *rest), "wmmse"),
        (beams, "named_start", lambda f: lambda h, weights, name, priorities: f(h, weights, "matched", None), "wmmse"),
        (beams, "unit_d_matrix", scaled, "wmmse"),
        (links.Links, "effective", scaled, "effective"),
        (fading, "correlate_", lambda f: lambda x, axis, r: f(x, axis, 0.99 * r), "rician"),
        (streams, "as_gaussian", scaled, "gaussian"),
        (phasor, "phasor", scaled, "phasor"),
        (feasible.FeasibleSet, "wrap_or_clip", scaled, "project"),
    ],
)
def test_a_kernel_that_disagrees_with_an_edited_equation_is_caught(owner, name, edit, kernel, environment, monkeypatch):
    monkeypatch.setattr(owner, name, edit(getattr(owner, name)))
    with pytest.raises(KernelUnavailableError, match=f"the {kernel} kernel differs.*kernels/source/{kernel}.h"):
        small(backend="fused", device="cpu")


def test_auto_then_follows_the_edit(environment, monkeypatch):
    monkeypatch.setattr(beams, "unit_rates", lambda h, w: torch.full_like(h.real[..., 0], 7.0))
    with pytest.warns(RuntimeWarning, match="differs from its torch code"):
        assert wmmse(channels(4, 6), 1.0).sum_rate == 28


@pytest.mark.parametrize(
    ("owner", "name", "solve"),
    [
        (mimo, "d_matrix", lambda h: wmmse(h, 1.0, transmitters=range(6), backend="fused")),
        (powers, "improve", lambda h: power_control(abs(h[:, :4]), 1.0, backend="fused")),
        (greedy, "water_filling", lambda h: wmmse(h, 1.0, init="greedy", backend="fused")),
    ],
)
def test_so_are_those_of_the_other_solvers(owner, name, solve, environment, monkeypatch):
    monkeypatch.setattr(owner, name, scaled(getattr(owner, name)))
    with pytest.raises(KernelUnavailableError, match="differs from its torch code"):
        solve(channels(4, 6))

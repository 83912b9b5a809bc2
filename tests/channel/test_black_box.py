"""Links that are known only by their effective(c)."""

import math
from typing import NamedTuple

import pytest
import torch
from conftest import small
from models import Coupling, Plain, Reversing

from zosga_torch import Links, Scenario, wmmse


def with_effective(change, **settings):
    class Changed(Links):
        def effective(self, c):
            return change(Links(*self).effective, c)

    class Model(Plain):
        def links(self, fixed, fresh):
            return Changed(*super().links(fixed, fresh))

    return Scenario.load(Model, **settings)


@pytest.mark.slow
def test_a_subclass_of_links_is_scored_by_its_own_effective():
    start = torch.tensor([0.0, 1, 2, 3])
    ours, mirrored, ignored = (
        small(model, method="random", start=theta).sum_rate.values
        for model, theta in ((Reversing, start), (Plain, start.flip(0)), (Plain, start))
    )
    torch.testing.assert_close(ours, mirrored, rtol=1e-5, atol=0)
    assert not torch.allclose(ours, ignored, rtol=1e-2)


def test_the_curve_is_the_rate_of_the_users_own_formula():
    scenario = Scenario.load(Coupling)
    result = small(scenario, method="random", steps=2, precision="double")
    h = scenario.channel(19, precision="double").draw(1).effective(result.coefficients)
    assert result.curve[1] == pytest.approx(wmmse(h, scenario.power, scenario.noise).sum_rate.mean().item())


def test_any_fields_serve_and_attributes_are_kept():
    class Table(NamedTuple):
        paths: torch.Tensor
        order: torch.Tensor
        elements: int

        def effective(self, c):
            return (c[..., self.order] * self.paths).sum(-1)[..., None, None].abs()

    class Model(Plain):
        def links(self, fixed, fresh):
            return Table(torch.ones(3), torch.tensor([2, 0, 1]), 3)

    scenario = Scenario.load(Model, power_dbm=0, noise_dbm=0)
    assert small(scenario, method="first_order", steps=100).sum_rate.mean == pytest.approx(math.log2(10), abs=0.01)

    class Scaled(Links):
        def effective(self, c):
            return self.factor * super().effective(c)

    class Other(Plain):
        def links(self, fixed, fresh):
            links = Scaled(*super().links(fixed, fresh))
            links.factor = 2
            return links

    ours, plain = (Scenario.load(model).channel(3).draw(0).effective(torch.ones(4)) for model in (Other, Plain))
    torch.testing.assert_close(ours, 2 * plain)


@pytest.mark.parametrize(
    ("change", "refused"),
    [
        (lambda h, c: h(0.5 * c.roll(1, -1)), []),
        (lambda h, c: h(c.conj()), ["response_fit"]),
        (lambda h, c: h(c + 0.01 * c * c.roll(1, -1)), ["response_fit"]),
        (lambda h, c: h(c.sgn()), ["response_fit", "no_irs"]),
        (lambda h, c: h(1 / c), ["response_fit", "no_irs"]),
        (lambda h, c: h(c).numpy(force=True), ["first_order", "tts_ssco"]),
        (lambda h, c: h(c) + h(c.detach()), ["first_order", "tts_ssco"]),
    ],
)
def test_a_method_finds_out_whether_it_can_serve(change, refused):
    scenario = with_effective(change)
    for method in ("response_fit", "tts_ssco", "first_order", "no_irs"):
        if method in refused:
            with pytest.raises(ValueError, match=f"{method} .*; (use|write|for the direct link alone)"):
                small(scenario, method=method)
        else:
            assert small(scenario, method=method, steps=3, evaluation_draws=1).gain.mean != 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, c: h(c)[0], r"must take c \[..., B, N\] to H"),
        (lambda h, c: h(c.mean(0, keepdim=True).expand_as(c)), "two different effective channels"),
        (lambda h, c: h(c) - h(c).mean(-3, keepdim=True) / 2, "two different effective channels"),
        (lambda h, c: h(c) / 0, "NaN or infinite"),
    ],
)
def test_one_that_mixes_its_batch_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        with_effective(change)


def test_it_cannot_be_recorded():
    for model in (Reversing, Coupling):
        with pytest.raises(ValueError, match="has its own effective"):
            Scenario.from_links(Scenario.load(model).channel(5).draw(0))

"""An objective of the user's own."""

import numpy as np
import pytest
import torch
from conftest import SMALL, read_run, small
from models import SignAscent, ZeroForcing
from reference import channels

from zosga_torch import AdaptiveZoSGA, Objective, Scenario, sinr, zero_forcing


def objective_of(function):
    return type("Mine", (Objective,), {"rates": lambda self, h, power, noise, weights: function(h, power, noise)})


def zero_forcing_rate(h, power, noise):
    """All users get the same signal, P / tr (H Hᴴ)⁻¹."""
    return np.log2(1 + power / np.trace(np.linalg.inv(h @ h.conj().swapaxes(-1, -2)), axis1=-2, axis2=-1).real / noise)


def test_the_run_shows_and_scores_its_rates(command, tmp_path):
    choice = ["objective=custom", "objective._target_=models.ZeroForcing", "scenario.weights=[1,2,3,4]"]
    ended = command("zosga", *SMALL, *choice, "method=random", "hydra.run.dir=run")
    assert ended.code == 0, ended.err
    run, scenario = read_run(tmp_path / "run"), Scenario.load("one_irs")
    h = scenario.channel(19).draw(7).effective(run.results["coefficients"]).numpy()
    assert run.results["curve"][7] == pytest.approx(10 * zero_forcing_rate(h, scenario.power, 1e-11).mean(), rel=1e-4)
    assert run.summary["config"]["objective"]["name"] == "ZeroForcing"


def test_a_setting_learned_for_one_objective_is_scored_by_another():
    result = small(objective=ZeroForcing(), method="first_order", steps=60)
    assert result.evaluate("one_irs").sum_rate == result.sum_rate
    with_wmmse = result.evaluate("one_irs", objective="sum_rate").sum_rate
    assert with_wmmse == small(method="random", start=result.theta).sum_rate
    assert with_wmmse.mean > result.sum_rate.mean > result.initial_sum_rate.mean + 0.1


def test_ask_and_tell_and_a_users_method_learn_by_it():
    optimiser, h = AdaptiveZoSGA(np.zeros(5), 2.0, 0.5, objective=ZeroForcing), channels(3, 4, 6)
    optimiser.ask()
    np.testing.assert_allclose(optimiser.tell(h).rates, [zero_forcing_rate(h[0], 2, 0.5)] * 4)
    ours, theirs = (small(objective=ZeroForcing, method=method, steps=1).curve for method in (SignAscent, "random"))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h, power, noise: h.abs().sum((-2, -1)), r"must return real \[5, 4\]"),
        (lambda h, power, noise: h.sum(-1), "must return real"),
        (lambda h, power, noise: h.abs().sum(-1).detach(), "must be differentiable"),
        (lambda h, power, noise: h.abs().sum(-1) / h.abs().mean(), "two different rates"),
        (lambda h, power, noise: (0 * h).abs().sum(-1).sqrt(), "NaN or infinite"),
    ],
)
def test_a_faulty_one_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        small(objective=objective_of(function))


def test_what_it_cannot_honour_is_refused_or_named():
    with pytest.raises(ValueError, match=r"estimation_error_db.* needs a precoder"):
        small(objective=ZeroForcing, estimation_error_db=-20)
    with pytest.raises(ValueError, match="would ignore the wmmse settings"):
        small(objective=ZeroForcing, wmmse={"iterations": 5}, steps=1)
    detached = objective_of(lambda h, power, noise: sinr(h, zero_forcing(h.detach(), power, noise), noise).log1p())
    with pytest.warns(UserWarning, match="not the slope of its values"):
        small(objective=detached, steps=1)


def test_budgets_are_not_taken_for_a_batch():
    one_budget = objective_of(lambda h, power, noise: sinr(h, zero_forcing(h, power, noise), noise))
    optimiser = AdaptiveZoSGA(np.zeros((2, 5)), [1, 100], transmitters=[0, 0, 0, 1, 1, 1], objective=one_budget)
    optimiser.ask()
    with pytest.raises(ValueError, match=r"Mine.rates\(\) fails on h \[3, 4, 6\], power \[2\]"):
        optimiser.tell(channels(3, 2, 4, 6))


def test_a_users_method_must_solve_the_problem_that_is_scored():
    class Deaf(AdaptiveZoSGA):
        def __init__(self, theta, power, noise, **ignored):
            super().__init__(theta, power, noise)

    for settings, key in (
        ({"method": Deaf, "objective": ZeroForcing}, "objective"),
        ({"method": {"name": AdaptiveZoSGA, "objective": ZeroForcing}}, "objective"),
        ({"method": {"name": AdaptiveZoSGA, "transmitters": [0, 0, 0, 1, 1, 1]}}, "transmitters"),
    ):
        with pytest.raises(ValueError, match=f"precodes with another {key} than the run"):
            small(**settings)

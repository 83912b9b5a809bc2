"""Blocks of steps without Python give what Python's own steps give."""

import pytest
import torch
from conftest import hasty, plan_of, small
from reference import channels

from zosga_torch import Scenario
from zosga_torch.channel.streams import Purpose
from zosga_torch.methods import zosga
from zosga_torch.replay import program, replay
from zosga_torch.replay import replay as pace
from zosga_torch.simulation import learning, stepping
from zosga_torch.simulation.parts import Chunk, Parts
from zosga_torch.surface.network import Network

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CHOICES = [
    "method=response_fit method.align_phase=true method.memory=4 scenario.irs_shape=[1,2]",
    *[
        f"method={method} surface={surface}"
        for method in ("zosga", "zosga_adaptive", "first_order", "random")
        for surface in ("unit", "adjustable", "varactor")
    ],
    "method=response_fit surface=adjustable estimation_error_db=-20",
    "method=response_fit surface=discrete method.tune=[irs1]",
    "method=instantaneous surface=discrete surface.bits=2 method.rounds=2",
    "wmmse.iterations=0 wmmse.init=rzf",
    "method=no_irs method.tune=[irs1]",
    "scenario.user_drop.count=4 scenario.fixed_part=steering",
    "method=tts_ssco surface=adjustable method.iterations=4 method.samples=2",
    "method=zosga method.output=sampled method.directions=2 estimation_error_db=-20 wmmse.init=best wmmse.restarts=2 "
    "wmmse.tol=0.01",
    "method=first_order method.tune=[irs2] scenario.weights=[1,2,0,3]",
]


def both_backends(choice):
    sizes = ["scenario=two_irs", "scenario.irs_shape=[2,3]", "precision=double", "wmmse.iterations=3"]
    return [plan_of(*sizes, *choice.split(), backend=backend) for backend in ("fused", "torch")]


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.sampled(7)
def test_a_replay_is_the_torch_backends_steps(choice):
    plans = both_backends(choice)
    ours, theirs = (Chunk(plan.parts(range(3))) for plan in plans)
    engine, blocks = stepping.LearningSteps(plans[0]), []
    assert engine.is_replayed
    while ours.steps < 6:
        blocks.append(engine.advance(ours, 6 - ours.steps))
    expected = torch.stack([theirs.trial_step() for _ in range(6)])
    torch.testing.assert_close(torch.cat(blocks), expected, rtol=1e-9, atol=1e-9, equal_nan=True)
    torch.testing.assert_close(ours.state, theirs.state, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("choice", CHOICES[-9:])
def test_replayed_scores_are_the_torch_backends(choice):
    plans = both_backends(choice)
    ours, theirs = (plan.parts(range(3)) for plan in plans)
    c = torch.stack([ours.network.start_coefficients.roll(shift, 1) for shift in (0, 0, 1, 2, 3)])
    ((block, _),) = stepping.ScoringSteps(plans[0], Purpose.EVALUATION, 5)(ours, range(2, 3), c, {})
    scores = {name: values.squeeze(0) for name, values in block.items()}
    torch.testing.assert_close(scores, theirs.scores(Purpose.EVALUATION, 2, c, {}), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("choice", "products"),
    [
        ("method=zosga method.directions=3 scenario.user_sides=[front,back,front,front]", 4),
        ("surface=discrete method.tune=[irs2] scenario.subcarriers=3 scenario.delay_spread_ns=40", 2),
        ("method=zosga_adaptive scenario.irs_irs.blocked=false", 3),
        ("method=zosga_adaptive surface=active", 3),
        ("method=zosga_adaptive estimation_error_db=-20", 3),
        ("method=zosga_adaptive method.align_phase=true", 3),
        ("method=response_fit", 3),
    ],
)
def test_probes_share_a_product_only_where_that_gives_the_same_steps(choice, products, monkeypatch):
    def steps():
        chunk = Chunk(both_backends(choice)[1].parts(range(3)))
        return torch.stack([chunk.trial_step() for _ in range(4)]), chunk.state

    counts, effective = [], Network.effective_of_all
    monkeypatch.setattr(Network, "effective_of_all", lambda *given: counts.append(len(given[2])) or effective(*given))
    ours = steps()
    assert counts[-1] == products
    monkeypatch.setattr(Parts, "_needs_only_differences", False)
    torch.testing.assert_close(ours, steps(), rtol=1e-9, atol=1e-9, equal_nan=True)


def test_a_users_subclass_gets_the_channel_at_each_probe():
    class Watching(zosga.ZoSGA):
        def update(self, channels, d):
            settings = self.settings()
            torch.testing.assert_close(
                channels, self.context.links.effective(torch.exp(1j * settings)), atol=0, rtol=1e-9
            )
            watched.append(len(settings))
            super().update(channels, d)

    watched = []
    hasty(method=Watching, steps=2, precision="double")
    assert set(watched) == {3}


@pytest.mark.parametrize(
    "choice",
    [
        "scenario.irs_shape=[7,2] scenario.surfaces.irs2.shape=[2,13] scenario.antennas=5 "
        "scenario.user_drop.count=3 scenario.ap_correlation=0.4 method.directions=2",
        pytest.param(
            "scenario.antennas=18 scenario.irs_shape=[5,3] scenario.fixed_part=steering", marks=pytest.mark.slow
        ),
    ],
)
def test_links_that_are_never_stored_give_the_step_in_torch(choice):
    plans = both_backends(choice)
    ours, theirs = (Chunk(plan.parts(range(2, 21))) for plan in plans)
    engine = stepping.LearningSteps(plans[0])
    metrics = torch.cat([engine.advance(ours, 1) for _ in range(3)])
    expected = torch.stack([theirs.trial_step() for _ in range(3)])
    torch.testing.assert_close((metrics, ours.state), (expected, theirs.state), rtol=1e-9, atol=1e-9, equal_nan=True)
    kernels = {entry.kernel.build.name for entry in engine.replay.programs[-1]._encoding.entries}
    assert kernels & {"rician", "effective", "rician_effective"} == {"rician_effective"}


@pytest.mark.parametrize("recorded", [False, True])
def test_python_takes_no_part_in_the_steps_or_the_draws(recorded, monkeypatch):
    scenario = (
        Scenario.from_links(channels(9, 4, 6), channels(9, 4, 5), channels(5, 6), noise_dbm=5) if recorded else None
    )
    calls, links = [], Network.realize
    monkeypatch.setattr(Network, "realize", lambda *given: calls.append(1) or links(*given))
    result = hasty(scenario, steps=20, evaluation_draws=22, precision="double")
    assert len(calls) < 20
    expected = hasty(scenario, steps=20, evaluation_draws=22, precision="double", backend="torch")
    torch.testing.assert_close(result.sum_rate.values, expected.sum_rate.values)


def test_the_length_of_blocks_changes_no_bit(monkeypatch):
    settings = {"method": "zosga_adaptive", "steps": 130, "device": "cpu"}
    expected = small(**settings)
    monkeypatch.setattr(learning, "BLOCK_STEPS", 7)
    monkeypatch.setattr(pace, "LAUNCH_SECONDS", 1e-9)
    result = small(**settings)
    assert torch.equal(result.theta, expected.theta)
    assert torch.equal(result.curve, expected.curve)
    assert result.gain == expected.gain


@pytest.mark.cross
def test_narrow_vectors_change_no_bit(monkeypatch):
    monkeypatch.setattr(program, "STEPS_BEFORE_NARROWING", 0)
    plan = plan_of(backend="fused")
    chunk, engine = Chunk(plan.parts(range(3))), stepping.LearningSteps(plan)
    engine.advance(chunk, 1)  # the state gets its shapes, and the later steps have a program of their own
    engine.advance(chunk, 1)
    used = engine.replay.programs[-1]
    if used._narrowing is None:
        pytest.skip("this CPU's vectors are narrow already")
    used._narrowing.join()
    while chunk.steps < 30:
        engine.advance(chunk, 30 - chunk.steps)
    assert used._may_narrow
    assert torch.equal(chunk.state["theta"], small(device="cpu").theta[:3])


def test_an_edited_equation_is_replayed_as_edited(monkeypatch):
    ascent = small(method="zosga", steps=200)
    monkeypatch.setattr(zosga, "move", lambda theta, gradient, sizes, project: project(theta - sizes * gradient))
    assert small(method="zosga", steps=200).gain.mean < -ascent.gain.mean / 2 < 0


def test_an_edit_that_cannot_be_recorded_runs_step_by_step(monkeypatch):
    expected, move = small(method="zosga", precision="double"), zosga.move
    monkeypatch.setattr(zosga, "move", lambda theta, gradient, *rest: move(theta, gradient.sinh().asinh(), *rest))
    with pytest.warns(RuntimeWarning, match="step by step.*cannot follow torch.Tensor.sinh"):
        torch.testing.assert_close(small(method="zosga", precision="double").theta, expected.theta)


def test_built_in_parts_are_tried_once_for_all_powers_and_seeds(monkeypatch):
    tried = []
    monkeypatch.setattr(replay, "passed_trials", set())
    monkeypatch.setattr(replay, "require_agreement", lambda *_: tried.append(1))
    small()
    first = len(tried)
    small(seed=5, scenario={"power_dbm": 17})
    assert len(tried) == first > 0
    small(method="zosga")
    assert len(tried) > first


def test_a_replay_that_differs_is_not_used(monkeypatch):
    expected, run = small(precision="double"), program.Program.run

    def spoiled(self, inputs, *rest):
        outputs = run(self, inputs, *rest)
        return outputs._replace(state={name: 1.1 * tensor for name, tensor in outputs.state.items()})

    monkeypatch.setattr(program.Program, "run", spoiled)
    monkeypatch.setattr(replay, "passed_trials", set())
    with pytest.warns(RuntimeWarning, match="differs from Python's"):
        torch.testing.assert_close(small(precision="double").theta, expected.theta)


def test_replayed_scores_that_differ_are_not_used(monkeypatch):
    expected, original = small(precision="double"), stepping.ScoringSteps.step

    def spoiled(self, parts, inputs, number):
        shown, state = original(self, parts, inputs, number)
        return program.Outputs(shown if isinstance(number, int) else 1.1 * shown, state)

    monkeypatch.setattr(stepping.ScoringSteps, "step", spoiled)
    monkeypatch.setattr(replay, "passed_trials", set())
    with pytest.warns(RuntimeWarning, match="differs from Python's"):
        assert small(precision="double").sum_rate.mean == pytest.approx(expected.sum_rate.mean)


def test_a_stop_among_chunks_leaves_them_all_at_one_step(monkeypatch):
    expected, advance, answers = small(), learning.Learning.advance, iter([False] * 4 + [True] + [False] * 999)
    monkeypatch.setattr(learning.Learning, "advance", lambda self, should_stop: advance(self, lambda: next(answers)))
    assert torch.equal(small(chunk=7).theta, expected.theta)


@pytest.mark.parametrize(
    "scenario",
    [
        {"user_antennas": 2},
        {"user_antennas": 3, "streams": 1},
        {"name": "two_aps", "serving": "nearest", "shared_budget": False},
        {"subcarriers": 2, "delay_spread_ns": 30, "shared_power": True},
        {"name": "line_of_sight"},
    ],
    ids=str,
)
@pytest.mark.sampled(5)
def test_the_defaults_are_replayed_for_every_kind_of_network(scenario, monkeypatch):
    steps, step = [], Parts.step
    monkeypatch.setattr(Parts, "step", lambda *arguments: steps.append(1) or step(*arguments))
    assert small(scenario | {"irs_shape": [2, 2]}, steps=50).sum_rate.mean > 0
    assert len(steps) < 10

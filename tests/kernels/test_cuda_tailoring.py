"""Programs whose CUDA code is generated for their own step, held to torch in emulation."""

import functools
import threading
from unittest import mock

import numpy as np
import pytest
import torch
from conftest import plan_of
from extensions import Jakes, Leaky, Lossy, MatchedFilter, Shadowed, SignAscent, Spsa

from zosga_torch import simulate
from zosga_torch.channel.streams import Purpose
from zosga_torch.kernels import cuda
from zosga_torch.kernels.build import Build
from zosga_torch.replay import encoding, program
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.steps import repeat
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.stepping import LearningSteps, ScoringSteps, compile_ahead

LENGTHS = (1, 3, 8, 13, 70)


def at_random(seed, operations):
    """A function of `[B, n]` tensors that gathers, broadcasts, sums and reuses the tape in every way."""

    def function(*values):
        draw, values = np.random.default_rng(seed), list(values)

        def operand(length):
            x = values[-1 - int(draw.geometric(0.3) - 1) % len(values)]
            places = [np.arange(length), np.arange(length), -2 * np.arange(length), draw.integers(99, size=length)]
            return x[:, places[draw.integers(4)] % x.shape[1]]

        for _ in range(operations):
            length, terms = draw.choice(LENGTHS), draw.choice(LENGTHS[1:])
            a, b, kind = operand(length), operand(length), draw.integers(6)
            if kind < 2:
                rows = [operand(min(length, 13) * terms).unflatten(1, (-1, terms)) for _ in range(2)]
                values.append((rows[0].sum(-1) if kind else torch.linalg.vecdot(*rows)) / terms)
            else:
                values.append([a - b / 2, torch.where(a > b, a, b + 1), (a * b).cos(), torch.cat([a, b], 1)][kind - 2])
        return torch.cat(values[-1::-5], 1)

    return function


def looping(seed):
    def step(given, _=None):
        def one_round(carry):
            count, x, y = carry
            new = at_random(seed, 12)(x, y, outside)
            return (count + 1, new[:, np.arange(70) % new.shape[1]], x[:, 5:18] - y), count < given["x"][:, 0] * 3

        outside = at_random(seed + 1, 25)(given["x"], given["y"])
        _, x, y = repeat(one_round, (given["x"][:, 0] * 0, given["x"], given["y"]), most=4)
        return Outputs(at_random(seed + 2, 25)(outside, x), {"x": x, "y": y})

    return step


@pytest.mark.parametrize("team", [8, 64])
@pytest.mark.parametrize("seed", [0, 10, 20])
@pytest.mark.sampled(2)
def test_unrolled_arithmetic_is_torchs(seed, team, emulated_gpu, monkeypatch):
    generator = torch.Generator().manual_seed(seed)
    given = {name: torch.rand(9, n, dtype=torch.float64, generator=generator) for name, n in (("x", 70), ("y", 13))}
    step = looping(seed)
    expected = step(step(given).state)
    emulated_gpu()
    monkeypatch.setattr(cuda, "LEAST_TEAM", team)
    monkeypatch.setattr(cuda, "MOST_TEAM", team)
    tailored = Program(step, given, 0, is_tailored=True)
    history, state = tailored.run(given, 9, 0, 0, 2)
    torch.testing.assert_close((history[1], state), tuple(expected), rtol=1e-10, atol=1e-10)
    assert "sum_across" in tailored.build.code


def test_long_arithmetic_is_interpreted_between_unrolled_stretches(emulated_gpu, monkeypatch):
    def step(given, _=None):
        rows = (given["x"] + 1)[:, np.random.default_rng(0).integers(7, size=3000)].unflatten(1, (-1, 30))
        return Outputs(rows.sum(-1).sin()[:, 3:40] * given["x"][:, :1], {})

    given = {"x": torch.rand(5, 7, dtype=torch.float64)}
    emulated_gpu()
    for most, stretches in ((encoding.MOST_UNROLLED, 2), (3, 0)):
        monkeypatch.setattr(encoding, "MOST_UNROLLED", most)
        tailored = Program(step, given, 0, is_tailored=True)
        torch.testing.assert_close(tailored.run(given, 5, 0, 0, 1).each_step[0], step(given).each_step)
        assert [build.name for build in tailored.build.callees] == ["elementwise"]
        assert tailored.build.code.count("case ") == 1 + stretches


def learning_build(*overrides, simulations=range(5)):
    plan = plan_of(*overrides, backend="fused")
    chunk = Chunk(plan.parts(simulations))
    return LearningSteps(plan).replay.program_for(chunk.state | chunk.parts.data, 0).build


@pytest.mark.slow
def test_a_sweep_over_levels_seeds_and_iterations_compiles_once(emulated_gpu):
    emulated_gpu()
    build = learning_build()
    for override in ("seed=7", "scenario.power_dbm=17", "wmmse.iterations=9", "scenario.ap_correlation=0.2"):
        assert learning_build(override) == build, override
    assert learning_build(simulations=range(40, 43)) == build
    assert learning_build("scenario.irs_shape=[5,8]") != build


@pytest.mark.slow
def test_a_run_waits_for_no_program_that_has_not_begun_to_compile(emulated_gpu, monkeypatch):
    def build_image(name, source, capability):
        if name == "program":
            threads.append(threading.get_ident())
        return source

    threads = []
    emulated_gpu()
    monkeypatch.setattr(cuda, "build_image", build_image)
    monkeypatch.setattr(program, "_module", functools.cache(program._module.__wrapped__))
    plan = plan_of("scenario.irs_shape=[2,3]", "wmmse.iterations=2", backend="fused")
    compile_ahead(plan)
    chunk, learning, scoring = (
        Chunk(plan.parts(range(2))),
        LearningSteps(plan),
        ScoringSteps(plan, Purpose.EVALUATION, 2),
    )
    learning.is_replayed = scoring.is_replayed = True  # their trials would take long in emulation
    for _ in range(4):
        learning.advance(chunk, 1)
    next(scoring(chunk.parts, range(1), chunk.parts.network.start_coefficients.expand(2, -1, -1), {}))
    assert len(threads) == 3  # the first step, the later ones, and scoring
    assert threading.get_ident() not in threads


def test_the_code_does_not_depend_on_the_order_of_a_constants_values(emulated_gpu):
    def build_with(*values):
        return Program(
            lambda given, _: Outputs(given["x"] * torch.tensor(values), {}), {"x": torch.ones(1, 4)}, 0, True
        ).build

    emulated_gpu()
    assert build_with(1.0, 2.0, 3.0, 1.0) == build_with(5.0, -2.0, 4.0, 5.0)


@pytest.mark.parametrize(
    ("tape_kib", "shared_kib", "teams"), [(5.5, 227, 16), (9, 227, 8), (5.5, 163, 4), (5.5, 99, 16), (20, 64, 4)]
)
def test_warps_share_a_block_only_where_as_many_then_fit(tape_kib, shared_kib, teams):
    build = Build(program.PROGRAM, torch.float32, team=8, gathers=True)
    mapping = cuda.mapping_of(build, int(1024 * tape_kib), 1024 * shared_kib)
    assert mapping == (8, 4 * tape_kib <= shared_kib, teams)


@pytest.mark.parametrize(("overrides", "blocks"), [("", 2), ("scenario.subcarriers=3 scenario.delay_spread_ns=30", 3)])
@pytest.mark.slow
def test_one_warp_that_solves_for_its_whole_block_gives_the_cpus_steps(overrides, blocks, emulated_gpu, driver):
    def learn():
        plan = plan_of("scenario.irs_shape=[2,3]", "wmmse.iterations=3", *overrides.split(), backend="fused")
        chunk = Chunk(plan.parts(range(2, 23)))
        chunk.trial_step()
        inputs = chunk.state | chunk.parts.data
        return LearningSteps(plan).replay.program_for(inputs, 1).run(inputs, 21, 2, 1, 4)

    expected = learn()
    emulated_gpu()
    torch.testing.assert_close(learn(), expected, rtol=1e-3, atol=1e-3, equal_nan=True)
    assert driver.launches[-1][2] == blocks * 128


@pytest.mark.parametrize(
    "classes",
    [
        {"scenario": Jakes(rows=3), "method": Spsa, "surface": Lossy, "objective": MatchedFilter},
        {"scenario": Shadowed(), "method": SignAscent, "surface": Leaky},
    ],
)
@pytest.mark.slow
def test_generated_code_takes_the_steps_of_a_users_classes(classes, emulated_gpu):
    def learn(backend):
        settings = {"simulations": 3, "steps": 4, "evaluation_draws": 1}
        return simulate(**classes, **settings, precision="double", device="cpu", backend=backend, progress=False)

    expected = learn("torch")
    emulated_gpu()
    with mock.patch.object(encoding, "unrolled", wraps=encoding.unrolled) as unrolled:
        found = learn("fused")
    assert unrolled.called
    torch.testing.assert_close(found.theta, expected.theta, rtol=1e-7, atol=1e-7)
    assert found.sum_rate.mean == pytest.approx(expected.sum_rate.mean, rel=1e-7)

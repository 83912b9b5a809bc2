"""Recorded torch code, replayed by the kernel, against the same code run by torch."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import channels

from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.steps import at_step, repeat
from zosga_torch.replay.symbols import NotRecordableError

OUTSIDE = torch.zeros(1, 3, 3)
MASK = torch.eye(3, dtype=torch.bool)
FUNCTIONS = {
    "real": lambda x, z: (2 - x / 3) * x.square() + 1 / (x * x + 1).sqrt() - x.reciprocal() + (-x).sign(),
    "empty": lambda x, z: x[..., 0] + (z[..., 3:].abs() * 2).sum(-1) + z[..., 3:].sum(-1).real,
    "rounding": lambda x, z: torch.cat(
        [(4 * x).round(), (x * 0 + torch.tensor([0.5, 1.5, -2.5])).round(), (1e30 * x).round()], 1
    ),
    "limits": lambda x, z: torch.maximum(x.clamp(min=-0.2, max=0.3), x[:, :1]) + torch.where(x > 0.1, x, 7.0),
    "functions": lambda x, z: torch.atan2(z.imag, z.real) + torch.log1p(x * x) + (3 * x).exp() + (x * x).log(),
    "complex": lambda x, z: (z * z[:, :1] - x * z / 2 + (1 - 2j) - torch.complex(x, x.mT)).imag,
    "matrices": lambda x, z: (
        torch.view_as_real((z @ z.mT).masked_fill(MASK, 0).diagonal(0, 1, 2)) + (x @ x).sum(-1, keepdim=True)
    ),
    "conjugates": lambda x, z: torch.view_as_real(
        torch.addcmul(torch.linalg.vecdot(z, z.mT), x[:, 0], z.conj().sum(1)) + (x.to(z.dtype) @ z)[:, 0]
    ),
    "rearranged": lambda x, z: torch.stack([x, x.mT.index_copy(1, torch.tensor([2]), z.real[:, :1])], 2).flatten(1)[
        :, ::2
    ],
}


def inputs(dtype, problems=21):
    return {
        "x": torch.tensor(channels(problems, 3, 3).real, dtype=dtype),
        "z": torch.tensor(channels(problems, 3, 3, seed=1), dtype=dtype.to_complex()),
    }


@pytest.mark.parametrize("name", FUNCTIONS)
def test_recorded_arithmetic_is_torchs(name, dtype):
    given, function = inputs(dtype), FUNCTIONS[name]
    program = Program(lambda symbols, _: Outputs(function(**symbols), {}), given, 0)
    tolerance = 20 * torch.finfo(dtype).eps
    torch.testing.assert_close(
        program.run(given, 21, 0, 0, 1).each_step[0], function(**given), rtol=tolerance, atol=tolerance
    )


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), st.integers(1, 9)), min_size=1, max_size=25))
def test_buffers_that_share_the_tape_never_overwrite_what_is_needed(recipe):
    def function(x, z):
        values = [x.flatten(1), z.real.flatten(1)]
        for a, b, length in recipe:
            a, b = values[a % len(values)], values[b % len(values)]
            values.append(torch.cat([a, b], 1)[:, -length:] - b.sum(1, keepdim=True) / 4)
        return torch.cat(values[-1::-4], 1)

    given = inputs(torch.float64)
    program = Program(lambda symbols, _: Outputs(function(**symbols), {}), given, 0)
    torch.testing.assert_close(program.run(given, 21, 0, 0, 1).each_step[0], function(**given))


def test_state_and_schedule_advance_and_a_condition_ends_the_program():
    def step(symbols, number):
        x, y = symbols["x"], symbols["y"]
        factor = at_step(number, math.sqrt) if number < 9 else 0
        return Outputs(x, {"x": y, "y": x * factor})

    given = {"x": torch.tensor([[1.0], [2.0]]), "y": torch.tensor([[3.0]])}
    program = Program(step, given, 4)
    assert (program.serves(given, 4, 100), program.serves(given, 9, 100)) == (5, 0)
    history, state = program.run(given, 2, 0, 4, 4)
    assert history[:, 1, 0].tolist() == pytest.approx([2, 3, 2 * 2, 3 * 5**0.5])
    assert state["y"][:, 0].tolist() == pytest.approx([3 * 35**0.5] * 2)
    for wrong in (
        given | {"x": torch.ones(3, 1)},
        given | {"x": torch.ones(2, 2)},
        given | {"x": torch.ones(2, 1).double()},
    ):
        with pytest.raises((TypeError, ValueError)):
            program.run(wrong, 2, 0, 4, 4)


@pytest.mark.parametrize(
    "function",
    [
        torch.linalg.det,
        lambda x: OUTSIDE.add_(x),
        lambda x: x[x > 0],
        lambda x: x.sum(),
        lambda x: x if x[0, 0, 0] > 0 else -x,
        lambda x: x.double(),
        float,
    ],
)
def test_what_cannot_be_followed_is_refused_and_never_guessed(function):
    with pytest.raises(NotRecordableError):
        Program(lambda symbols, _: Outputs(function(symbols["x"]), {}), inputs(torch.float32), 0)


def test_each_problem_leaves_a_loop_on_its_own(dtype):
    def halvings(symbols, _):
        outside = symbols["x"] * 0 + 2

        def one_round(carry):
            count, x, z = carry
            spare = torch.stack([x, x + 1]).sum(0)
            return (count + 1, x / outside + 0 * spare, 1j * z), x > 2

        count, x, z = repeat(one_round, (symbols["x"] * 0, symbols["x"], symbols["x"] + 0j), most=5)
        return Outputs(torch.stack([count, x, z.imag], -1), {})

    given = {"x": torch.tensor([1.0, 3, 7, 100] * 5, dtype=dtype)}
    expected = [[1, 0.5, 1], [2, 0.75, 0], [3, 0.875, -7], [5, 3.125, 100]] * 5
    assert halvings(given, 0).each_step.tolist() == expected
    assert Program(halvings, given, 0).run(given, 20, 0, 0, 2).each_step.tolist() == [expected] * 2


def test_each_of_a_simulations_several_problems_leaves_a_loop_on_its_own():
    def halvings(symbols, _):
        def one_round(carry):
            count, x = carry
            return (count + 1, x / 2), x > 2

        x = symbols["x"].flatten()
        return Outputs(torch.stack(repeat(one_round, (x * 0, x), most=5), -1).reshape(1, -1), {})

    given = {"x": torch.tensor([[1.0, 100, 7], [7, 3, 1]])}
    (replayed,), _ = Program(halvings, given, 0).run(given, 2, 0, 0, 1)
    assert replayed.tolist() == [[1, 0.5, 5, 3.125, 3, 0.875], [3, 0.875, 2, 0.75, 1, 0.5]]


def test_a_loop_may_pass_its_tensors_on_to_each_other():
    def fibonacci(symbols, _=None):
        def one_round(carry):
            count, a, b = carry
            return (count + 1, b, a + b), b[:, 0] < 20

        x = symbols["x"]
        return Outputs(repeat(one_round, (x[:, 0] * 0, x, x.flip(1)), most=9)[1], {})

    inputs = {"x": torch.tensor([[1.0, 1.0], [0.0, 0.1], [30.0, 2.0]])}
    (replayed,), _ = Program(fibonacci, inputs, 0).run(inputs, 3, 0, 0, 1)
    torch.testing.assert_close(replayed, torch.tensor([[21.0, 21.0], [3.4, 2.1], [32.0, 32.0]]))
    torch.testing.assert_close(replayed, fibonacci(inputs).each_step)


def test_a_loop_may_swap_its_tensors():
    def swapped_three_times(symbols, _):
        def one_round(carry):
            count, a, b = carry
            return (count + 1, b, a), count < 9

        x = symbols["x"]
        return Outputs(torch.stack(repeat(one_round, (x * 0, x, -x), most=3), -1), {})

    inputs = {"x": torch.tensor([1.0, 2.0])}
    (replayed,), _ = Program(swapped_three_times, inputs, 0).run(inputs, 2, 0, 0, 1)
    assert replayed.tolist() == [[3, -1, 1], [3, -2, 2]]

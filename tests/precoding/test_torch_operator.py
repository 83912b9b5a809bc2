"""wmmse under torch's transforms, compilers and data loaders."""

import io
import pickle

import numpy as np
import pytest
import torch
from functorch.compile import make_boxed_func
from reference import channels
from torch._dynamo.backends.common import aot_autograd
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from zosga_torch import Solution, d_matrix, power_control, sum_rate, wmmse, wmmse_mimo

pytestmark = pytest.mark.filterwarnings("ignore:using the slower", "ignore::DeprecationWarning")
H, OTHER = (torch.tensor(channels(size, 4, 6, seed=size)) for size in (5, 7))
GRADIENTS = ["unrolled", "analytic"]


def assert_same(solution, expected):
    assert isinstance(solution, Solution)
    torch.testing.assert_close(vars(solution), vars(expected))


def gradient_of(function, h):
    h = h.clone().requires_grad_()
    return torch.autograd.grad(function(h).sum(), h)[0]


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_opcheck(gradient):
    levels = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([2.0] * 5, [1.0, 2, 1, 3], 1.5)]
    options = (None, None, "wmmse", [], 0, 1, None, "matched", "closed_form", 1, 0, "auto", gradient, True)
    torch.library.opcheck(torch.ops.zosga.wmmse, (H, *[level.detach() for level in levels], *options))
    # Its last test differentiates every output, which the analytic gradient refuses. Its first cannot follow
    # torch's own h @ h.mH, which the unrolled gradient is made of.
    tests = ("test_autograd_registration", "test_faketensor")
    tests += ("test_schema",) if gradient == "analytic" else ("test_aot_dispatch_static",)
    torch.library.opcheck(torch.ops.zosga.wmmse, (H.clone().requires_grad_(), *levels, *options), test_utils=tests)


class Calls(TorchDispatchMode):
    """Collects the calls of our operators."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if operator.namespace == "zosga":
            self.found.append((operator, arguments))
        return operator(*arguments, **keywords or {})


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("solver", [wmmse, wmmse_mimo, power_control])
@pytest.mark.sampled(3)
def test_every_operator_passes_opcheck(solver, check, backend, dtype):
    h = H.to(dtype.to_complex())
    h = {wmmse: h, wmmse_mimo: h.unflatten(1, (2, 2)), power_control: h[..., :4].abs()}[solver]
    with Calls() as calls:
        solver(h, 2.0, iterations=2, backend=backend, check=check)
    assert calls.found
    for operator, arguments in calls.found:
        torch.library.opcheck(operator, arguments, test_utils=("test_schema", "test_faketensor"))
    torch.library.opcheck(torch.ops.zosga.refuse_any, (torch.zeros(3, dtype=torch.bool), "message"))


def test_power_control_compiles_where_aliased_outputs_are_errors(monkeypatch):
    if hasattr(torch._functorch.config, "error_on_custom_op_aliasing"):  # as with CI=1
        monkeypatch.setattr("torch._functorch.config.error_on_custom_op_aliasing", True)
    gains = H[..., :4].abs()
    compiled = torch.compile(lambda g: power_control(g, 2.0, backend="torch").rates, backend="aot_eager")
    torch.testing.assert_close(compiled(gains), power_control(gains, 2.0).rates)


def test_vmap_maps_any_input_along_any_axis(backend):
    power, noise = torch.tensor([1.0, 2, 3, 4, 5]), torch.rand(4, 5, generator=torch.Generator().manual_seed(0)) + 1
    mapped = torch.vmap(lambda h, p, n: wmmse(h, p, n, tol=1e-3, backend=backend), (1, 0, 1))
    assert_same(mapped(H.movedim(0, 1), power, noise), wmmse(H, power, noise.T, tol=1e-3))
    assert_same(torch.vmap(lambda p: wmmse(OTHER, p, backend=backend))(power), wmmse(OTHER, power[:, None]))
    nested = torch.vmap(lambda h: torch.vmap(lambda w: wmmse(h, 2.0, init=w, backend=backend))(H.mH))
    assert_same(nested(OTHER), wmmse(OTHER[:, None], 2.0, init=H.mH))
    with pytest.raises(ValueError, match="noise must be above 0"):
        mapped(H.movedim(0, 1), power, -noise)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_gradients_pass_through_vmap_in_either_order(gradient):
    def rate(h):
        return wmmse(h, 10.0, iterations=3, gradient=gradient).sum_rate

    expected = gradient_of(rate, H)
    torch.testing.assert_close(gradient_of(torch.vmap(rate), H), expected)
    torch.testing.assert_close(torch.vmap(torch.func.grad(rate))(H), expected)
    torch.testing.assert_close(torch.func.grad(lambda h: torch.vmap(rate)(h).sum())(H), expected)
    with pytest.raises(ValueError, match="at least 0"):
        torch.func.grad(lambda h: wmmse(h, 1.0, weights=torch.tensor([1, -1e-3, 1, 1]), gradient=gradient).sum_rate)(
            H[0]
        )


def test_forward_mode_follows_the_unrolled_gradient():
    def rate(h):
        return wmmse(h, 10.0, iterations=3).sum_rate

    expected = (gradient_of(rate, H).conj() * OTHER[:5]).real.sum((1, 2))
    torch.testing.assert_close(torch.func.jvp(rate, (H,), (OTHER[:5],))[1], expected)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_trace_serves_other_batches_and_gradients_and_can_be_saved(gradient):
    def rate(h):
        return wmmse(h, 10.0, iterations=3, gradient=gradient).sum_rate

    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(rate, H), file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    torch.testing.assert_close(traced(OTHER), rate(OTHER))
    torch.testing.assert_close(gradient_of(traced, OTHER), gradient_of(rate, OTHER))


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.sampled(2)
def test_compile_takes_the_whole_graph(gradient):
    def solve(h, power):
        return wmmse(2 * h, power, np.array([1.0, 2, 1, 3]), weights=[1, 2, 3, 4], iterations=1, gradient=gradient)

    torch.compiler.reset()  # torch 2.6 would compare with the last case's backend, which may be freed
    compiled = torch.compile(solve, fullgraph=True, backend="aot_eager")
    for h, power in ((H, 10.0), (OTHER, 3.0)):
        assert_same(compiled(h, power), solve(h, power))
    with pytest.raises(ValueError, match="h must be finite"):
        compiled(OTHER * np.nan, 3.0)
    torch.compiler.reset()
    expected = gradient_of(lambda h: solve(h, 10.0).sum_rate, H)
    torch.testing.assert_close(gradient_of(lambda h: compiled(h, 10.0).sum_rate, H), expected)
    if gradient == "analytic":
        with pytest.raises(ValueError, match="a gradient of rates"):
            gradient_of(lambda h: compiled(h, 10.0).rates, H)


@pytest.mark.filterwarnings("error:using the slower")
def test_a_dispatch_mode_changes_nothing_even_at_first_use(backend, environment):
    with FlopCounterMode(display=False):
        solution = wmmse(H.conj(), 10.0, backend=backend)
    assert_same(solution, wmmse(H.conj(), 10.0))


@pytest.mark.cross
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_the_default_compiler_gives_the_same_values():
    def rate(h):
        return wmmse(h, 10.0, gradient="analytic").sum_rate.square()

    compiled = torch.compile(rate, fullgraph=True)
    torch.testing.assert_close(compiled(H), rate(H))
    torch.testing.assert_close(gradient_of(compiled, H), gradient_of(rate, H))


UNROLLED = {
    "plain": lambda h, level: wmmse(h, level[0], level, weights=level.flip(0), check=False),
    "given": lambda h, level: wmmse(h, 10.0, init=h.mH * level),
    "budgets": lambda h, level: wmmse(h, level[:2], transmitters=[0, 0, 1, 1, 1, 1], iterations=3),
    "mimo": lambda h, level: wmmse_mimo(h.unflatten(-2, (2, 2)), level[1], iterations=3),
}


@pytest.mark.filterwarnings(
    "ignore:using the slower", "ignore:Torchinductor does not support code generation for complex"
)
@pytest.mark.parametrize("inductor", [False, pytest.param(True, marks=pytest.mark.cross)])
@pytest.mark.parametrize("kind", UNROLLED)
@pytest.mark.sampled(2)
def test_a_compiler_never_sees_the_iterations(kind, inductor):
    """On a GPU, Inductor cannot compile the backward pass of their complex diagonals."""
    operations = []

    def noted(graph, _):
        operations.extend(str(node.target) for node in graph.graph.nodes)
        return make_boxed_func(graph)

    def gradients(solve):
        leaves = H.clone().requires_grad_(), torch.tensor([2.0, 1, 3, 0.5], dtype=torch.float64, requires_grad=True)
        found = solve(*leaves)
        return torch.autograd.grad(found.sum_rate.sum() + found.rates[..., 1].sum() + found.precoder.real.sum(), leaves)

    torch.compiler.reset()
    backend = "inductor" if inductor else aot_autograd(fw_compiler=noted)
    compiled = torch.compile(UNROLLED[kind], fullgraph=True, backend=backend)
    torch.testing.assert_close(gradients(compiled), gradients(UNROLLED[kind]))
    assert inductor or ("zosga.wmmse_backward.default" in operations and len(operations) < 60)


def test_the_scores_pass_through_vmap_too():
    w = wmmse(H, 2.0).precoder
    for score in (sum_rate, d_matrix):
        torch.testing.assert_close(torch.vmap(score)(H, w), score(H, w))


def solve_batch(batch):
    return wmmse(torch.cat(batch), 10.0, backend="fused").sum_rate


def test_a_data_loaders_worker_solves_after_its_parent_used_threads():
    h, threads = torch.tensor(channels(2, 64, 4, 6)), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = wmmse(h, 10.0).sum_rate
        loader = torch.utils.data.DataLoader(list(h), collate_fn=solve_batch, num_workers=1)
        assert torch.equal(torch.stack(list(loader)), expected)
    finally:
        torch.set_num_threads(threads)


def test_a_compiled_function_takes_tol_as_an_argument():
    h = torch.tensor(channels(3, 4, 6))
    compiled = torch.compile(lambda tol: wmmse(h, 1.0, tol=tol).iterations, fullgraph=True, backend="aot_eager")
    for tol in (0.1, 1e-3):
        assert torch.equal(compiled(tol), wmmse(h, 1.0, tol=tol).iterations)


def test_a_solution_that_the_first_release_pickled_still_loads():
    assert pickle.loads(b"czosga_torch.precoding.solver\nSolution\n.") is type(wmmse([[1.0]], 1.0, backend="torch"))

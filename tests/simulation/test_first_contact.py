"""A GPU that is there, but broken, too old or full; and the host's part in a run on one."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import SMALL, logged, read_run, small
from reference import channels
from torch.overrides import TorchFunctionMode

from zosga_torch import ZoSGA, compute, power_control, wmmse, wmmse_mimo
from zosga_torch.kernels import build as cache
from zosga_torch.precoding.solver import problem_of
from zosga_torch.replay import replay as pace
from zosga_torch.simulation import blocks, chunking, devices, learning

needs_no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="stands in for a GPU that does not work")


@needs_no_gpu
def test_a_gpu_that_torch_counts_but_cannot_use_breaks_no_run(command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with pytest.warns(RuntimeWarning, match="device=auto uses the CPU, as torch cannot compute on cuda"):
        assert command("zosga", "-m", *SMALL, "seed=0,1").code == 0
    for arguments in (["--check-gpu"], [*SMALL, "device=cuda:1"]):
        ended = command("zosga", *arguments)
        assert (ended.code, "is not usable" in ended.err, "use device=cpu" in ended.err) == (1, True, True)


class StepByStep(ZoSGA):
    traceable = False


class OnlyOnAGpu(ZoSGA):
    def update(self, channels, d):
        raise RuntimeError("Expected all tensors to be on the same device")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"simulations": 128}, "cpu"),
        ({"simulations": 129}, "cuda"),
        ({"simulations": 129, "shards": 8, "shard": 0}, "cuda"),
        ({"simulations": 1, "scenario": {"name": "one_irs", "irs_shape": [20, 20]}}, "cuda"),
        ({"simulations": 512, "method": StepByStep}, "cpu"),
        ({"simulations": 2000, "method": StepByStep}, "cuda"),
        ({"simulations": 2, "method": OnlyOnAGpu}, "cuda"),
    ],
)
def test_auto_keeps_a_small_step_on_the_cpu_and_says_nothing(settings, expected, monkeypatch):
    class Chosen(BaseException):
        pass

    def tried(plan, real=devices._tried):
        if plan.compute.device.type == "cpu":
            real(plan)
        raise Chosen(plan.compute.device.type)

    monkeypatch.setattr(devices, "choose_device", lambda *_: torch.device("cuda:0"))
    monkeypatch.setattr(devices, "_tried", tried)
    monkeypatch.setattr(devices, "cpu_lanes", lambda: 32)
    with pytest.raises(Chosen, match=expected):
        small(**settings)


def test_cuda_means_the_current_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(compute, "_fault_of", lambda device: None)
    assert [compute.choose_device(name).index for name in ("cuda", "auto", "cuda:0")] == [1, 1, 0]


@pytest.mark.parametrize(
    "failure", [None, RuntimeError("no kernel image is available\nmore"), TypeError("no kernel image, nor NumPy")]
)
def test_auto_leaves_a_gpu_that_is_full_or_fails(failure, monkeypatch):
    expected, vet = small(device="cpu").gain, chunking.RunPlan.check

    def vet_on_cpu(plan):
        if plan.compute.device.type == "cpu":
            vet(plan)
        elif failure:
            raise failure

    monkeypatch.setattr(devices, "choose_device", lambda *_: torch.device("cuda:0"))
    monkeypatch.setattr(devices, "_if_quicker_on_cpu", lambda _: None)
    monkeypatch.setattr(chunking.RunPlan, "check", vet_on_cpu)
    monkeypatch.setattr(chunking, "bytes_per_simulation", lambda _: (30_000, 3000))
    monkeypatch.setattr(chunking, "memory_bytes", lambda device: 1000 if device.type == "cuda" else 10**9)
    message = "no kernel image" if failure else "the GPU cuda:0 has 0 MB free.*needs 1 MB there.*device=cpu"
    with pytest.warns(RuntimeWarning, match=f"device=auto uses the CPU.*{message}"):
        assert small().gain == expected
    with pytest.raises((ValueError, RuntimeError, TypeError), match=message):
        small(device="cuda")


@pytest.mark.parametrize("chunk", [None, 7])
def test_a_block_is_reduced_in_torch_and_read_after_the_next_is_launched(chunk, tmp_path, monkeypatch):
    settings, order = {"steps": 35, "chunk": chunk, "checkpoint_seconds": 0, "device": "cpu"}, []
    small(**settings, folder=tmp_path / "host")
    launch, read = learning.Learning._launch, blocks.PendingBlock.read
    monkeypatch.setattr(blocks, "reduces_on_host", lambda tensor: False)
    monkeypatch.setattr(learning.Learning, "_launch", lambda *given: order.append("L") or launch(*given))
    monkeypatch.setattr(blocks.PendingBlock, "read", lambda self: order.append("r") or read(self))
    small(**settings, folder=tmp_path / "device")
    assert "".join(order) == "LLrLrLrLrr".replace("r", "rrr" if chunk else "r")
    for name in ("results.npz", "checkpoint.npz"):
        ours, theirs = (dict(np.load(tmp_path / place / name)) for place in ("device", "host"))
        for key in ours.keys() - {"header"}:
            np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-12, err_msg=key)
    assert logged(tmp_path / "device") == logged(tmp_path / "host")


def test_the_pace_of_few_simulations_is_safe_for_many_and_two_launches_stay_in_flight(monkeypatch):
    waits = []
    event = SimpleNamespace(synchronize=lambda: waits.append(1), elapsed_time=lambda other: 50.0)
    monkeypatch.setattr(torch.cuda, "Event", lambda enable_timing: event)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(record_event=lambda given: given))
    ours = pace.Pace()
    for _ in range(2):
        assert (ours.steps(5), waits) == (1, [])
        with ours.timing(5 * 200, torch.device("cuda:0")):
            pass
    assert (ours.steps(5), ours.steps(1000), waits) == (1000, 5, [1])


def test_compiling_is_not_counted_as_learning(tmp_path, monkeypatch):
    now, advance = [0.0], learning.Learning.advance

    def slow_build():
        now[0] += 1000
        return b""

    def advance_with_a_build(self, should_stop):
        now[0] += 1
        cache.cached("test", f"{tmp_path} {self.done}", slow_build)
        return advance(self, should_stop)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(learning.Learning, "advance", advance_with_a_build)
    small(folder=tmp_path)
    assert read_run(tmp_path).summary["learning_seconds"] == pytest.approx(2)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
@pytest.mark.parametrize(
    ("options", "is_safe"),
    [
        ({}, False),
        ({"check": False}, True),
        ({"check": False, "streams": 1}, True),
        ({"check": False, "streams": 1, "init": "matched"}, False),
        ({"check": False, "update": "bisection"}, False),
    ],
)
@pytest.mark.sampled(3)
def test_only_a_call_that_never_meets_the_host_may_be_captured(options, is_safe):
    graph = torch.fx.experimental.proxy_tensor.make_fx(lambda h: wmmse_mimo(h, 1.0, iterations=1, **options).rates)(
        torch.tensor(channels(2, 2, 4))
    )
    (ours,) = [node.target for node in graph.graph.nodes if "zosga" in str(node.target)]
    assert (torch.Tag.cudagraph_unsafe not in ours.tags) == is_safe
    assert torch.Tag.cudagraph_unsafe in torch.ops.zosga.refuse_any.default.tags


@pytest.mark.parametrize("transmitters", [(0, 0, 1, 1), (0, 1, 2, 3), (1, 0, 2, 0), ()])
def test_the_budgets_of_the_antennas_are_not_uploaded(transmitters, monkeypatch):
    monkeypatch.setattr(torch, "tensor", None)
    on_a_gpu = SimpleNamespace(is_cpu=False, shape=(2, 4), device="cpu")
    assert problem_of("wmmse_mimo", transmitters).owners(on_a_gpu).tolist() == list(transmitters or [0] * 4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_self_checks_use_nothing_that_deterministic_cuda_lacks(environment):
    class Deterministic(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            assert not (function.__name__ in ("median", "kthvalue", "cumsum") and (len(arguments) > 1 or keywords))
            return function(*arguments, **keywords or {})

    environment()
    with Deterministic():
        assert wmmse(channels(4, 6), 1.0, init="greedy").sum_rate > 0
        assert power_control(abs(channels(4, 4)), 1.0).sum_rate > 0

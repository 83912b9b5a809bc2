"""What can be shown without a GPU. With one, the `device` fixture runs the other tests there too."""

import contextlib
import itertools
import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import chunk_of, plan_of, small
from kernel_cases import CASES, CPU, VARIANTS, assert_matches_equation
from reference import channels

from zosga_torch import KernelUnavailableError, wmmse
from zosga_torch.cli import gpu_check
from zosga_torch.cli.job import spread_over_gpus
from zosga_torch.kernels import cpu, cuda, loader, nvrtc
from zosga_torch.kernels.build import headers
from zosga_torch.kernels.cuda import mapping_of
from zosga_torch.kernels.launch import Kernel
from zosga_torch.precoding import inputs as budget
from zosga_torch.precoding import solver
from zosga_torch.precoding.beams import Beams, wmmse_build
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Case
from zosga_torch.simulation import chunking, devices
from zosga_torch.simulation.stepping import LearningSteps

META = torch.device("meta")
METHODS = ["zosga", "zosga_adaptive", "tts_ssco", "first_order", "random"]
STEPS = [
    *[
        (f"scenario={scenario}", f"surface={surface}", f"method={method}")
        for scenario in ("one_irs", "two_irs", "recorded")
        for surface in ("unit", "adjustable", "varactor")
        for method in METHODS
        if (surface, method) != ("varactor", "tts_ssco")
    ],
    (
        "scenario=two_irs",
        "method=zosga",
        "method.tune=[irs2]",
        "method.output=sampled",
        "method.directions=2",
        "estimation_error_db=-20",
    ),
    ("scenario=one_irs", "scenario.subcarriers=2", "scenario.shared_power=true", "surface=active"),
    ("scenario=two_irs", "scenario.irs_irs.blocked=false", "surface=connected", "method=first_order"),
    ("scenario=one_irs", "scenario.user_sides=back", "surface=star"),
    ("scenario=one_irs", "method=response_fit", "method.adaptive=true"),
    ("scenario=one_irs", "wmmse.tol=0.01", "wmmse.restarts=2", "scenario.ap_correlation=0.5"),
]


@pytest.mark.parametrize("overrides", STEPS, ids=" ".join)
@pytest.mark.filterwarnings("ignore:.*the same on all subcarriers")
@pytest.mark.sampled(7)
def test_a_step_never_meets_the_host(overrides, tmp_path):
    """A meta tensor has no values to read, and does not mix with tensors on the CPU."""
    np.savez(tmp_path / "links.npz", H_d=channels(5, 2, 3), H_r=channels(5, 2, 4), G=channels(4, 3))
    file = f'scenario.file="{tmp_path.as_posix()}/links.npz"'
    tiny = [file, "scenario.noise_dbm=5"] if "scenario=recorded" in overrides else ["scenario.irs_shape=[2,2]"]
    tiny += ["wmmse.iterations=1", *["method.samples=1"] * ("method=tts_ssco" in overrides)]
    chunk = chunk_of(*overrides, *tiny, device=META)
    sum_rates = chunk.trial_step()[:, 0]
    assert (sum_rates.device, sum_rates.shape, chunk.state["theta"].device) == (META, (3,), META)


def test_wmmse_without_checks_never_meets_the_host():
    h = torch.empty(5, 4, 6, dtype=torch.complex64, device=META)
    solution = wmmse(h, h.real[:, 0, 0], weights=h.real[..., 0], iterations=2, check=False, backend="torch")
    assert solution.precoder.device == META


def cubin_cases():
    """The cubins to build, for each kernel, precision and compute capability.

    Without --variants, they are every case in single precision for 7.5, and every source file in double for 9.0.
    7.5 has less shared memory, so it gets another source than 8.0 and 9.0 do.
    """
    for name, dtype, capability in itertools.product(CASES, (torch.float32, torch.float64), ((7, 5), (8, 0), (9, 0))):
        usual = [(torch.float32, (7, 5))]
        if name not in VARIANTS:
            usual.append((torch.float64, (9, 0)))
        marks = () if (dtype, capability) in usual else pytest.mark.variants
        yield pytest.param(name, dtype, capability, marks=marks, id=f"{name}-{dtype}-{capability}")


@pytest.mark.nvrtc
@pytest.mark.parametrize(("name", "dtype", "capability"), list(cubin_cases()))
def test_every_kernel_compiles_to_cubin(name, dtype, capability):
    build = CASES[name][0](dtype)
    source = cuda.cuda_source(build, mapping_of(build, 1, int(capability != (7, 5)) * 99))
    cubin = nvrtc.build_image(name, source, capability)
    assert cubin.startswith(b"\x7fELF")
    assert b"zosga_launch" in cubin


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(27)
def test_the_cuda_source_and_launch_code_match_the_equations(name, dtype, driver):
    assert_matches_equation(name, dtype, lambda build: cuda.CudaModule(build, torch.device("cpu", 0)))
    assert {launch[:2] for launch in driver.launches} == {("context of device 0", "stream 7")}
    assert not driver.contexts


@pytest.mark.parametrize("fault", [None, "mismatch", "error"])
def test_a_gpu_kernel_is_vetted_once_at_first_use(fault, driver, environment, monkeypatch):
    monkeypatch.setattr(loader, "CudaModule", lambda build, device: cuda.CudaModule(build, CPU))
    driver.status = 700 if fault == "error" else 0
    make_build, check_uniform = CASES["uniform"]

    def self_check(kernel):
        pairs = check_uniform(Kernel(kernel.build, CPU, kernel.module))
        return [(fused + 0.1 * (fault == "mismatch"), equation) for fused, equation in pairs]

    def select(backend):
        return loader.select(make_build(torch.float32), torch.device("cuda:1"), backend, self_check)

    if fault is None:
        assert select("auto") is select("fused") is not None
        assert len(driver.launches) == 1
        return
    with pytest.warns(RuntimeWarning, match="differs from its torch" if fault == "mismatch" else "CUDA reported 700"):
        assert select("auto") is None
    with pytest.raises(KernelUnavailableError):
        select("fused")
    assert not driver.contexts


def test_a_large_batch_goes_in_several_launches_with_the_same_values_and_gradients(monkeypatch):
    def solve():
        h = torch.tensor(channels(11, 4, 6), requires_grad=True)
        power = torch.linspace(1, 30, 11, dtype=torch.float64, requires_grad=True)
        solution = wmmse(h, power, weights=[1.0, 2.0, 0.5, 1.0], tol=0.01, backend="fused")
        return vars(solution), torch.autograd.grad((power * solution.sum_rate).sum(), [h, power])

    expected = solve()
    launches = []
    launch = cpu.CpuModule.launch
    monkeypatch.setattr(cpu.CpuModule, "launch", lambda *given: launches.append(given[1]) or launch(*given))
    monkeypatch.setattr(solver, "problems_per_launch", lambda *_: 4)
    torch.testing.assert_close(solve(), expected, rtol=0, atol=0)
    assert sorted(launches) == [3] * 3 + [4] * 6  # the greedy start, WMMSE, and its backward pass


@pytest.mark.parametrize(
    ("size", "options", "has_backward", "expected"),
    [
        ((4, 6), {}, False, 40 * (2**27 // (96 * 20))),
        ((4, 6), {"iterations": 100}, True, 40 * (2**27 // (96 * 100 * 16))),
        ((128, 512), {}, False, 40),
    ],
)
def test_a_launch_is_bounded_by_its_work_but_fills_the_gpu(size, options, has_backward, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(multi_processor_count=40))
    h = SimpleNamespace(is_cuda=True, shape=(10**7, *size), dtype=torch.complex64, device=None)
    case = Case(None, None, None, WmmseOptions(**options), wants_d=False)
    assert solver.problems_per_launch(Beams(), h, case, has_backward) == expected


def test_plain_numbers_are_kept_for_each_stream_and_never_for_a_graph(monkeypatch):
    state = SimpleNamespace(cuda_stream=1, is_capturing=False)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: state)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: state.is_capturing)
    monkeypatch.setattr(budget, "_filled", lambda *_: torch.empty((), device=META))
    monkeypatch.setattr(budget, "require_finite", None)

    def levels():
        return budget.LinkBudget.of(10.0, 0.5, None, torch.device("cuda:7"))

    first = levels()
    first.check()  # it reads nothing
    assert first.is_constant
    assert levels().power is first.power
    state.cuda_stream = 2
    assert levels().power is not first.power
    state.is_capturing = True
    assert not levels().is_constant


def test_a_kernel_that_compiles_ahead_is_compiled_once_and_elsewhere(driver, monkeypatch):
    threads = []
    monkeypatch.setattr(cuda, "build_image", lambda _, source, __: threads.append(threading.get_ident()) or source)

    def module_of(build):
        module = cuda.CudaModule(build, torch.device("cpu", 0))
        module.compile_ahead(100)
        return module

    assert_matches_equation("uniform", torch.float32, module_of)
    assert len(threads) == 1
    assert threads != [threading.get_ident()]


@pytest.mark.nvrtc
@pytest.mark.parametrize("size", [(4, 6), (16, 16), (32, 128), (1024, 4)], ids=str)
def test_wmmse_spills_nothing_and_has_a_small_stack(size, monkeypatch):
    build, sources = wmmse_build(*size, torch.float32, "closed_form"), headers()
    # Only the rare second try in double may save registers.
    monkeypatch.setitem(sources, "fallback.h", sources["fallback.h"].replace("if (pending) solve", "if (0) solve"))
    source = cuda.cuda_source(build, mapping_of(build, 1, 99 * (size[0] <= 32)))
    log = nvrtc.compile_source(source, "sm_80", b"--ptxas-options=-v")[1]
    assert set(re.findall(r"(\d+) bytes spill stores", log)) == {"0"}
    assert sum(map(int, re.findall(r"(\d+) bytes stack frame", log))) < 2048


@pytest.mark.nvrtc
@pytest.mark.parametrize("is_tailored", [False, True])
def test_a_block_of_steps_compiles_and_an_unknown_gpu_gets_ptx(is_tailored, emulated_gpu):
    emulated_gpu()
    plan = plan_of("method=instantaneous", backend="fused")
    parts, learning = plan.parts(range(1)), LearningSteps(plan)
    learning.replay._is_tailored = is_tailored
    build = learning.replay.program_for(parts.first_state() | parts.data, 0).build
    source = cuda.cuda_source(build, mapping_of(build, 1, 99))
    assert nvrtc.build_image("program", source, (8, 0)).startswith(b"\x7fELF")
    assert re.search(
        rb"\.target sm_\d+.*\.entry zosga_launch.*\0$", nvrtc.build_image("program", source, (99, 0)), re.S
    )


@pytest.mark.parametrize(("capability", "target"), [((8, 0), "sm_80"), ((8, 8), "compute_86"), ((13, 0), "compute_90")])
def test_the_target_is_the_newest_that_nvrtc_knows(capability, target, monkeypatch):
    known = SimpleNamespace(nvrtcGetSupportedArchs=lambda: (0, [75, 80, 86, 90]))
    monkeypatch.setattr(nvrtc, "bindings", lambda name: known)
    assert nvrtc.choose_target(capability) == target
    with pytest.raises(KernelUnavailableError, match="sm_75 and later"):
        nvrtc.choose_target((7, 0))
    with pytest.raises(KernelUnavailableError, match="need sm_70 or later"):
        nvrtc.choose_target((6, 1))


@pytest.mark.parametrize(
    ("cuda_version", "hip", "message"), [("12.6", None, r"'\.\[cuda12\]'"), (None, "6.2", "AMD GPUs")]
)
def test_missing_bindings_get_the_advice_that_fits(cuda_version, hip, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    monkeypatch.setattr(torch.version, "cuda", cuda_version)
    monkeypatch.setattr(torch.version, "hip", hip)
    with pytest.raises(KernelUnavailableError, match=message):
        nvrtc.bindings("nvrtc")


def test_a_passing_failure_does_not_disable_a_kernel(environment):
    make_build, check_uniform = CASES["uniform"]

    def runs_out_of_memory(kernel):
        raise torch.OutOfMemoryError

    with pytest.warns(RuntimeWarning, match="just now"):
        assert loader.select(make_build(torch.float32), CPU, "auto", runs_out_of_memory) is None
    assert loader.select(make_build(torch.float32), CPU, "auto", check_uniform) is not None


def test_a_gpus_memory_is_not_capped_by_the_hosts(monkeypatch):
    plan = plan_of("simulations=1000000", device="cuda:0", backend="fused")
    monkeypatch.setattr(chunking, "memory_bytes", lambda device: (80 if device.type == "cuda" else 4) * 10**9)
    monkeypatch.setattr(chunking, "bytes_per_simulation", lambda *_: (30_000, 3000))
    assert chunking.fit_chunks(plan).ranges == [range(1_000_000)]


def test_auto_prefers_the_cpus_kernels_to_a_gpu_without_any(monkeypatch):
    monkeypatch.setattr(devices, "choose_device", lambda *_: META)
    monkeypatch.setattr(devices, "_if_quicker_on_cpu", lambda _: None)
    with pytest.warns(RuntimeWarning, match="device=auto uses the CPU, as the GPU has no kernels"):
        result = small(steps=2)
    monkeypatch.undo()
    assert result.gain == small(steps=2, device="cpu").gain


@pytest.mark.slow
def test_the_gpu_check_reports_and_fails_where_a_check_does(command, monkeypatch):
    monkeypatch.setattr(gpu_check, "TIMED_SIMULATIONS", (4,))
    monkeypatch.setattr(gpu_check, "WMMSE_SIZES", ((4, 6),))
    monkeypatch.setattr(gpu_check, "RUNS", {"zosga": {}})
    ended = command("zosga", "--check-gpu", "cpu")
    assert (ended.code, ended.out.count("ok  "), ended.out.count("FAILED")) == (0, 6, 0)
    monkeypatch.setattr(gpu_check, "RUNS", {"broken": {"steps": -1}})
    ended = command("zosga", "--check-gpu", "cpu")
    assert (ended.code, ended.out.count("FAILED")) == (1, 1)
    assert "device=cuda:99 is not available" in command("zosga", "--check-gpu", "cuda:99").err


def test_parallel_jobs_spread_over_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with contextlib.ExitStack() as jobs:
        assert [jobs.enter_context(spread_over_gpus(tmp_path)) for _ in range(3)] == [
            "cuda:0",
            "cuda:1",
            "cuda:0",
        ]
    with spread_over_gpus(tmp_path) as first, spread_over_gpus(None) as chosen:
        assert (first, chosen) == ("cuda:0", "cuda")

"""What can be shown without a GPU. With one, the `device` fixture runs the other tests there too."""

import contextlib
import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import chunk_of
from kernel_cases import CASES, CPU, assert_matches_equation
from reference import channels

from zosga_torch import KernelUnavailableError, wmmse
from zosga_torch.cli.job import spread_over_gpus
from zosga_torch.kernels import compiler, cuda, loader, nvrtc
from zosga_torch.kernels.launch import Kernel

META = torch.device("meta")
METHODS = ["zosga", "zosga_adaptive", "tts_ssco", "first_order", "random"]
STEPS = [
    *[
        (f"scenario={scenario}", f"amplitude={amplitude}", f"method={method}")
        for scenario in ("one_irs", "two_irs", "recorded")
        for amplitude in ("unit", "adjustable", "varactor")
        for method in METHODS
        if (amplitude, method) != ("varactor", "tts_ssco")
    ],
    (
        "scenario=two_irs",
        "method.tune=[irs2]",
        "method.output=sampled",
        "method.directions=2",
        "estimation_error_db=-20",
    ),
    ("scenario=one_irs", "wmmse.tol=0.01", "wmmse.restarts=2", "scenario.ap_correlation=0.5"),
]


@pytest.mark.parametrize("overrides", STEPS, ids=" ".join)
def test_a_step_never_meets_the_host(overrides, tmp_path):
    """A meta tensor has no values to read, and does not mix with tensors on the CPU."""
    np.savez(tmp_path / "links.npz", H_d=channels(5, 2, 3), H_r=channels(5, 2, 4), G=channels(4, 3))
    small = [f"scenario.file={tmp_path}/links.npz" if "scenario=recorded" in overrides else "scenario.irs_shape=[2,2]"]
    small += ["wmmse.iterations=1", *["method.samples=1"] * ("method=tts_ssco" in overrides)]
    chunk = chunk_of(*overrides, *small, device=META)
    sum_rates, _ = chunk.step()
    assert (sum_rates.device, sum_rates.shape, chunk.method.theta.device) == (META, (3,), META)


def test_wmmse_without_checks_never_meets_the_host():
    h = torch.empty(5, 4, 6, dtype=torch.complex64, device=META)
    solution = wmmse(h, h.real[:, 0, 0], weights=h.real[..., 0], iterations=2, check=False, backend="torch")
    assert solution.precoder.device == META


@pytest.mark.nvrtc
@pytest.mark.parametrize("capability", [(7, 5), (8, 0), (9, 0)], ids=str)
@pytest.mark.parametrize("name", [name for name in CASES if name != "rician_odd"])
def test_every_kernel_compiles_to_cubin(name, dtype, capability):
    source = cuda.cuda_source(CASES[name][0](dtype, "cuda"), tape_is_shared=capability != (7, 5))
    cubin = nvrtc.build_image(name, source, capability)
    assert cubin.startswith(b"\x7fELF")
    assert b"zosga_launch" in cubin


class EmulatedDriver:
    """Stands in for cuda.bindings.driver, with its signatures and its status-first results."""

    def __init__(self):
        self.contexts, self.launches, self.status = [], [], 0

    def cuInit(self, flags):
        return (0,)

    def cuDeviceGet(self, ordinal):
        return 0, f"device {ordinal}"

    def cuDevicePrimaryCtxRetain(self, device):
        return 0, f"context of {device}"

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)
        return (0,)

    def cuCtxPopCurrent(self):
        return 0, self.contexts.pop()

    def cuModuleLoadData(self, source):
        assert self.contexts
        shim = (Path(__file__).parent / "emulated_cuda.h").read_text()
        return 0, compiler.load_library("emulated", shim.replace('#include "kernel_under_test"', source))

    def cuModuleGetFunction(self, module, name):
        assert name == b"zosga_launch"
        return 0, module.emulate

    def CUstream(self, handle):
        return f"stream {handle}"

    def cuLaunchKernel(self, f, gx, gy, gz, bx, by, bz, shared_bytes, stream, parameters, extra):
        assert (gy, gz, by, bz, extra) == (1, 1, 1, 1, 0)
        assert shared_bytes <= 48 * 1024
        self.launches.append((self.contexts[-1], stream, gx * bx))
        f(gx, bx, ctypes.c_void_p(parameters))
        return (self.status,)


@pytest.fixture
def driver(monkeypatch):
    if sys.platform != "linux":
        pytest.skip("the emulation needs ucontext")
    emulated = EmulatedDriver()
    monkeypatch.setattr(cuda, "bindings", lambda name: emulated)
    monkeypatch.setattr(cuda, "build_image", lambda name, source, capability: source)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=7))
    return emulated


@pytest.mark.parametrize("name", CASES)
def test_the_cuda_source_and_launch_code_match_the_equations(name, dtype, driver):
    assert_matches_equation(name, dtype, lambda build: cuda.CudaModule(build, torch.device("cpu", 0)), kind="cuda")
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
        return loader.select(make_build(torch.float32, "cuda"), torch.device("cuda:1"), backend, self_check)

    if fault is None:
        assert select("auto") is select("fused") is not None
        assert len(driver.launches) == 1
        return
    with pytest.warns(RuntimeWarning, match="differs from its torch" if fault == "mismatch" else "CUDA reported 700"):
        assert select("auto") is None
    with pytest.raises(KernelUnavailableError):
        select("fused")
    assert not driver.contexts


def test_parallel_jobs_spread_over_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with contextlib.ExitStack() as jobs:
        assert [jobs.enter_context(spread_over_gpus(tmp_path)) for _ in range(3)] == [
            "cuda:0",
            "cuda:1",
            "cuda:0",
        ]
    with spread_over_gpus(tmp_path) as first, spread_over_gpus(None) as chosen:
        assert (first, chosen) == ("cuda:0", "auto")

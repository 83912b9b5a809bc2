"""Fixtures that run the CUDA source on the CPU, through the real launch code."""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from zosga_torch import torch_private
from zosga_torch.kernels import compiler, cuda, loader
from zosga_torch.simulation.parts import Parts


class EmulatedDriver:
    """Stands in for cuda.bindings.driver, with its signatures and its status-first results."""

    def __init__(self):
        self.contexts, self.launches, self.status, self.shared_limits = [], [], 0, {}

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
        shim = (Path(__file__).parent / "kernels" / "emulated_cuda.h").read_text()
        return 0, compiler.load_library("emulated", shim.replace('#include "kernel_under_test"', source))

    def cuModuleGetFunction(self, module, name):
        assert name == b"zosga_launch"
        return 0, module.emulate

    CUfunction_attribute = SimpleNamespace(CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES=8)

    def cuFuncSetAttribute(self, function, attribute, value):
        assert attribute == 8
        self.shared_limits[id(function)] = value
        return (0,)

    def CUstream(self, handle):
        return f"stream {handle}"

    def cuLaunchKernel(self, f, gx, gy, gz, bx, by, bz, shared_bytes, stream, parameters, extra):
        assert (gy, gz, by, bz, extra) == (1, 1, 1, 1, 0)
        assert shared_bytes <= self.shared_limits.get(id(f), 48 * 1024)
        self.launches.append((self.contexts[-1], stream, gx * bx, shared_bytes))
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
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: emulated.properties)
    emulated.properties = SimpleNamespace(shared_memory_per_block_optin=163 * 1024)
    monkeypatch.setattr(torch_private, "current_stream_handle", lambda gpu: 7)
    return emulated


@pytest.fixture
def emulated_gpu(driver, environment, monkeypatch):
    """A switch: from then on, every kernel runs as CUDA source, through the launch code."""

    def switch():
        environment()
        monkeypatch.setattr(Parts, "_needs_only_differences", False)  # it goes by the tensors' device
        monkeypatch.setattr(loader, "_loaded", {})
        monkeypatch.setattr(loader, "verify", lambda *_: None)  # other tests do that
        monkeypatch.setattr(loader, "CpuModule", lambda build: cuda.CudaModule(build, torch.device("cpu", 0)))

    return switch

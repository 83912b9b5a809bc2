"""Builds CUDA kernels with NVRTC. It needs no GPU."""

import importlib
from typing import Any

import torch

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.build import cached, headers

OPTIONS = (
    b"--std=c++17",
    b"--device-as-default-execution-space",
    b"--ftz=true",  # denormals are flushed, as on the CPU
    b"--prec-div=false",  # two units in the last place, for an eighth of the instructions
    b"--prec-sqrt=false",
)
OLDEST = 70
"""The oldest architecture that has `__grid_constant__`."""


def bindings(name: str) -> Any:
    """Import and return a module of `cuda.bindings`, such as `driver` or `nvrtc`."""
    if torch.version.hip:
        raise KernelUnavailableError("there are no kernels for AMD GPUs (ROCm)")
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError:
        extra = f"cuda{(torch.version.cuda or '13').split('.')[0]}"
        raise KernelUnavailableError(
            f"cuda.bindings is not installed; add zosga-torch's {extra} extra, with pip install '.[{extra}]'"
        ) from None


def checked(result: tuple[Any, ...]) -> Any:
    """Return the values of a call to the bindings, or raise if the status that precedes them is an error."""
    status, *values = result
    if int(status) != 0:
        name = getattr(status, "name", str(status))
        error = MemoryError if name.endswith("OUT_OF_MEMORY") else KernelUnavailableError
        raise error(f"CUDA reported {name}")
    return values[0] if len(values) == 1 else values


def compile_source(source: str, target: str, *options: bytes) -> tuple[bytes, str]:
    """Return a cubin for a target such as sm_80, or PTX for one such as compute_80, and the compiler's log."""
    nvrtc = bindings("nvrtc")
    flags = [f"--gpu-architecture={target}".encode(), *OPTIONS, *options]
    names = [name.encode() for name in headers()]
    texts = [text.encode() for text in headers().values()]
    program = checked(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", len(names), texts, names))

    def output(kind: str) -> bytes:
        content = bytearray(checked(getattr(nvrtc, f"nvrtcGet{kind}Size")(program)))
        checked(getattr(nvrtc, f"nvrtcGet{kind}")(program, content))
        return bytes(content)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = output("ProgramLog").decode(errors="replace")
        if int(status) != 0:
            raise KernelUnavailableError(f"NVRTC could not build a kernel: {log[:500]}")
        return output("CUBIN" if target.startswith("sm_") else "PTX"), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def choose_target(capability: tuple[int, int]) -> str:
    """Return the NVRTC target for a GPU of this compute capability.

    For a GPU that this NVRTC does not know, it is PTX of the newest older one, which the driver then compiles.
    """
    wanted = 10 * capability[0] + capability[1]
    known = list(checked(bindings("nvrtc").nvrtcGetSupportedArchs()))
    if wanted < OLDEST:
        raise KernelUnavailableError(f"the kernels need sm_{OLDEST} or later, and the GPU is sm_{wanted}")
    if wanted in known:
        return f"sm_{wanted}"
    if wanted < min(known):
        raise KernelUnavailableError(f"this NVRTC builds for sm_{min(known)} and later, and the GPU is sm_{wanted}")
    return f"compute_{max(architecture for architecture in known if architecture < wanted)}"


def build_image(name: str, source: str, capability: tuple[int, int]) -> bytes:
    """Return the cubin or PTX of `source` for this GPU, and compile it first unless it is cached."""
    target = choose_target(capability)
    version = checked(bindings("nvrtc").nvrtcVersion())
    identity = repr((source, OPTIONS, version))
    path = cached(f"{name}.{target}", identity, lambda: compile_source(source, target)[0])
    return path.read_bytes()

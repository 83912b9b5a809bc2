"""Finds a C++ compiler, and builds and loads libraries with it."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.build import SOURCE_FOLDER
from zosga_torch.kernels.cache import cached

# No -ffast-math: the kernels rely on NaN and on rounding, and it can change the process's mode.
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing", "-fno-exceptions")
LIBRARY_FLAGS = ("-shared", "-fPIC", "-fvisibility=hidden")
NATIVE_FLAGS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])


class Compiler(NamedTuple):
    command: tuple[str, ...]
    identity: str
    """The predefined macros, which name the compiler's version and the CPU's features."""


def _invoke(command: list[str], source: str) -> subprocess.CompletedProcess[str]:
    # Its own session keeps a Ctrl-C that the run defers from killing the compiler.
    return subprocess.run(
        command, input=source, capture_output=True, text=True, errors="replace", start_new_session=True
    )


@functools.cache
def find_compiler() -> Compiler:
    chosen = shlex.split(os.environ.get("CXX", ""))
    candidates = [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]
    own_flags = shlex.split(os.environ.get("ZOSGA_CXXFLAGS", ""))
    for program in candidates:
        if not shutil.which(program[0]):
            continue
        for target in [own_flags] if own_flags else NATIVE_FLAGS:
            command = [*program, *FLAGS, *target]
            macros = _invoke([*command, "-dM", "-E", "-x", "c++", "-"], "")
            if macros.returncode == 0:
                return Compiler(tuple(command), repr((sorted(macros.stdout.splitlines()), platform.libc_ver())))
    tried = ", ".join(program[0] for program in candidates)
    flags = f" with ZOSGA_CXXFLAGS={shlex.join(own_flags)}" if own_flags else ""
    raise KernelUnavailableError(f"no working C++ compiler (tried {tried}{flags}); install g++ or clang++, or set CXX")


def compile_source(command: list[str], source: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "kernel"
        result = _invoke([*command, f"-I{SOURCE_FOLDER}", "-x", "c++", "-", "-o", str(output)], source)
        if result.returncode != 0:
            errors = [line for line in result.stderr.splitlines() if "error" in line] or [result.stderr[-300:]]
            raise KernelUnavailableError(f"{command[0]} could not build a kernel: {errors[0]}")
        return output.read_bytes()


def load_library(name: str, source: str) -> ctypes.CDLL:
    compiler = find_compiler()
    command = [*compiler.command, *LIBRARY_FLAGS]
    path = cached(f"{name}.so", repr((command, compiler.identity, source)), lambda: compile_source(command, source))
    try:
        return ctypes.CDLL(str(path.absolute()))
    except OSError as error:
        raise KernelUnavailableError(f"{error}; set ZOSGA_CACHE_DIR to a folder that may hold programs") from None

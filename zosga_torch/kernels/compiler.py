"""Finds a C++ compiler, and builds and loads libraries with it."""

import ctypes
import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.build import SOURCE_FOLDER, cached, writable_folder

# No -ffast-math: the kernels rely on NaN and on rounding, and it can change the process's mode.
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing", "-fno-exceptions")
NATIVE_FLAGS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])
IS_WINDOWS = sys.platform == "win32"
ZIG_ADVICE = "pip install ziglang, which is the extra [zig]"


class Compiler(NamedTuple):
    """A working C++ compiler, with its flags."""

    command: tuple[str, ...]
    macros: tuple[str, ...]
    """The predefined macros, which name the compiler's version, the system and the CPU's features."""

    def defines(self, name: str) -> bool:
        return any(line.startswith(f"#define {name} ") for line in self.macros)

    @property
    def suffix(self) -> str:
        """The suffix of a shared library on the system that it builds for."""
        if self.defines("_WIN32"):
            return ".dll"
        return ".dylib" if self.defines("__APPLE__") else ".so"

    @property
    def library_command(self) -> list[str]:
        """The command that builds a shared library."""
        if not self.defines("_WIN32"):
            return [*self.command, "-shared", "-fPIC", "-fvisibility=hidden"]
        if Path(self.command[0]).stem == "zig":
            # zig would first spend minutes on a C library's start-up code. A large stack frame needs compiler-rt.
            return [*self.command, "-shared", "-nostdlib", "-rtlib=compiler-rt", "-lucrtbase", "-DNO_STARTUP_CODE"]
        # Python would not find MinGW's own DLLs, and its GCC cannot align the stack for AVX.
        for_gcc = [] if self.defines("__clang__") else ["-static", "-Wa,-muse-unaligned-vector-move"]
        return [*self.command, "-shared", *for_gcc]


def split_command(text: str) -> list[str]:
    """Split a command line into words. A program's whole path may hold spaces, and on Windows backslashes."""
    if shutil.which(text):
        return [text]
    try:
        return shlex.split(text.replace("\\", "\\\\") if IS_WINDOWS else text)
    except ValueError as error:
        raise KernelUnavailableError(f"cannot read {text!r} in CXX or ZOSGA_CXXFLAGS: {error}") from None


def zig_command() -> list[str]:
    """Return the command of the ziglang package: `cc`, as `c++` would first build a library that we do not need."""
    package = importlib.util.find_spec("ziglang")
    folder = Path(package.origin).parent if package and package.origin else Path("ziglang")
    return [str(folder / ("zig.exe" if IS_WINDOWS else "zig")), "cc"]


def _candidates() -> list[list[str]]:
    """Return the compilers to try, in order. If CXX is set, it is the only one."""
    chosen = split_command(os.environ.get("CXX", ""))
    if chosen:
        return [zig_command() if chosen == ["zig"] else chosen]
    system = [["g++"], ["clang++"], ["c++"]]
    return [zig_command(), *system] if IS_WINDOWS else [*system, zig_command()]


def _environment(command: Sequence[str]) -> dict[str, str] | None:
    """Return the environment for zig, with a writable cache, or None for any other compiler.

    zig stops where it cannot write to its cache, which it would keep in the home folder.
    """
    if not any(Path(word).stem in ("zig", "ziglang") for word in command[:3]):
        return None
    folder = os.environ.get("ZIG_GLOBAL_CACHE_DIR") or str(writable_folder("zig"))
    return {"ZIG_LOCAL_CACHE_DIR": folder} | dict(os.environ) | {"ZIG_GLOBAL_CACHE_DIR": folder}


def _invoke(command: Sequence[str], source: str, folder: str) -> subprocess.CompletedProcess[str]:
    """Write `source` into `folder`, and run the command on it."""
    path = Path(folder) / "kernel.cpp"
    path.write_text(source, encoding="utf-8")
    return subprocess.run(
        [*command, str(path)],
        stdin=subprocess.DEVNULL,
        env=_environment(command),
        capture_output=True,
        text=True,
        errors="replace",
        # In a process group of its own, so that a Ctrl-C that the run defers does not kill the compiler.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def probe(command: Sequence[str]) -> Compiler | None:
    """Return the compiler if this command can preprocess C++, and otherwise None."""
    with tempfile.TemporaryDirectory() as folder:
        macros = _invoke([*command, "-dM", "-E"], "", folder)
    compiler = Compiler(tuple(command), tuple(sorted(macros.stdout.splitlines())))
    return compiler if macros.returncode == 0 and compiler.defines("__cplusplus") else None


def _first_error(present: list[list[str]], flags: list[str]) -> str:
    """Return the first line that the first installed compiler prints with these flags, as the end of a message."""
    if not present:
        return ""
    program = present[0]
    with tempfile.TemporaryDirectory() as folder:
        stderr = _invoke([*program, *FLAGS, *flags, "-E"], "", folder).stderr.strip()
    if not stderr:
        return ""
    return f": {Path(program[0]).name} says {stderr.splitlines()[0][:200]!r}"


@functools.cache
def find_compiler() -> Compiler:
    """Return the first compiler that works, with flags for this CPU unless ZOSGA_CXXFLAGS gives others."""
    candidates = _candidates()
    own_flags = split_command(os.environ.get("ZOSGA_CXXFLAGS", ""))
    present = [program for program in candidates if shutil.which(program[0])]
    targets = [own_flags] if own_flags else NATIVE_FLAGS
    for program in present:
        for target in targets:
            compiler = probe([*program, *FLAGS, *target])
            if compiler:
                return compiler
    tried = ", ".join(Path(program[0]).name for program in candidates)
    flags = f" with ZOSGA_CXXFLAGS={shlex.join(own_flags)}" if own_flags else ""
    remedy = "correct or unset CXX" if os.environ.get("CXX") else "set CXX"
    advice = f"install g++ or clang++, or {remedy}"
    if not present or not shutil.which(zig_command()[0]):
        advice = f"{ZIG_ADVICE}, or {advice}"
    raise KernelUnavailableError(
        f"no working C++ compiler (tried {tried}{flags}){_first_error(present, own_flags)}; {advice}"
    )


def compile_source(command: Sequence[str], source: str, suffix: str = ".out") -> bytes:
    """Compile `source`, and return the output file's bytes. That file needs a suffix, or MinGW would add one."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / f"kernel{suffix}"
        result = _invoke([*command, f"-I{SOURCE_FOLDER}", "-o", str(output)], source, folder)
        if result.returncode != 0:
            errors = [line for line in result.stderr.splitlines() if "error" in line] or [result.stderr[-300:]]
            raise KernelUnavailableError(f"{command[0]} could not build a kernel: {errors[0]}")
        return output.read_bytes()


def load_library(name: str, source: str) -> ctypes.CDLL:
    """Load the shared library of `source`, and compile it first unless it is cached."""
    compiler = find_compiler()
    command = compiler.library_command
    suffix = compiler.suffix
    identity = repr((command, compiler.macros, platform.libc_ver(), source))
    path = cached(name + suffix, identity, lambda: compile_source(command, source, suffix))
    try:
        return ctypes.CDLL(str(path.absolute()))
    except OSError as error:
        raise KernelUnavailableError(f"{error}; set ZOSGA_CACHE_DIR to a folder that may hold programs") from None

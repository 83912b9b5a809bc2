"""Other compilers, CPUs and systems, as far as Linux can build for them and emulate them."""

import os
import platform
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from kernel_cases import CASES, VARIANTS, assert_matches_equation

from zosga_torch import atomic
from zosga_torch.kernels import compiler, launch
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cpu import CpuModule, cpu_source, runner_source
from zosga_torch.replay import program

ZIG = compiler.zig_command()
HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
FOREIGN = {
    "arm": (["aarch64-linux-gnu-g++"], ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]),
    "windows-zig": ([*ZIG, "-target", "x86_64-windows-gnu", "-march=native"], ["wine"]),
    "windows-mingw": (["x86_64-w64-mingw32-g++", "-march=native"], ["wine"]),
}


@pytest.fixture
def cases(request):
    return [name for name in CASES if name not in VARIANTS or request.config.getoption("--variants")]


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"needs {missing[0]}")


@pytest.mark.cross
@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({"ZOSGA_CXXFLAGS": "-DVECTOR_BYTES=16"}, marks=pytest.mark.variants),  # Arm has that width too
        {"ZOSGA_CXXFLAGS": "-march=haswell" if HAS_AVX512 else "-march=native -DVECTOR_BYTES=64"},
        {"CXX": "clang++"},
        {"PATH": ""},
    ],
    ids=["narrow", "32-bytes" if HAS_AVX512 else "64-bytes", "clang", "only-zig"],
)
def test_other_vector_widths_and_compilers_match_too(variables, cases, environment):
    require(variables.get("CXX", ZIG[0]))
    environment(**variables)
    for name in cases:
        assert_matches_equation(name, torch.float32, CpuModule)


@pytest.mark.cross
def test_zig_needs_no_home_folder(environment, monkeypatch):
    require(ZIG[0])
    for name in ("XDG_CACHE_HOME", "ZOSGA_CACHE_DIR", "ZIG_GLOBAL_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    environment(CXX="zig", HOME="/dev/null/home")
    assert_matches_equation("uniform", torch.float32, CpuModule)


def test_a_compiler_that_is_there_and_fails_is_quoted(environment):
    environment(ZOSGA_CXXFLAGS="--no-such-flag")
    with pytest.raises(RuntimeError, match=r"says .*no-such-flag") as caught:
        compiler.find_compiler()
    assert ("pip install ziglang" in str(caught.value)) == (not shutil.which(ZIG[0]))


@pytest.mark.cross
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 compiler")
def test_the_source_builds_for_avx512(environment):
    environment(ZOSGA_CXXFLAGS="-march=skylake-avx512")
    for name in ("rician", "wmmse"):
        source = cpu_source(CASES[name][0](torch.float32))
        assert b"zmm" in compiler.compile_source([*compiler.find_compiler().command, "-S"], source)


def library(command, source, path):
    """With the flags that a user of that system would get."""
    found = compiler.probe([*command, *compiler.FLAGS])
    path.with_suffix(found.suffix).write_bytes(compiler.compile_source(found.library_command, source, found.suffix))
    return path.with_suffix(found.suffix)


class ForeignModule(launch.Module):
    """Replays each launch in another process."""

    def __init__(self, command, tensors):
        self._command, self._tensors = command, tensors

    def prepared(self, problems, tape_length, loads, stores, arguments):
        head = [0, problems, 16, tape_length, len(loads), len(stores), 0, 0]
        template = launch.packed_words(head, [*loads, *stores])
        return lambda addresses: self._replay(launch.with_addresses(template, len(head), addresses), arguments)

    def _replay(self, words, arguments):
        memories = {t.data_ptr(): t.view(-1).view(torch.uint8).numpy() for t in self._tensors}
        blocks = [(0, bytes(words)), (0, arguments), *[(old, m.tobytes()) for old, m in memories.items()]]
        request = b"".join(struct.pack("qq", old, len(content)) + content for old, content in blocks)
        reply = subprocess.run(self._command, input=request, capture_output=True, check=True).stdout
        for memory in memories.values():
            memory[:], reply = np.frombuffer(reply[: len(memory)], np.uint8), reply[len(memory) :]
        self._tensors.clear()


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    """One server for all launches, in a folder of its own."""
    require("wine", "wineserver")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WINEPREFIX", str(tmp_path_factory.mktemp("wine")))
        patch.setenv("WINEDEBUG", "-all")
        patch.setenv("WINEDLLOVERRIDES", "mscoree=;mshtml=")  # or it offers to download them
        for command in (["wineserver", "--persistent"], ["wine", "wineboot"]):
            subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
        yield
        subprocess.run(["wineserver", "--kill"])


@pytest.mark.cross
@pytest.mark.parametrize("system", FOREIGN)
def test_foreign_builds_match_under_emulation(system, dtype, cases, tmp_path, monkeypatch, request):
    (command, emulator), tensors = FOREIGN[system], []
    plain = FOREIGN[system.replace("zig", "mingw")][0]  # for a whole program, zig would first build a C library
    require(command[0], plain[0], emulator[0])
    if emulator == ["wine"]:
        request.getfixturevalue("wine")
    replay = tmp_path / "replay.exe"
    replay.write_bytes(compiler.compile_source(plain, Path(__file__).with_name("replay.h").read_text(), ".exe"))
    replay.chmod(0o755)
    runner = library(command, runner_source(dtype), tmp_path / "runner")
    monkeypatch.setattr(launch, "address_of", lambda tensor: tensors.append(tensor) or tensor.data_ptr())

    def module(build):
        kernel = library(command, cpu_source(build), tmp_path / build.name)
        return ForeignModule([*emulator, replay, kernel, runner], tensors)

    for name in cases if dtype == torch.float32 else ["rician", "wmmse"]:
        assert_matches_equation(name, dtype, module)


@pytest.mark.cross
@pytest.mark.parametrize(
    ("target", "cpu_type"),
    [("aarch64-macos", 0x100000C), pytest.param("x86_64-macos", 0x1000007, marks=pytest.mark.variants)],
)
def test_the_kernels_build_for_macos(target, cpu_type, cases, tmp_path):
    require(ZIG[0])
    builds = [Build(program.PROGRAM, torch.float32), *[CASES[name][0](torch.float32) for name in cases]]
    for source in [runner_source(torch.float32), *map(cpu_source, builds)]:
        content = library([*ZIG, "-target", target], source, tmp_path / "kernel").read_bytes()
        assert struct.unpack("4I", content[:16])[:2] == (0xFEEDFACF, cpu_type)
        assert b"_zosga_run" in content or b"_zosga_work" in content


def test_a_windows_path_in_cxx_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(compiler, "IS_WINDOWS", True)
    assert compiler.split_command(r"C:\mingw\bin\g++.exe -m64") == [r"C:\mingw\bin\g++.exe", "-m64"]
    assert compiler.split_command(r'"C:\Program Files\new\clang++"') == [r"C:\Program Files\new\clang++"]


def test_a_file_that_another_process_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "Access is denied")] * 5, os.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(atomic, "PAUSES", (0, 0))
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(PermissionError), atomic.atomic_write(path) as file:
        file.write(b"lost")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    with atomic.atomic_write(path) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new"

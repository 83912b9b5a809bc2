import multiprocessing
import os
import platform
import signal
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from kernel_cases import CASES, assert_matches_equation
from reference import channels

from zosga_torch import KernelUnavailableError, wmmse
from zosga_torch.kernels import build as cache
from zosga_torch.kernels import compiler
from zosga_torch.kernels.build import headers
from zosga_torch.kernels.cpu import CpuModule, run_on_threads
from zosga_torch.kernels.loader import load_module

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 compiler")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(21)
def test_each_kernel_matches_its_equation(name, dtype, device):
    assert_matches_equation(name, dtype, lambda build: load_module(build, device), device)


@pytest.mark.parametrize("shape", [(8, 16), (40, 64), (12, 4)])
@pytest.mark.slow
def test_large_sizes_match_torch(shape):
    h = channels(5, *shape).astype(np.complex64)
    np.testing.assert_allclose(
        wmmse(h, 10.0, backend="fused").precoder, wmmse(h, 10.0, backend="torch").precoder, atol=1e-4
    )


@pytest.mark.parametrize("has_openmp", [True, False])
def test_the_thread_count_changes_no_bit_and_the_floating_point_mode_stays(has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr("zosga_torch.kernels.cpu._torch_openmp", lambda: None)
    h, threads = channels(203, 4, 6).astype(np.complex64), torch.get_num_threads()
    try:
        results = [torch.set_num_threads(count) or wmmse(h, 3.0, backend="fused").precoder for count in (1, 3)]
        assert (torch.full((200_000,), 1e-38) / 16 > 0).all()
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_array_equal(*results)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_after_a_threaded_call_does_not_hang():
    h, threads = channels(4000, 4, 6), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = wmmse(h, 3.0).sum_rate
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply(torch.get_num_threads) == 1  # or else the next line would never return
            np.testing.assert_array_equal(pool.apply(wmmse, (h, 3.0)).sum_rate, expected)
    finally:
        torch.set_num_threads(threads)


def test_without_a_compiler_auto_says_so_once_and_fused_raises(environment, zosga):
    environment(CXX="no-such-compiler")
    h = channels(3, 4, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solutions = [wmmse(h, 1.0), wmmse(h[:, :2], 1.0)]
        assert zosga("device=cpu").summary["backend"] == "torch"
    assert ["no working C++ compiler" in str(warning.message) for warning in caught] == [True]
    np.testing.assert_array_equal(solutions[0].precoder, wmmse(h, 1.0, backend="torch").precoder)
    with pytest.raises(KernelUnavailableError, match="pip install ziglang"):
        wmmse(h, 1.0, backend="fused")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"h": np.eye(129)}, "past the kernel's limit"),
        ({"h": torch.eye(2, requires_grad=True), "transmitters": [0, 1]}, "requires grad"),
        ({"h": torch.ones(129, 1), "noise": torch.ones((), requires_grad=True)}, "requires grad"),
    ],
)
def test_what_a_kernel_cannot_take_goes_to_torch(arguments, reason, environment):
    with pytest.warns(RuntimeWarning, match=reason):
        assert wmmse(**arguments, power=1.0).sum_rate > 0
    with pytest.raises(KernelUnavailableError, match=reason):
        wmmse(**arguments, power=1.0, backend="fused")


def test_the_cache_is_reused_keyed_and_mended(environment, tmp_path, monkeypatch, capsys):
    environment(ZOSGA_CACHE_DIR=tmp_path)
    builds = []

    def fetch(identity):
        return cache.cached("kernel", identity, lambda: builds.append(identity) or b"code")

    cache._announce.cache_clear()
    path = fetch("avx2")
    assert "Compiling" in capsys.readouterr().err
    assert fetch("avx2") == path != fetch("avx512")
    path.write_bytes(path.read_bytes()[:-1])
    assert fetch("avx2").read_bytes() == b"code"
    assert builds == ["avx2", "avx512", "avx2"]
    sources = repr('#include "rows.h"\n'), '#include "lanes.h"'
    before = [fetch(source) for source in sources]
    monkeypatch.setitem(headers(), "group.h", headers()["group.h"] + "// changed")  # rows.h includes it
    assert [fetch(source) == old for source, old in zip(sources, before, strict=True)] == [False, True]


@on_x86
def test_cpu_features_are_part_of_the_cache_key(environment):
    identities = set()
    for flags in ("-march=x86-64", "-march=haswell"):
        environment(ZOSGA_CXXFLAGS=flags)
        identities.add(compiler.find_compiler().macros)
    assert len(identities) == 2


def test_an_unwritable_cache_only_costs_the_reuse(environment, tmp_path):
    (tmp_path / "file").touch()
    environment(ZOSGA_CACHE_DIR=tmp_path / "file" / "cache")
    assert CpuModule(CASES["uniform"][0](torch.float32)).lanes >= 4


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_after_ctrl_c_no_thread_works_on_the_tensors():
    main, begun, finished = threading.current_thread(), threading.Event(), []

    def work(_):
        if threading.current_thread() is main:
            begun.wait()
            return
        begun.set()
        time.sleep(0.05)
        signal.pthread_kill(main.ident, signal.SIGINT)
        time.sleep(0.1)
        finished.append(True)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_on_threads(work, None, 2, takes_long=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert finished

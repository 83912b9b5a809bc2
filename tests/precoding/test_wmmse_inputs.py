import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import channels

from zosga_torch import d_matrix, wmmse
from zosga_torch.precoding import solver


@pytest.mark.parametrize("batch", [(), (1,), (0,), (2, 3), (2, 0, 3)])
def test_any_batch_axes(batch, backend):
    h = channels(*batch, 4, 6)
    solution = wmmse(h, 2.0, restarts=2, backend=backend)
    assert (solution.precoder.shape, solution.rates.shape) == ((*batch, 6, 4), (*batch, 4))
    assert solution.sum_rate.shape == solution.iterations.shape == batch
    for index in np.ndindex(batch):
        np.testing.assert_allclose(solution.sum_rate[index], wmmse(h[index], 2.0, restarts=2, backend="torch").sum_rate)


def test_results_keep_kind_precision_and_device(backend, dtype, device):
    h = torch.tensor(channels(3, 4, 6), dtype=dtype.to_complex(), device=device)
    solution = wmmse(h, np.array([1.0, 2, 3]), backend=backend)
    assert (solution.precoder.dtype, solution.rates.dtype, solution.sum_rate.device) == (h.dtype, dtype, device)
    from_numpy = wmmse(h.numpy(force=True), torch.tensor([1.0, 2, 3]), backend=backend)
    assert from_numpy.precoder.dtype == h.numpy(force=True).dtype
    np.testing.assert_allclose(from_numpy.precoder, solution.precoder.numpy(force=True), atol=1e-4)


def read_only(array):
    array.flags.writeable = False
    return array


VIEWS = {
    "transposed": lambda h: torch.tensor(h.transpose(0, 2, 1).copy()).mT,
    "strided": lambda h: torch.tensor(h)[::2],
    "expanded": lambda h: torch.tensor(h[0]).expand(3, 4, 6),
    "lazily conjugated": lambda h: torch.tensor(h).conj(),
    "lazily negated": lambda h: torch.tensor(h).conj().imag,
    "real": lambda h: h.real,
    "integers": lambda h: (4 * h.real).astype(int),
    "reversed": lambda h: h[::-1, :, ::-1],
    "big-endian": lambda h: h.astype(">c16"),
    "read-only": read_only,
    "lists": lambda h: h.tolist(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("view", VIEWS)
def test_any_layout_means_its_values(view, backend):
    h = VIEWS[view](channels(9, 4, 6))
    plain = np.array(h.tolist() if isinstance(h, torch.Tensor) else h, complex)
    np.testing.assert_allclose(
        np.asarray(wmmse(h, 3.0, backend=backend).precoder), wmmse(plain, 3.0).precoder, atol=1e-10
    )
    np.testing.assert_array_equal(h.tolist() if isinstance(h, torch.Tensor) else h, plain)


def test_levels_and_starts_broadcast(backend, monkeypatch):
    monkeypatch.setitem(solver.ENTRIES_AT_ONCE, "cpu", 100)
    h, power, init = channels(3, 4, 6), np.array([[1.0], [9.0]]), channels(3, 6, 4, seed=1)
    noise, weights = np.array([[0.5], [1.0], [2.0]]), np.array([1.0, 0, 2, 3])
    solution = wmmse(h, power, noise, weights=weights, init=init, backend=backend)
    for p, b in np.ndindex(2, 3):
        alone = wmmse(h[b], power[p, 0], noise[b, 0], weights=weights, init=init[b], backend="torch")
        np.testing.assert_allclose(solution.precoder[p, b], alone.precoder, atol=1e-10)
    assert not solution.precoder[..., 1].any()


@pytest.mark.parametrize("nothing", [{"power": 0}, {"power": 1.0, "weights": 0}])
def test_no_power_or_no_weight_gives_no_rate(nothing, backend):
    solution = wmmse(channels(3, 4, 6).astype(np.complex64), **nothing, backend=backend)
    assert not solution.precoder.any()
    assert not solution.sum_rate.any()


def with_value(value):
    h = channels(3, 4, 6)
    h[2, 1, 5] = value
    return h


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": with_value(np.nan)}, r"h must be finite, but h\[2, 1, 5\]"),
        ({"h": with_value(np.inf)}, "h must be finite"),
        ({"h": with_value(1e200)}, "too large"),
        ({"h": np.ones(4)}, "users, antennas"),
        ({"h": np.ones((3, 0, 6))}, "users, antennas"),
        ({"h": "text"}, "numbers"),
        ({"power": -1}, "power must be at least 0"),
        ({"power": float("nan")}, "power must be a finite"),
        ({"power": np.ones(2)}, "power has batch axes"),
        ({"power": 1j}, "power must be real"),
        ({"noise": 0}, "noise must be above 0"),
        ({"noise": np.ones(3)}, r"noise\[..., None\]"),
        ({"weights": [1, -1, 1, 1]}, r"weights\[1\] is -1"),
        ({"init": np.ones((4, 6))}, r"init must have shape \[..., 6, 4\]"),
        ({"init": "zf"}, "matched, rzf, uniform"),
        ({"iterations": 2.5}, "iterations"),
        ({"restarts": 0}, "restarts"),
        ({"tol": -1}, "tol"),
        ({"update": "newton"}, "closed_form, bisection"),
        ({"backend": "cuda"}, "auto, torch, fused"),
        ({"h": torch.ones(4, 6, requires_grad=True), "update": "bisection"}, "not differentiable"),
    ],
)
def test_bad_input_gets_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        wmmse(**({"h": channels(3, 4, 6), "power": 1.0} | change))


@pytest.mark.slow
def test_importing_wmmse_loads_no_application_library():
    code = "import sys; from zosga_torch import wmmse; wmmse([[1.0]], 1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"hydra", "omegaconf", "tensorboard", "matplotlib", "scipy", "h5py"} & set(loaded)


def test_a_torch_func_transform_leaves_later_calls_alone():
    h = torch.tensor(channels(4, 6))
    gradient = torch.func.grad(lambda x: wmmse(x, 7.25, iterations=200, backend="torch", check=False).sum_rate)(h)
    torch.testing.assert_close(gradient, 2 * d_matrix(h, wmmse(h, 7.25, iterations=200, backend="fused").precoder))


@pytest.mark.parametrize("batch", [(), (5,), (2, 3), (0,)])
@pytest.mark.parametrize("options", [{}, {"init": "best"}, {"restarts": 2}, {"transmitters": range(6)}], ids=str)
def test_a_repeated_call_is_the_general_one_and_keeps_nothing(batch, options):
    first, second = (torch.tensor(channels(*batch, 6, 4, seed=seed)).mH for seed in (0, 1))
    solutions = [wmmse(h, power, 0.5, **options) for power in (2.0, 3.0) for h in (first, second)]
    general = [wmmse(h, power, 0.5, weights=1.0, **options) for power in (2.0, 3.0) for h in (first, second)]
    torch.testing.assert_close([vars(s) for s in solutions], [vars(s) for s in general], rtol=0, atol=0)
    if second.numel():
        with pytest.raises(ValueError, match="h must be finite"):
            wmmse(second * np.nan, 3.0, 0.5, **options)

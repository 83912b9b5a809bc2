"""Operations as records: evenly spaced, in runs, or listed."""

import numpy as np
import pytest
import torch

from zosga_torch.kernels import cuda
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cpu import CpuModule
from zosga_torch.kernels.launch import Kernel
from zosga_torch.replay.encoding import ELEMENTWISE, RECORD_LENGTH, Operation, encoded

CPU = torch.device("cpu")
EQUATIONS = {
    "copy": lambda x: x[..., 0],
    "sub": lambda x: x[..., 0] - x[..., 1],
    "addcmul": lambda x: x[..., 0] + x[..., 1] * x[..., 2],
    "sum": lambda x: x.sum(-1),
    "dot": lambda x: np.prod(np.split(x, 2, -1), 0).sum(-1),
}


def random_operation(rng, first):
    name = rng.choice(list(EQUATIONS))
    width = {"copy": 1, "sub": 2, "addcmul": 3}.get(name) or 2 * rng.choice([1, 3, 35])
    runs = []
    for _ in range(rng.integers(1, 4)):
        rows = np.arange(rng.choice([1, 2, 5, 70]))[:, None]
        if name in ("sum", "dot"):
            runs.append(rng.integers(200, 300) + rng.integers(-1, 3) * rows + rng.integers(-1, 3) * np.arange(width))
        else:
            runs.append(rng.integers(200, 300, width) + rng.integers(-2, 3, width) * rows)
    sources = np.concatenate(runs)
    return Operation(name, first, rng.integers(600, size=sources.shape) if rng.random() < 0.25 else sources)


@pytest.mark.parametrize("is_gpu", [False, True])
@pytest.mark.sampled(2)
def test_any_places_give_numpys_values(is_gpu, request):
    build = Build(ELEMENTWISE, torch.float64)
    if is_gpu:
        request.getfixturevalue("driver")
    kernel = Kernel(build, CPU, cuda.CudaModule(build, torch.device("cpu", 0)) if is_gpu else CpuModule(build))
    rng = np.random.default_rng(0)
    tape = rng.normal(size=(3, 600))
    operations, count = [], 0
    for _ in range(80):
        operations.append(random_operation(rng, count))
        count += len(operations[-1].sources)
    (values,) = kernel(3, **encoded(operations, CPU), count=count, tape=torch.tensor(tape))
    expected = [EQUATIONS[name](tape[:, sources]) for name, _, sources in operations]
    np.testing.assert_allclose(values, np.concatenate(expected, 1), atol=1e-12)


def test_a_concatenation_needs_no_list():
    sources = np.concatenate([np.arange(1000), np.arange(5000, 7000, 2), np.full(1000, 3)])[:, None]
    arguments = encoded([Operation("copy", 0, sources)], CPU)
    assert (arguments["operations"], arguments["records"].nbytes) == (3, 3 * 4 * RECORD_LENGTH)

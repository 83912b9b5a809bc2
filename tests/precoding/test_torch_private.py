"""The slower ways out, for a torch that drops a private name."""

import torch
from reference import channels
from torch._subclasses import FakeTensorMode

from zosga_torch import torch_private, wmmse


def test_the_probes_see_transforms_and_modes():
    assert not torch_private.transforms_by_probe()
    assert not torch_private.modes_by_probe()
    assert torch.vmap(lambda x: x + torch_private.transforms_by_probe())(torch.zeros(2)).tolist() == [1, 1]
    with FakeTensorMode():
        assert torch_private.modes_by_probe()


def test_the_solver_is_mapped_and_differentiated_without_them(monkeypatch):
    def gradients():
        return torch.vmap(torch.func.grad(lambda h: wmmse(h, 2.0, iterations=3, backend="torch").sum_rate))(h)

    h = torch.tensor(channels(3, 2, 4))
    expected = gradients()
    monkeypatch.setattr(torch_private, "are_transforms_active", torch_private.transforms_by_probe)
    monkeypatch.setattr(torch_private, "dispatch_modes", torch_private.modes_by_probe)
    monkeypatch.setattr(torch_private, "CAN_REDISPATCH", False)
    torch.testing.assert_close(gradients(), expected)

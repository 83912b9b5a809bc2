"""Every kernel, with the self-check that pairs it with its equation on a batch of odd size."""

import torch

from zosga_torch.channel import realization, recorded, rician_kernel, streams, wideband
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.methods import refined as rank_one
from zosga_torch.precoding import beams, duality, greedy, greedy_streams, mimo, powers, unrolled
from zosga_torch.replay import encoding as arithmetic
from zosga_torch.surface import feasible
from zosga_torch.surface import ideal as phasor

CPU = torch.device("cpu")
CASES = {
    "uniform": (lambda dtype: Build(streams.UNIFORM, dtype), streams.check_uniform),
    "gaussian": (lambda dtype: Build(streams.GAUSSIAN, dtype), streams.check_gaussian),
    "phasor": (lambda dtype: phasor.phasor_build(2, dtype), phasor.check_phasor),
    "project": (lambda dtype: Build(feasible.PROJECT, dtype), feasible.check_project),
    "elementwise": (lambda dtype: Build(arithmetic.ELEMENTWISE, dtype), arithmetic.check_elementwise),
    "sample": (lambda dtype: Build(recorded.SAMPLE, dtype), recorded.check_sample),
    "taps": (lambda dtype: Build(wideband.TAPS, dtype), wideband.check_taps),
    "rician": (lambda dtype: rician_kernel.rician_build(4, 6, dtype), rician_kernel.check_rician),
    "rician_users": (lambda dtype: rician_kernel.rician_build(3, 7, dtype, 2, False), rician_kernel.check_rician),
    "rician_odd": (lambda dtype: rician_kernel.rician_build(3, 7, dtype, aps=3), rician_kernel.check_rician),
    "rician_own": (lambda dtype: rician_kernel.rician_build(3, 5, dtype, 2, True, True), rician_kernel.check_rician),
    "effective": (
        lambda dtype: realization.sized_build(realization.EFFECTIVE, 4, 6, dtype),
        realization.check_effective,
    ),
    "coefficient_gradient": (
        lambda dtype: realization.sized_build(realization.COEFFICIENT_GRADIENT, 4, 6, dtype),
        realization.check_coefficient_gradient,
    ),
    "wmmse": (lambda dtype: beams.wmmse_build(4, 6, dtype, "closed_form"), beams.check_wmmse),
    "wmmse_pooled": (lambda dtype: beams.wmmse_build(4, 6, dtype, "closed_form", True), beams.check_wmmse),
    "wmmse_racing": (lambda dtype: beams.wmmse_build(4, 6, dtype, "closed_form", races=True), beams.check_wmmse),
    "greedy_streams": (
        lambda dtype: greedy_streams.greedy_streams_build((3, 2, 4), 2, 2, True, dtype),
        greedy_streams.check_greedy_streams,
    ),
    "mimo_pooled": (lambda dtype: mimo.mimo_build((2, 2, 4), 2, 2, True, dtype, "closed_form", True), mimo.check_mimo),
    "responses": (lambda dtype: rank_one.responses_build(6, dtype), rank_one.check_responses),
    "greedy": (lambda dtype: greedy.greedy_build(4, 6, dtype), greedy.check_greedy),
    "mimo": (lambda dtype: mimo.mimo_build((3, 2, 6), 2, 3, True, dtype, "closed_form"), mimo.check_mimo),
    "mimo_few_antennas": (
        lambda dtype: mimo.mimo_build((3, 3, 4), 2, 1, False, dtype, "closed_form"),
        mimo.check_mimo,
    ),
    "power_control": (lambda dtype: powers.power_control_build(4, dtype), powers.check_power_control),
    "wmmse_backward": (lambda dtype: unrolled.backward_build(4, 6, dtype), unrolled.check_backward),
    "wmmse_backward_few_antennas": (lambda dtype: unrolled.backward_build(5, 3, dtype), unrolled.check_backward),
    "duality": (lambda dtype: duality.duality_build(4, 6, dtype), duality.check_duality),
    "wmmse_bisection": (
        lambda dtype: beams.wmmse_build(5, 3, dtype, "bisection"),
        beams.check_wmmse,
    ),
}
VARIANTS = {
    "rician_odd",
    "rician_users",
    "rician_own",
    "wmmse_racing",
    "wmmse_pooled",
    "wmmse_bisection",
    "wmmse_backward_few_antennas",
    "mimo",
    "mimo_few_antennas",
}
"""The cases that build another case's source file with other sizes or options."""


def assert_matches_equation(name, dtype, make_module, device=CPU):
    make_build, self_check = CASES[name]
    build = make_build(dtype)
    pairs = list(self_check(Kernel(build, device, make_module(build))))
    assert pairs
    for fused, equation in pairs:
        tolerance = (1e-5 if dtype == torch.float32 else 1e-12) * float(equation.abs().max())
        torch.testing.assert_close(fused, equation, rtol=0, atol=tolerance)

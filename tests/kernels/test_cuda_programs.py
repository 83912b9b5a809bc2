"""Replays as CUDA source: links that are never stored, inputs that stay in global memory, and solvers side by side."""

import numpy as np
import pytest
import torch
from conftest import plan_of
from reference import channels

from zosga_torch import optimize_surface
from zosga_torch.channel import rician_kernel
from zosga_torch.kernels import cuda
from zosga_torch.optimize import chunks as running
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.stepping import LearningSteps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TEXTBOOK = ("method=zosga", "wmmse.init=matched", "wmmse.iterations=2")


@pytest.mark.parametrize(
    ("overrides", "shared_bytes"),
    [
        ("estimation_error_db=-20", 163 * 1024),
        (
            "method=instantaneous scenario.user_antennas=2 scenario.user_drop.count=2 scenario.irs_shape=[1,3]",
            48 * 1024,
        ),
        pytest.param("", 0, marks=pytest.mark.cross),
        pytest.param(
            "scenario=two_irs scenario.irs_irs.blocked=false scenario.irs_shape=[2,3] scenario.subcarriers=2 "
            "scenario.delay_spread_ns=30 scenario.shared_power=true method=response_fit method.adaptive=true",
            163 * 1024,
            marks=pytest.mark.cross,
        ),
        pytest.param("scenario=two_aps scenario.serving=nearest", 163 * 1024, marks=pytest.mark.cross),
        pytest.param(
            "scenario.user_drop.count=33 scenario.antennas=2 precision=double", 48 * 1024, marks=pytest.mark.cross
        ),
    ],
)
@pytest.mark.slow
def test_a_block_of_steps_is_one_launch_that_gives_the_cpus_numbers(
    overrides, shared_bytes, emulated_gpu, driver, monkeypatch
):
    def learn():
        plan = plan_of("scenario.irs_shape=[4,10]", "wmmse.iterations=3", *overrides.split(), backend="fused")
        chunk, learning = Chunk(plan.parts(range(2, 11))), LearningSteps(plan)
        learning.is_replayed = True  # its trial would take long in emulation
        for _ in range(2):  # a state may grow with the first step, which takes a second recording
            learning.advance(chunk, 1)
        learning.replay.pace.work, launches = 100, len(driver.launches)
        return learning.advance(chunk, 2).nan_to_num(), chunk.state["theta"], len(driver.launches) - launches

    expected = learn()
    emulated_gpu()
    driver.properties.shared_memory_per_block_optin = shared_bytes
    monkeypatch.setattr(cuda, "GLOBAL_TAPE_BYTES", 1)  # one block then serves all problems in turn
    torch.testing.assert_close(learn(), (*expected[:2], 1), rtol=1e-3, atol=1e-3)
    assert (driver.launches[-1][3] > 0) == (shared_bytes > 0) or "user" in overrides
    assert driver.launches[-1][3] == driver.launches[-2][3]  # the tape does not depend on the block's length


def first_program(*overrides):
    plan = plan_of(*TEXTBOOK, *overrides, backend="fused")
    chunk = Chunk(plan.parts(range(3, 8)))
    inputs = chunk.state | chunk.parts.data
    return LearningSteps(plan).replay.program_for(inputs, 0), inputs


def kernels_of(program):
    return {build.name for build in program.build.callees}


ODD = "scenario=two_irs scenario.surfaces.irs1.shape=[7,2] scenario.surfaces.irs2.shape=[2,13] scenario.antennas=11"


@pytest.mark.parametrize(
    ("overrides", "is_streamed"),
    [
        (f"{ODD} scenario.ap_correlation=0.4 method.directions=2", True),
        (f"{ODD} method=first_order", False),
        pytest.param(
            "scenario=line_of_sight scenario.irs_shape=[6,5] scenario.rician_db=0", True, marks=pytest.mark.slow
        ),
        pytest.param(
            "scenario.user_drop.count=9 scenario.antennas=12 scenario.irs_shape=[5,1]", True, marks=pytest.mark.slow
        ),
        pytest.param("scenario=two_aps scenario.irs_shape=[5,9]", True, marks=pytest.mark.slow),
        ("scenario.subcarriers=11 scenario.delay_spread_ns=30 scenario.irs_shape=[2,3]", False),
    ],
)
@pytest.mark.slow
def test_links_that_are_drawn_tile_by_tile_give_the_step_in_torch(overrides, is_streamed, emulated_gpu, monkeypatch):
    overrides = [*overrides.split(), "precision=double"]
    chunk = Chunk(plan_of(*TEXTBOOK, *overrides).parts(range(3, 8)))
    expected = torch.stack([chunk.trial_step() for _ in range(2)])
    emulated_gpu()
    monkeypatch.setattr(rician_kernel, "TILE_ENTRIES", 135)  # the longer rows then go in parts
    program, inputs = first_program(*overrides)
    metrics, state = program.run(inputs, 5, 3, 0, 2)
    torch.testing.assert_close((metrics, state), (expected, chunk.state), rtol=1e-8, atol=1e-8, equal_nan=True)
    assert ("rician_effective" in kernels_of(program)) == is_streamed == ("rician" not in kernels_of(program))


def test_a_steps_tape_has_no_room_for_the_links(emulated_gpu):
    emulated_gpu()
    small, large = (first_program(f"scenario.irs_shape=[{rows},32]")[0].tape_length for rows in (32, 64))
    assert large - small <= 13 * 32 * 32  # θ, u, two probes, and three settings with their c. Links would add 40


@pytest.mark.slow
def test_a_search_on_two_bounces_gives_the_cpus_rates(emulated_gpu):
    links = {"direct": channels(5, 3, 4), "irs_user": channels(5, 3, 9), "ap_irs": channels(9, 4)}
    links["irs_irs"] = 0.2 * channels(9, 9)
    expected = optimize_surface(links, 2.0, start=0.3, iterations=3).sum_rate
    emulated_gpu()
    np.testing.assert_allclose(optimize_surface(links, 2.0, start=0.3, iterations=3).sum_rate, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_search_reads_its_links_where_they_lie(emulated_gpu, monkeypatch):
    def search():
        programs = []
        monkeypatch.setattr(running, "_kept_programs", lambda key: programs)
        links = channels(5, 3, 4), channels(5, 3, 9), channels(9, 4)
        found = optimize_surface(links, 2.0, [1.0, 0.5, 2.0], weights=[1.0, 2.0, 0.5], iterations=3, progress=False)
        (program,) = programs
        return found, {name for name, port in program._inputs.items() if program._layout.stays_global(port.place)}

    expected, _ = search()
    emulated_gpu()
    found, in_global_memory = search()
    np.testing.assert_allclose(found.sum_rate, expected.sum_rate, rtol=1e-7)
    assert in_global_memory >= {"direct", "irs_user", "ap_irs"}

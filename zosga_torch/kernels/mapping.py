"""How a kernel's problems are spread over a GPU's threads.

A block is one warp with several teams, or one larger team. The mapping never depends on the number of problems, so
neither do a problem's bits.
"""

from typing import NamedTuple

from zosga_torch.kernels.build import Build

WARP = 32
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU, without asking for more."""
LEAST_TEAM = 8
"""Of a replay. It is small, so that the solvers of a warp's problems fill several of its lanes."""
THREAD_BYTES = 1024
"""A replay has a thread for so many bytes of tape. A multiprocessor's memory and registers then run out together."""
MOST_TEAM = 256


class ThreadMapping(NamedTuple):
    """The arrangement of the threads in one CUDA block."""

    team: int
    """The threads that share one problem."""
    is_shared: bool
    """Whether their tapes lie in shared memory, or else in global memory."""

    @property
    def teams(self) -> int:
        return max(1, WARP // self.team)

    @property
    def block(self) -> int:
        return self.team * self.teams

    def team_of(self, build: Build) -> int:
        """Return the team size of a kernel that is called under this mapping.

        A team that is larger than a warp synchronizes at the block's barrier, so it must have the mapping's size.
        """
        return build.team if 0 < build.team <= WARP else self.team


def stride_of(tape_length: int) -> int:
    """Round a tape's length up to twice an odd number.

    Doubles may then lie on a tape of floats, and neighbouring tapes begin in different memory banks.
    """
    return tape_length + (2 - tape_length) % 4


def _power_of_two(least: int) -> int:
    return 1 << (max(1, least) - 1).bit_length()


def mapping_of(build: Build, tape_bytes: int, shared_bytes: int) -> ThreadMapping:
    """Return the mapping for tapes of `tape_bytes`, where a block may have `shared_bytes` of shared memory."""
    team = build.team or WARP
    if build.callees:
        widest = max(callee.team for callee in build.callees)
        team = min(MOST_TEAM, max(LEAST_TEAM, widest, _power_of_two(tape_bytes // THREAD_BYTES)))
    return ThreadMapping(team, max(1, WARP // team) * tape_bytes <= shared_bytes)

"""How a kernel's problems are spread over a GPU's threads.

A block is one warp with several teams, or one larger team. The mapping never depends on the number of problems, so
neither do a problem's bits.
"""

from typing import NamedTuple

import torch

from zosga_torch.kernels.build import Build

WARP = 32
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU, without asking for more."""
LEAST_TEAM = 8
SHORT_TAPE_BYTES = 8 * 1024
"""A replay with such a tape has the least team, so that its solver fills several lanes of a warp."""
THREAD_BYTES = 512
"""A longer tape has a thread for so many bytes. A multiprocessor's memory and registers then run out together."""
MOST_TEAM = 256
RESIDENT_THREADS = 384
"""So many threads of a replay must fit a multiprocessor's registers."""
MOST_FRUGAL_TEAM = 16
"""A solver with a larger team, or in double, needs more registers than that leaves."""


class Mapping(NamedTuple):
    """The arrangement of the threads in one CUDA block."""

    team: int
    """The threads that share one problem."""
    is_shared: bool
    """Whether their tapes lie in shared memory, or else in global memory."""
    resident: int = 1
    """The blocks for which a multiprocessor must have registers."""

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


def mapping_of(build: Build, tape_bytes: int, shared_bytes: int) -> Mapping:
    """Return the mapping for tapes of `tape_bytes`, where a block may have `shared_bytes` of shared memory."""
    team = build.team or WARP
    resident = 1
    if build.callees:
        widest = max(callee.team for callee in build.callees)
        for_tape = _power_of_two(tape_bytes // THREAD_BYTES) if tape_bytes > SHORT_TAPE_BYTES else 0
        team = min(MOST_TEAM, max(LEAST_TEAM, widest, for_tape))
        if build.dtype == torch.float32 and widest <= MOST_FRUGAL_TEAM:
            resident = -(-RESIDENT_THREADS // max(team, WARP))
    return Mapping(team, max(1, WARP // team) * tape_bytes <= shared_bytes, resident)

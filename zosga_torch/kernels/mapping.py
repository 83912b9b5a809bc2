"""How a kernel's problems are spread over a GPU's threads."""

from typing import NamedTuple

from zosga_torch.kernels.build import Build

WARP = 32
LEAST_TEAM = 16
MOST_TEAM = 128
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU, without asking for more."""
MOST_PROGRAM_TEAMS = 8
"""The most teams in a block of a kernel that calls others. Their solver's problems then share the lanes of a warp."""
THREAD_BYTES = 1024
"""A multiprocessor has registers for some 256 threads, so where it holds fewer tapes, each gets more of those."""


class Mapping(NamedTuple):
    """The arrangement of the threads in one CUDA block."""

    team: int
    """The threads that share one problem."""
    teams: int
    """The teams in a block."""
    is_shared: bool
    """Whether their tapes lie in shared memory, or else in global memory."""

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
    if not build.callees:
        team = build.team or WARP
        teams = max(1, WARP // team)
        # A block that took more than SHARED_BYTES would leave the rest of its multiprocessor idle.
        is_shared = teams * tape_bytes <= min(shared_bytes, SHARED_BYTES)
        return Mapping(team, teams, is_shared)
    widest = max(callee.team for callee in build.callees)
    team = min(MOST_TEAM, max(LEAST_TEAM, widest, _power_of_two(tape_bytes // THREAD_BYTES)))
    least = max(1, WARP // team)
    most = 1 if widest > WARP else min(MOST_PROGRAM_TEAMS, 2 * MOST_TEAM // team)
    fitting = min(most, shared_bytes // tape_bytes) // least * least
    return Mapping(team, teams=fitting or most, is_shared=fitting > 0)

"""How a kernel's problems are spread over a GPU's threads."""

from typing import NamedTuple

from zosga_torch.kernels.build import Build

WARP, LEAST_TEAM, MOST_TEAM = 32, 16, 128
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU, without asking for more."""
MOST_PROGRAM_TEAMS = 8
"""Their solver's problems then share the lanes of a warp."""
THREAD_BYTES = 1024
"""A multiprocessor has registers for some 256 threads, so where it holds fewer tapes, each gets more of those."""


class Mapping(NamedTuple):
    team: int
    """The threads that share one problem."""
    teams: int
    """In a block."""
    is_shared: bool
    """Whether their tapes lie in shared memory, or else in global memory."""

    @property
    def block(self) -> int:
        return self.team * self.teams

    def team_of(self, build: Build) -> int:
        """A team that is larger than a warp meets at the block's barrier, so no other size can be beside it."""
        return build.team if 0 < build.team <= WARP else self.team


def stride_of(tape_length: int) -> int:
    """Twice an odd number: doubles may lie on a tape of floats, and neighbours' tapes begin in different banks."""
    return tape_length + (2 - tape_length) % 4


def _power_of_two(least: int) -> int:
    return 1 << (max(1, least) - 1).bit_length()


def mapping_of(build: Build, tape_bytes: int, shared_bytes: int) -> Mapping:
    """`shared_bytes` is what a block may have."""
    if not build.callees:
        team = build.team or WARP
        teams = max(1, WARP // team)
        return Mapping(team, teams, teams * tape_bytes <= min(shared_bytes, SHARED_BYTES))  # more would idle the rest
    widest = max(callee.team for callee in build.callees)
    team = min(MOST_TEAM, max(LEAST_TEAM, widest, _power_of_two(tape_bytes // THREAD_BYTES)))
    least, most = max(1, WARP // team), 1 if widest > WARP else min(MOST_PROGRAM_TEAMS, 2 * MOST_TEAM // team)
    fitting = min(most, shared_bytes // tape_bytes) // least * least
    return Mapping(team, fitting or most, fitting > 0)

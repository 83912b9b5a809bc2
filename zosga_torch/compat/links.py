"""Earlier releases guessed at some files that we now ask about. Their stored runs keep the links that they had."""

import contextlib
import warnings

import torch

from zosga_torch.checks import InputError
from zosga_torch.config.parsing import literal, parse_scenario
from zosga_torch.plugins import Tree
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.readers.parts import REAL, REAL_IMAG
from zosga_torch.readers.stored import Stored
from zosga_torch.scenario.link_reader import LinkReader
from zosga_torch.scenario.saving import LINKS
from zosga_torch.scenario.scenario import build_source
from zosga_torch.scenario.source import Source


def _plain_candidates(file: ArrayFile) -> list[str]:
    """Return the candidates that are arrays outside any cell or struct."""
    outer = [name for name in file.candidates if not (file.is_matlab and ("." in name or "{" in name))]
    return [name for name in outer if isinstance(item := file.listing[name], Stored) and not item.stacked_axes]


class GuessingReader(LinkReader):
    """Reads links with the guesses of releases up to 0.4."""

    def _variable_and_axes(self, key: str, file: ArrayFile) -> tuple[str | None, str | None]:
        name, letters = super()._variable_and_axes(key, file)
        name = file.choose(name or next(iter(_plain_candidates(file)), None), f"scenario.{key}.variable=NAME")
        stored = file.find(name)
        if letters is None and stored:
            letters = "b" * (len(stored.shape) - 2) + LINKS[key][1]
        return name, letters

    def _parts(self, key: str, letters: str, is_complex: bool) -> str | None:
        guess = REAL_IMAG if is_complex or "p" in letters else REAL
        return super()._parts(key, letters, is_complex) or guess

    def _ask_about_unused(self, path: str, file: ArrayFile) -> None:
        """Ask nothing."""


class FirstReleaseReader(GuessingReader):
    """Reads links with the further guesses of release 0.1."""

    def _paths_for_direct(self) -> list[str]:
        return [self._settings.file] if self._settings.file else []

    def _require_paired_batches(self, samples: int) -> None:
        """Pair any batches with as many samples."""


def source_as_first_read(scenario: Tree, dtype: torch.dtype, digest: str) -> Source | None:
    """Return the scenario as an earlier release read it, but only if that gives a stored run's `digest`."""
    settings, _ = parse_scenario(scenario)
    for kind in (GuessingReader, FirstReleaseReader):
        with contextlib.suppress(InputError), kind(settings) as reader:
            links = reader.links()
            antennas = next(iter(reader.user_antennas.values()), None)
            source = build_source(literal(scenario) | {"user_antennas": antennas}, links, is_stored=True)
            if source.digest(dtype) == digest:
                warnings.warn(
                    "this run goes on with its links as they were first read; a new run would read the file otherwise",
                    stacklevel=2,
                )
                return source
    return None

"""Release 0.1 guessed at some files that we now ask about. Its stored runs keep the links that they had."""

import contextlib
import warnings

import torch

from zosga_torch.checks import InputError
from zosga_torch.config.keys import Tree
from zosga_torch.config.parsing import literal, parse_scenario
from zosga_torch.scenario.link_reader import LinkReader
from zosga_torch.scenario.saving import LINKS
from zosga_torch.scenario.scenario import build_source
from zosga_torch.scenario.source import Source
from zosga_torch.storage.readers.array_file import ArrayFile


class FirstReleaseReader(LinkReader):
    """Reads links with the guesses of release 0.1."""

    def _variable_and_axes(self, key: str, file: ArrayFile) -> tuple[str | None, str | None]:
        name, letters = super()._variable_and_axes(key, file)
        name = file.choose(name or next(iter(file.plain_candidates), None), f"scenario.{key}.variable=NAME")
        stored = file.find(name)
        if letters is None and stored:
            letters = "b" * (len(stored.shape) - 2) + LINKS[key][1]
        return name, letters

    def _paths_for_direct(self) -> list[str]:
        return [self._settings.file] if self._settings.file else []

    def _ask_about_unused(self, path: str, file: ArrayFile) -> None:
        """Ask nothing."""

    def _require_paired_batches(self, samples: int) -> None:
        """Pair any batches with as many samples."""


def source_as_first_read(scenario: Tree, dtype: torch.dtype, digest: str) -> Source | None:
    """Return the scenario as release 0.1 read it, but only if that gives a stored run's `digest`."""
    settings, _ = parse_scenario(scenario)
    with contextlib.suppress(InputError), FirstReleaseReader(settings) as reader:
        source = build_source(literal(scenario), reader.links())
        if source.digest(dtype) == digest:
            warnings.warn(
                "this run goes on with its links as they were first read; a new run would read the file otherwise",
                stacklevel=2,
            )
            return source
    return None

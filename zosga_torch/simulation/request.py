"""What `simulate` and the command ask of a run."""

from dataclasses import dataclass
from pathlib import Path

from zosga_torch.plugins import Tree
from zosga_torch.scenario.scenario import Scenario


@dataclass(frozen=True)
class Request:
    tree: Tree
    """All settings of a new run. Of a resumed one, only `resume` counts."""
    named: Tree
    """The dotted keys that the caller set. A resume may change a few, and holds the others to the stored run."""
    overrides: list[str]
    """The same in the command line's words, for the record."""
    folder: Path | None
    scenario: Scenario | None = None
    """The scenario of `tree`, if it is already built."""
    shows_progress: bool = True
    auto_device: str = "cuda"
    """The GPU that `device=auto` tries."""
    records_refusal: bool = False
    """Whether the folder should tell of settings that were refused, as a sweep's job does."""

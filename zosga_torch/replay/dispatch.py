"""The CUDA function `call` of program.h, which has a case for each kernel of a program and each unrolled stretch.

In a program that is *tailored* to its step, sizes and places are constants of the code. Levels, seeds and counts of
iterations never are, so a sweep over those compiles once.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import torch

from zosga_torch.replay.encoding import ELEMENTWISE, Entry

MOST_TABLE_ENTRIES = 256
"""A table of indices up to this size becomes a constant too."""
ON_TAPE = 2**31 - 1
"""As a mask, it tells the compiler that a place is not negative, and so does not stand for one in global memory."""


def _structure_of(entry: Entry) -> list[dict[int, int | tuple[int, ...]]]:
    """Return for each set of arguments what its words say of sizes, places and choices, by their positions."""
    signature = entry.kernel.build.signature
    tables = {
        name: tuple(table.ravel().tolist())
        for name, table in entry.shared.items()
        if table.dtype == torch.int64 and 0 < table.numel() <= MOST_TABLE_ENTRIES
    }
    return [
        {
            position: tables.get(name, word)
            for position, (name, word) in enumerate(zip(signature.word_names, words.tolist(), strict=True))
            if name in tables or name in signature.structural
        }
        for words in (np.frombuffer(arguments, np.int64) for arguments in entry.sets)
    ]


def _case_of(entry: Entry, is_tailored: bool) -> Hashable:
    """Return what the entries of one case have in common. A solver has one case, as it is slow to compile."""
    build = entry.kernel.build
    if entry.code is not None:
        return entry.code
    if not is_tailored or build.team or build.signature is ELEMENTWISE:
        return build
    names = build.signature.word_names
    structure = _structure_of(entry)[0]
    sizes_and_choices = [word for at, word in structure.items() if names[at] not in build.signature.operands]
    return build, *sizes_and_choices


def _call(callee: str, entries: list[Entry], is_tailored: bool) -> Iterator[str]:
    """Yield the statements that call a kernel. Its words are constants where all of these entries agree on them."""
    signature = entries[0].kernel.build.signature
    words = [f"own[{position}]" for position in range(len(signature.word_names))]
    sets = "sets"
    if is_tailored and signature is not ELEMENTWISE:
        structures = [structure for entry in entries for structure in _structure_of(entry)]
        for position, value in structures[0].items():
            values = {structure.get(position) for structure in structures}
            if len(values) > 1:
                if all(isinstance(each, int) and 0 <= each <= ON_TAPE for each in values):
                    words[position] += f" & {ON_TAPE}"
            elif isinstance(value, tuple):
                yield f"static const i64 table_{position}[] = {{{', '.join(map(str, value))}}};"
                words[position] = f"table_{position}"
            else:
                words[position] = f"{value}ll"
        if len({len(entry.sets) for entry in entries}) == 1:
            sets = str(len(entries[0].sets))
    yield f"side_by_side<{callee}::Group>(group, {sets}, [&](int set, const auto& part) INLINED {{"
    yield f"  const Table<i64> own = words + set * {len(words)};"
    yield f"  {callee}::run(from_words<{callee}::Arguments>({', '.join(words)}), part);"
    yield "});"


class Dispatch:
    """The kernels that a program calls, the `code` that calls them, and each entry's case there as its `targets`."""

    def __init__(self, entries: Sequence[Entry], is_tailored: bool) -> None:
        self._is_tailored = is_tailored
        builds = {entry.kernel.build for entry in entries if entry.code is None}
        # In a fixed order, so that programs that call the same kernels share their code unless they are tailored.
        self.callees = tuple(sorted(builds, key=lambda build: (build.name, build.constants)))
        keys = [_case_of(entry, is_tailored) for entry in entries]
        order: list[Hashable] = list(dict.fromkeys(keys)) if is_tailored else list(self.callees)
        self.targets = [order.index(key) for key in keys]

        cases: list[list[Entry]] = [[] for _ in order]
        for target, entry in zip(self.targets, entries, strict=True):
            cases[target].append(entry)
        self.code = "\n".join(self._lines(cases))

    def _lines(self, cases: list[list[Entry]]) -> Iterator[str]:
        yield "INLINE void call(i64 target, Table<i64> words, int, int sets, const Group& group) {"
        yield "Real* const tape = group.tape;"
        yield "const int rank = group.rank;"
        yield "switch (int(target)) {"
        for number, alike in enumerate(cases):
            first = alike[0]
            yield f"case {number}: {{"
            if first.code is None:
                yield from _call(f"callee_{self.callees.index(first.kernel.build)}", alike, self._is_tailored)
            else:
                yield first.code
            yield "} break;"
        yield "}}"

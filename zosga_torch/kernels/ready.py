"""A launch that is checked and laid out once, so that a call only fills in its tensors' addresses."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.launch import Kernel, Transfer, address_of, dense


class ReadyLaunch:
    """A kernel as a function of the operands that it reads, in the order of its signature.

    Args:
        kernel: One with no shared operand.
        problems: At least one.
        arguments: As for a call of `kernel`. Their tensors give only the shapes.
        batch: The axes that stand for that of the problems in the outputs.
        transposed: The operands `[problems, n]` that calls will give as `[n, problems]`.
    """

    def __init__(
        self,
        kernel: Kernel,
        problems: int,
        arguments: Mapping[str, Any],
        batch: Sequence[int],
        transposed: Collection[str] = (),
    ) -> None:
        layout = kernel.checked_layout(problems, dict(arguments))
        assert not layout.shared
        self._input_bytes = [arguments[key].nbytes for key in layout.loads]
        # One expanded number takes no memory, and `empty_like` is torch's quickest way to a new tensor.
        self._outputs = [
            torch.empty((), dtype=dtype, device=kernel.device).expand((*batch, *shape[1:]))
            for shape, dtype, _ in layout.stores
        ]
        assert all(torch.empty_like(output).is_contiguous() for output in self._outputs)

        loads = []
        for key, (blocks, rows, length, offset) in layout.loads.items():
            if key in transposed:
                loads.append(Transfer(arguments[key], blocks=length, problems=rows, length=1, offset=offset))
            else:
                loads.append(Transfer(arguments[key], blocks, rows, length, offset))
        stores = [Transfer(output, *store[2]) for output, store in zip(self._outputs, layout.stores, strict=True)]
        packed = kernel.build.signature.pack(arguments, layout.shapes.sizes, layout.places)
        self._launch = kernel.module.prepared(problems, layout.length, loads, stores, packed)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Return the operands that the kernel writes. The inputs are ordinary tensors, as they were declared."""
        if [tensor.nbytes for tensor in inputs] != self._input_bytes:
            raise ValueError("a ready launch was given tensors of other sizes than it was laid out for")
        outputs = [*map(torch.empty_like, self._outputs)]
        tensors = [*map(dense, inputs), *outputs]
        self._launch([*map(address_of, tensors)])
        return outputs

"""Tensors from whatever array the caller holds, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.tracking import has_values

Array = Any
"""A torch tensor, or a NumPy array. Where it is an input, anything that NumPy can convert."""
State = dict[str, Tensor]
"""Tensors by name, such as those that a step hands on to the next."""
FULL_PRECISIONS = frozenset((torch.float32, torch.float64, torch.complex64, torch.complex128))


def _is_masked(value: Array) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_masked(item) for item in value if not isinstance(item, int | float | complex))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _from_numpy(name: str, value: Array) -> Tensor:
    """Return a tensor of anything that NumPy can convert, sharing its memory where torch can."""
    if _is_masked(value):
        raise InputError(f"{name} has masked entries; drop them, or say what they stand for with .filled(VALUE)")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or a NumPy array: {error}") from None
    if array.dtype == object and array.ndim == 0:
        hint = "; pass its .precoder" if hasattr(value, "precoder") else ""
        raise InputError(f"{name} must be a number, a tensor or a NumPy array; got {type(value).__name__}{hint}")
    if array.dtype.kind not in "biufc" or array.real.itemsize > 8:
        raise InputError(f"{name} must hold numbers of at most double precision; got dtype {array.dtype}")
    # torch takes no foreign byte order, negative strides or read-only memory.
    has_bad_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if has_bad_strides or not (array.dtype.isnative and array.flags.behaved):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_tensor(name: str, value: Array) -> Tensor:
    """Return `value` as a tensor in single or double precision. Halves widen to single, and integers to double."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided or value.is_nested:
            layout = "nested" if value.is_nested else value.layout
            raise InputError(f"{name} must be a dense tensor; got a {layout} one")
    elif torch.compiler.is_compiling():
        value = torch.as_tensor(np.asarray(value))
    else:
        value = _from_numpy(name, value)
    if value.dtype in FULL_PRECISIONS:
        return value
    if not (value.is_floating_point() or value.is_complex()):
        return value.to(torch.float64)
    return value.to(torch.promote_types(value.dtype, torch.float32))


def as_complex(name: str, value: Array) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor if tensor.is_complex() else tensor.to(tensor.dtype.to_complex())


def as_real(name: str, value: Array) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} must be real; got {tensor.dtype}")
    return tensor


def like(original: Array, tensor: Tensor) -> Array:
    """Return `tensor` as it is if `original` is a tensor, and otherwise as a NumPy array."""
    return tensor if isinstance(original, Tensor) else tensor.numpy(force=True)


def copy_like(tensor: Tensor, values: Array) -> Tensor:
    """Return a copy of `values` in the precision and on the device of `tensor`."""
    return torch.as_tensor(values, dtype=tensor.dtype, device=tensor.device).clone()


def as_pairs(z: Tensor) -> Tensor:
    """Return the real and imaginary parts `[..., 2]`, the form in which a method's state holds complex numbers."""
    return torch.view_as_real(z.resolve_conj())


def from_pairs(pairs: Tensor) -> Tensor:
    """Return the complex numbers of real and imaginary parts `[..., 2]`."""
    return torch.view_as_complex(pairs.contiguous())


def squared(z: Tensor) -> Tensor:
    """|z|², without the square root of `abs`, whose derivative at 0 is undefined."""
    return z.real.square() + z.imag.square()


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Re(conj(a) b). In real arithmetic, which unlike torch's complex product rounds alike all over a batch."""
    return a.real * b.real + a.imag * b.imag


def fixed_noise(like: Tensor, seed: int = 0) -> Tensor:
    """Return standard normal numbers in the shape, dtype and device of `like`.

    They are the same on every machine and device, and no global generator is touched.
    """
    real, imaginary = np.random.RandomState(seed).standard_normal((2, *like.shape))
    values = (real + 1j * imaginary) / 2**0.5 if like.is_complex() else real
    return copy_like(like, values)


def where_rows(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one condition for each entry of the first axis."""
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def require_all(name: str, tensor: Tensor, good: Tensor, demand: str) -> None:
    """Raise unless `good` is true everywhere. The message names the first bad entry of `tensor`."""
    if has_values(tensor) and not good.all():
        index = torch.nonzero(~good)[0].tolist()
        place = f"{name}{index}" if index else name
        raise InputError(f"{name} must be {demand}, but {place} is {tensor[tuple(index)].item()}")


def is_finite(tensor: Tensor) -> bool:
    """Whether all entries are finite, or cannot be read. It synchronizes with the device."""
    if not has_values(tensor):
        return True
    tensor = tensor.detach()
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    # A finite sum settles the usual case. If it is not finite, it may merely have overflowed.
    return parts.sum().item() * 0 == 0 or bool(parts.isfinite().all())


def require_finite(name: str, tensor: Tensor) -> None:
    if not is_finite(tensor):
        require_all(name, tensor, tensor.isfinite(), "finite")

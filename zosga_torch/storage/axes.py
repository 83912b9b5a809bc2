"""Brings a stored array's axes into our order, without guessing between readings that differ."""

import numpy as np

from zosga_torch.checks import InputError

MEANINGS = {"b": "batch", "k": "users", "m": "antennas", "n": "elements"}


def arrange(array: np.ndarray, axes: str | None, matrix: str, is_matlab: bool, name: str, option: str) -> np.ndarray:
    """The array as `[batch..., *matrix]`. `axes` names the stored order, and `option` is how to set it."""
    legend = ", ".join(f"{letter} = {MEANINGS[letter]}" for letter in "b" + matrix)
    what = f"{name} has shape {list(array.shape)}"
    if axes is None:
        if array.ndim < 2 or (is_matlab and array.ndim > 2):
            example = matrix + "b" * (array.ndim - 2) if array.ndim > 2 else matrix[1]
            hint = " MATLAB code usually puts the batch last." if is_matlab else ""
            raise InputError(f"{what}; name its axes, such as {option}{example} ({legend}).{hint}")
        return array

    axes = axes.lower()
    if not axes or set(axes) - set("b" + matrix) or any(axes.count(letter) > 1 for letter in matrix):
        raise InputError(f"{option}{axes} must name each stored axis by a letter ({legend}); only b may repeat")
    if len(axes) < array.ndim:
        array = array.squeeze()
    elif is_matlab:  # MATLAB drops trailing axes of length 1
        array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    if len(axes) != array.ndim:
        raise InputError(f"{what}, but {option}{axes} names {len(axes)} axes; name all, or all that are longer than 1")
    absent = "".join(letter for letter in matrix if letter not in axes)
    axes, array = axes + absent, array.reshape(array.shape + (1,) * len(absent))
    return array.transpose([i for i, letter in enumerate(axes) if letter == "b"] + [axes.index(a) for a in matrix])

"""MATLAB's cell arrays and struct arrays, with a packet or a frame in each element, as one array for each field."""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from runtime.captures.layout import Shape
from runtime.captures.variables import Variable, in_memory
from runtime.common.arrays import Array
from runtime.errors import InputError

#: Structs and cells within one another are followed this deep.
DEEPEST = 8


def _uneven(name: str, arrays: list[Array | None], shape: Shape) -> Variable:
    """A variable for a field that some element lacks, or has in another shape. It is refused only if it is opened."""
    odd_index = next(index for index, array in enumerate(arrays) if array is None or array.shape != shape)
    message = f"element {odd_index + 1} of {name!r} is empty or not of shape {shape}, as the first one is"
    if arrays[odd_index] is not None:
        message += ". If its number of streams or antennas changes, save packets of one kind"

    def refuse() -> NoReturn:
        raise InputError(message)

    return Variable((len(arrays), *shape), is_complex=True, open=refuse)


def stacked(name: str, elements: Iterable[dict[str, Array]]) -> dict[str, Variable]:
    """Stack each field of the array `name` along a new first axis, of elements.

    Each element gives its arrays by their paths within it. A field's variable is called `name` and then that path.
    """
    rows = [{path: array for path, array in element.items() if array.size} for element in elements]
    while rows and not rows[-1]:  # empty elements at the end were allocated, and never filled
        rows.pop()
    paths = dict.fromkeys(path for row in rows for path in row)  # each once, in the order that they appear
    variables = {}
    for path in paths:
        arrays = [row.get(path) for row in rows]
        present = [array for array in arrays if array is not None]
        shape = present[0].shape
        if len(present) == len(rows) and all(array.shape == shape for array in present):
            variables[name + path] = in_memory(np.stack(present))
        else:
            variables[name + path] = _uneven(name + path, arrays, shape)
    return variables

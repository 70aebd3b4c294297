"""MATLAB's cell arrays and struct arrays, with a packet or a frame in each element, as one array for each field."""

from collections.abc import Iterable

import numpy as np

from runtime.captures.variables import Variable, in_memory
from runtime.common.arrays import Array
from runtime.errors import InputError

#: Structs and cells within one another are followed this deep.
DEEPEST = 8


def _uneven(name: str, arrays: list[Array | None], shape: tuple[int, ...]) -> Variable:
    odd = next(index for index, array in enumerate(arrays) if array is None or array.shape != shape)

    cure = "" if arrays[odd] is None else ". If its number of streams or antennas changes, save packets of one kind"

    def refuse() -> None:
        raise InputError(f"element {odd + 1} of {name!r} is empty or not of shape {shape}, as the first one is{cure}")

    return Variable((len(arrays), *shape), True, refuse)  # type: ignore[arg-type]


def stacked(name: str, elements: Iterable[dict[str, Array]]) -> dict[str, Variable]:
    """Each element gives its arrays by their paths within it. Empty elements at the end were only ever allocated."""
    rows = [{path: array for path, array in each.items() if array.size} for each in elements]
    while rows and not rows[-1]:
        rows.pop()
    variables = {}
    for path in dict.fromkeys(path for row in rows for path in row):
        arrays = [row.get(path) for row in rows]
        shape = next(array.shape for array in arrays if array is not None)
        even = [array for array in arrays if array is not None and array.shape == shape]
        variables[name + path] = (
            in_memory(np.stack(even)) if len(even) == len(rows) else _uneven(name + path, arrays, shape)
        )
    return variables

"""The array types used throughout."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Record: TypeAlias = NDArray[Any]


def record(members: Mapping[str, Any]) -> Record:
    """Numbers, arrays and other records in one block of doubles, laid out as a C struct is."""
    parts = {
        n: v if np.asarray(v).dtype.names else np.asarray(v, float) for n, v in members.items()
    }
    return np.array(tuple(parts.values()), [(n, v.dtype, v.shape) for n, v in parts.items()])

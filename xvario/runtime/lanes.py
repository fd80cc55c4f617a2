"""Eight float64 values in one vector register, for hot loops that must vectorise.

A lane is one of the eight places in the register; an operation acts on all of them at once.
The bodies here define the meaning, and run when compilation is switched off;
`lanes_lowering` maps each to an LLVM vector instruction. Lanes also take
``+ - * /``, ``abs`` and comparisons, with each other and with numbers, and masks take ``&``.
"""

from typing import TypeAlias

import numpy as np

from xvario.runtime.types import Array

WIDTH = 8

Lanes: TypeAlias = Array
Position: TypeAlias = tuple[int | np.uint64, ...]  # unsigned indices spare numba a test of sign


def splat(value: float) -> Lanes:
    """Put one number in every lane."""
    return np.full(WIDTH, float(value))


def load(array: Array, index: Position) -> Lanes:
    """Read the element at `index` and the seven after it."""
    return array[index[:-1]][index[-1] : index[-1] + WIDTH].copy()


def store(array: Array, index: Position, value: Lanes) -> None:
    """Write the element at `index` and the seven after it."""
    array[index[:-1]][index[-1] : index[-1] + WIDTH] = value


def where(mask: Lanes, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    return np.where(mask, chosen, otherwise)


def fma(first: Lanes, second: Lanes | float, addend: Lanes | float) -> Lanes:
    """Multiply and add, in one instruction where the processor has it."""
    return first * second + addend


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def rough_sqrt(value: Lanes) -> Lanes:
    """Take the square root in single precision, at a third of the cost."""
    return np.sqrt(value.astype(np.float32)).astype(np.float64)


def rint(value: Lanes) -> Lanes:
    return np.rint(value)


def any_lane(mask: Lanes) -> bool:
    return bool(mask.any())


def padded(count: int) -> int:
    """Round `count` up to whole registers."""
    return -(-count // WIDTH) * WIDTH


def aligned(shape: tuple[int, ...]) -> Array:
    """Allocate an array of zeros in which no register straddles two cache lines."""
    size = int(np.prod(shape))
    room = np.zeros(size + WIDTH)
    start = (-room.ctypes.data // room.itemsize) % WIDTH
    return room[start : start + size].reshape(shape)

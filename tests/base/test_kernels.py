"""What a kernel may do, and what it refuses."""

import numpy as np
import pytest

from distbp.base.bits import find
from distbp.base.jit import Floats, FloatsOut, Ints, Longs, addresses, by_address, inner, kernel


@inner
def _twice(x):
    return x + x


@inner
def _reversed(x):
    made = np.empty(len(x))
    for i in range(len(x)):
        made[i] = _twice(x[len(x) - 1 - i])
    return made


@kernel
def fill(x: Floats, out: FloatsOut) -> int:
    for i in range(len(x)):
        out[i] = _twice(x[i]) / _twice(i)
    return _twice(len(x)) + _twice(3)


@kernel
def turn(x: Floats) -> Floats:
    return _reversed(_reversed(x))


def test_an_inner_function_serves_several_types_and_division_by_zero_is_no_error():
    out = np.zeros(3)
    assert fill(np.array([1.0, 2.0, 3.0]), out) == 12
    assert out.tolist() == [np.inf, 2.0, 1.5]


def test_a_kernel_may_make_arrays():
    assert turn(np.arange(3.0)).tolist() == [0, 4, 8]


def test_only_the_declared_types_are_taken():
    frozen = np.ones(4)
    frozen.flags.writeable = False
    assert fill(frozen, np.zeros(4)) == 14
    for x, out in [(np.ones(4, np.int64), np.zeros(4)), (np.ones(8)[::2], np.zeros(4)), (frozen, frozen)]:
        with pytest.raises(TypeError):
            fill(x, out)


@kernel
def split(x: float, halve: bool) -> tuple[float, int]:
    return x / 2 if halve else x, int(x)


_fill, _split = by_address(fill), by_address(split)


@kernel
def joined(steps: Longs, x: FloatsOut, out: FloatsOut) -> float:
    half, whole = _split(steps[1], 7.5, True)
    return _fill(steps[0], x[1:], out) + half + whole


def test_a_kernel_calls_others_by_their_addresses():
    out = np.zeros(2)
    assert joined(addresses(fill, split), np.array([9.0, 1.0, 2.0]), out) == 10 + 3.75 + 7
    assert out.tolist() == [np.inf, 2.0]


def test_a_kernel_whose_annotation_is_wrong_has_no_address():
    @kernel
    def mistaken(x: float) -> int:
        return x

    with pytest.raises(AssertionError, match="returns another type"):
        addresses(mistaken)


@kernel
def place(values: Ints, first: int, last: int, value: int) -> int:
    return find(values, first, last, value)


@pytest.mark.parametrize("n", [0, 3, 8, 9, 27])
def test_find_gives_the_first_match_within_any_run(n):
    values = np.random.default_rng(n).integers(-3, 9, n).astype(np.int32)
    for first in range(n + 1):
        for last in range(first, n + 1):
            for value in range(-3, 10):
                assert place(values, first, last, value) == first + [*values[first:last], value].index(value)

"""``exp``, ``log`` and ``log1p`` as loops that the compiler can vectorise.

Without AVX-512, NumPy takes these one double at a time, and they are then the largest cost of a
score. The loops here are series without branches or tables, and are several times as fast. They
stay within two units in the last place, and treat zeros, subnormals, infinities and NaN as NumPy
does. They are the same for every model, so Numba compiles each once and keeps it on disk.
"""

from collections.abc import Callable
from contextlib import suppress
from math import factorial, sqrt
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# Multiplications and additions may fuse. Anything more would undo the care taken over rounding.
_FUSED = {"contract"}
_inlined = register_jitable(
    fastmath=_FUSED, error_model="numpy", forceinline=True, no_cfunc_wrapper=True
)

# log(2) in two parts. The first has 32 bits, so that its product with any exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 2977044471 / 2**32, 1.9082149292705877e-10
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# Adding this rounds a small float to a whole number, which can then be read from the last bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = float(np.finfo(float).tiny)
# Beyond these arguments, exp is zero or infinite.
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
# Highest power first. The first term that each series leaves out is below 1e-17 of its sum.
_EXP_SERIES = tuple(1 / factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 1, -2))


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Callable[..., Any]:
    """Return a loop that Numba compiles at its first call, and that runs without the GIL."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    loop = numba.njit(fastmath=fastmath, **options)(function)
    # Numba raises this where it finds no folder to write to. Each process then compiles anew.
    with suppress(RuntimeError):
        if hasattr(loop, "enable_caching"):  # With NUMBA_DISABLE_JIT it is the plain function.
            loop.enable_caching()
    return loop


def exp(x: np.ndarray) -> np.ndarray:
    """Return the exponentials, in the memory of ``x`` if that is writable."""
    return _in_place(_exp_each, x)


def log(x: np.ndarray) -> np.ndarray:
    """Return the logarithms, in the memory of ``x`` if that is writable."""
    return _in_place(_log_each, x)


def log1p(x: np.ndarray) -> np.ndarray:
    """Return log(1 + x), in the memory of ``x`` if that is writable."""
    return _in_place(_log1p_each, x)


def sum_exp_rows(logs: np.ndarray, pivots: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Return each row's sum of exp(sign * (value - pivot)), with every term capped at one.

    ``logs`` is (rows, columns), and ``pivots`` has one value for each row.
    """
    totals = np.array(pivots, dtype=float)
    _sum_exp_rows(_as_buffer(logs), totals, float(sign))
    return totals


def _in_place(loop: Callable[[np.ndarray], None], x: np.ndarray) -> np.ndarray:
    result = _as_buffer(x)
    loop(result.reshape(-1))
    return result


def _as_buffer(x: np.ndarray) -> np.ndarray:
    """Return writable, contiguous doubles. Numba would compile again for any other array."""
    x = np.asarray(x)
    return x if x.dtype == float and x.flags.carray else np.array(x, dtype=float, order="C")


@_inlined
def _exp(x: float) -> float:
    """Return exp(x) as 2**k exp(r), where r = x - k log(2) is at most 0.35 in size."""
    x = _UNDERFLOW if x < _UNDERFLOW else x
    x = _OVERFLOW if x > _OVERFLOW else x
    rounded = x * (1 / (_LOG2_HIGH + _LOG2_LOW)) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    # 2**k is applied in two halves, as the whole may be out of range where the result is not.
    exponents = np.float64(rounded).view(np.int64) - _ROUNDER_BITS + 2 * _EXPONENT_BIAS
    half = exponents >> 1
    first = np.int64(half << _MANTISSA_BITS).view(np.float64)
    second = np.int64((exponents - half) << _MANTISSA_BITS).view(np.float64)
    return series * first * second


@_inlined
def _log(x: float, correction: float) -> float:
    """Return log(x) plus a tiny correction, as k log(2) + log(m) with m from 0.707 to 1.414."""
    is_subnormal = x < _SMALLEST_NORMAL
    bits = np.float64(x * 2.0**_MANTISSA_BITS if is_subnormal else x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    excess = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64) - 1  # m - 1
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    k = k - _MANTISSA_BITS if is_subnormal else k
    # log(m) = 2 atanh(s), whose first term is 2 s = excess - s * excess.
    s = excess / (2 + excess)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * (s * s)
    small = k * _LOG2_LOW + correction
    result: float = k * _LOG2_HIGH + (excess - (s * (excess - series) - small))
    result = result if x < np.inf else x
    return result if x > 0 else (-np.inf if x == 0 else np.nan)


@compiled
def _exp_each(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = _exp(values[i])


@compiled
def _log_each(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = _log(values[i], 0.0)


@compiled
def _log1p_each(values: np.ndarray) -> None:
    for i in range(len(values)):
        total = 1 + values[i]
        lost_in_rounding = values[i] - (total - 1)
        values[i] = _log(total, lost_in_rounding / total)


def _sum_exp_each_row(logs: np.ndarray, pivots: np.ndarray, sign: float) -> None:
    """Replace each pivot by its row's sum."""
    for row in range(logs.shape[0]):
        pivot, total = pivots[row], 0.0
        for column in range(logs.shape[1]):
            total += _capped_exp(sign * logs[row, column], sign * pivot)
        pivots[row] = total


@_inlined
def _capped_exp(value: float, pivot: float) -> float:
    # Comparing before subtracting gives one, and not NaN, for an infinity equal to its pivot.
    return _exp(0.0 if value >= pivot else value - pivot)


# The terms may be added in any order, or the loop could not be vectorised.
_sum_exp_rows = compiled(_sum_exp_each_row, fastmath={"reassoc"})

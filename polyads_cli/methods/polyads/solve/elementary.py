"""exp and log, exact to rounding. Unlike the C library's, loops that call them run in vector registers."""

import math

import numpy as np

from polyads_cli.runtime.kernels import inlined

_LN2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14))
_LOG_SERIES = tuple(2 / power for power in range(1, 21, 2))
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


@inlined
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """An even number of coefficients, from the constant up. Two chains of products hide each other's delay."""
    even = 0.0
    odd = 0.0
    square = x * x
    for pair in range(len(coefficients) // 2):
        even = even * square + coefficients[len(coefficients) - 2 - 2 * pair]
        odd = odd * square + coefficients[len(coefficients) - 1 - 2 * pair]
    return even + x * odd


@inlined
def exp(x: float) -> float:
    """For |x| under 700."""
    twos = np.floor(x * (1 / _LN2) + 0.5)
    power = np.int64((np.int64(np.int32(twos)) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)
    return polynomial(_EXP_SERIES, x - twos * _LN2) * power


@inlined
def log(x: float) -> float:
    """For a positive, finite x."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS  # Leaves a mantissa between sqrt(1/2) and sqrt(2).
    mantissa = np.int64(bits - (twos << _MANTISSA_BITS)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return np.int32(twos) * _LN2 + ratio * polynomial(_LOG_SERIES, ratio * ratio)

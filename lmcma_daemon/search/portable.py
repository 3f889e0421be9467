"""exp, log and erf from +, × and ÷. The system's versions differ between CPUs in the last bit."""

import math

_LN2 = 0.6931471805599453
_LN2_HIGH = 744261117 / 2**30  # few enough bits that a multiple of it is exact
_LN2_LOW = 8.893134238886677e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


def exp(x: float) -> float:
    """For |x| up to 700."""
    twos = round(x / _LN2)
    rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return math.ldexp(total, twos)


def log(x: float) -> float:
    fraction, twos = math.frexp(x)
    if fraction < 0.75:
        fraction, twos = 2 * fraction, twos - 1
    u = (fraction - 1) / (fraction + 1)
    total = 0.0
    for k in range(27, 0, -2):
        total = total * (u * u) + 1 / k
    return twos * _LN2_HIGH + (twos * _LN2_LOW + 2 * u * total)


def erf(x: float) -> float:
    """For x ≥ 0."""
    if x > 6:
        return 1.0
    term, total, k = x, 0.0, 1
    while total + term > total:
        total += term
        k += 2
        term *= 2 * x * x / k
    return min(1.0, 2 / math.sqrt(math.pi) * exp(-x * x) * total)

"""Small objectives that between them lead `auto` through every phase.

Each is a function of x and of the evaluation's number, with the same bits on every CPU.
"""

import math


def smooth(x, number=0):
    return math.fsum(10.0 ** (i % 4) * (v - 1) * (v - 1) for i, v in enumerate(x.tolist()))


def rough(x, number=0):
    return math.fsum(math.floor(8 * abs(v - 1)) for v in x.tolist())


def pitted(x, number=0):
    """Smooth, with a local minimum near each whole number."""
    return math.fsum(v * v + 40 * (d := v - round(v)) * d * (1 - 2 * d * d) for v in x.tolist())


def noisy(x, number):
    total = 0.0
    for v in x.tolist():
        total += (v - 1) * (v - 1)
    return total + (number * number % 1009 * 7919 + number * 389) % 1009 / 128


SHAPES = {f.__name__: f for f in (smooth, rough, pitted, noisy)}
# A daemon tells only a command the number. This one also notes its calls, as project.MODEL does.
_NOISY = """
BEGIN { print "> " k >> "calls"; close("calls") }
{ total += ($1 - 1) * ($1 - 1) }
END {
    printf "%.17g\\n", total + (k * k % 1009 * 7919 + k * 389) % 1009 / 128
    print "< " k >> "calls"
}
"""
NOISY_COMMAND = {"command": ["awk", "-v", "k={index}", _NOISY], "input_format": "text"}

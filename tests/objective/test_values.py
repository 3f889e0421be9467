import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from lmcma_daemon.objective.command.printed import parse_number
from lmcma_daemon.objective.values import BadValue, as_value


@pytest.mark.parametrize(
    "result",
    [
        2,
        2.0,
        np.float64(2),
        np.float32(2),
        np.longdouble(2),
        np.int8(2),
        np.array(2.0),
        np.array([[2]]),
        Fraction(2),
        Decimal(2),
        [2],
        (2.0,),
        [[2.0]],
        (np.array([2.0]),),
    ],
)
def test_one_real_number_is_a_value(result):
    value = as_value(result, maximize=False)
    assert type(value) is float
    assert value == 2


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (math.nan, "NaN"),
        (np.array([math.nan]), "NaN"),
        (None, "None"),
        ("1.0", "str"),
        (True, "bool"),
        (np.True_, "bool"),
        (1j, "complex"),
        (np.complex128(1), "complex"),
        ((1.0, 2.0), "tuple"),
        ([[1.0, 2.0]], "list"),
        ([], "list"),
        ([math.nan], "NaN"),
        (b"1", "bytes"),
        (np.ones(3), r"shape \(3,\)"),
        (np.ones(0), r"shape \(0,\)"),
        (np.ma.masked, "masked"),
    ],
)
def test_anything_else_is_refused_with_the_reason(result, reason):
    with pytest.raises(BadValue, match=reason):
        as_value(result, maximize=False)


@pytest.mark.parametrize(("maximize", "bad"), [(False, math.inf), (True, -math.inf)])
def test_infinity_is_a_value_only_on_the_bad_side(maximize, bad):
    assert as_value(bad, maximize) == bad
    assert as_value(-(10**400) if maximize else 10**400, maximize) == bad
    with pytest.raises(BadValue, match=f"no value return {bad}"):
        as_value(-bad, maximize)


@pytest.mark.parametrize(
    ("line", "value"),
    [(" 1.0D+03", 1e3), ("-.5d-1", -0.05), ("0.1+101", 1e100), ("7", 7), ("+Infinity", math.inf)],
)
def test_numbers_are_read_as_programs_print_them(line, value):
    assert parse_number(line) == value


@pytest.mark.parametrize("line", ["1,5", "1_000", "f = 1", "1 2", "12-100", "*****", "١"])
def test_a_line_that_is_not_one_number_is_refused(line):
    with pytest.raises(BadValue, match="not one number"):
        parse_number(line)

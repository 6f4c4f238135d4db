"""Powers, exponentials and logarithms as plain arithmetic, which vectorises.

Calling the C library lane by lane would make a kernel with a power several times slower.
The exponential and the logarithm are good to about one unit in the last place.
"""

import math
from collections.abc import Callable

from hjbfd._formulas.expression import Expr, apply, constant, where

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits
_ROUNDER = 1.5 * 2.0**52


def is_simple_exponent(p: float) -> bool:
    """Return whether products and a square root give this power."""
    return abs(p) <= 8 and 2 * p == round(2 * p)


def simple_power(base: Expr, p: float) -> Expr:
    if p < 0:
        return 1 / simple_power(base, -p)
    if p < 2:
        whole = base ** float(math.floor(p))
        return whole if p == math.floor(p) else whole * apply("sqrt", base)
    half = simple_power(base, p // 2)
    return half * half * simple_power(base, p % 2)


def simple_crra(c: Expr, g: float) -> Expr:
    return where(c < 0, math.nan, (simple_power(c, 1 - g) - 1) / (1 - g))


def _rounded(x: Expr) -> Expr:
    return (x + _ROUNDER) - _ROUNDER


def _polynomial(x: Expr, coefficients: list[float]) -> Expr:
    """Estrin's scheme, whose chains of dependent operations are short."""
    terms = [constant(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], [*terms[1::2], constant(0)], strict=False)
        terms, x = [a + b * x for a, b in pairs], x * x
    return terms[0]


def _reduced(x: Expr) -> tuple[Expr, Expr, Expr]:
    """Return (a, b, q) with exp(x) = a b (1 + q); two powers of two reach past one's range."""
    x = where(x < -750, -750, where(x > 710, 710, x))
    n = _rounded(x * (1 / math.log(2)))
    r, half = (x - n * _LN2_HIGH) - n * _LN2_LOW, _rounded(0.5 * n)
    q = r + r * r * _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)])
    return apply("two_to", half), apply("two_to", n - half), q


def exp(x: Expr) -> Expr:
    a, b, q = _reduced(x)
    return (1 + q) * a * b


def _expm1(x: Expr) -> Expr:
    a, b, q = _reduced(x)
    return where(x > 40, (1 + q) * a * b, a * b * q + (a * b - 1))


def log(x: Expr) -> Expr:
    shift = where(x < 1, 64, -64)  # away from the subnormal numbers and from overflow
    y = x * apply("two_to", shift)
    n = apply("exponent", y * math.sqrt(2))
    f = y * apply("two_to", -n) - 1
    s = f / (2 + f)
    series = s * s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(1, 11)])
    finite = (n - shift) * _LN2_HIGH + (f - (s * (f - series) - (n - shift) * _LN2_LOW))
    return where(
        x > 0, where(x < math.inf, finite, x), where(apply("eq", x, 0), -math.inf, math.nan)
    )


def power(base: Expr, p: Expr) -> Expr:
    even, whole = (apply("eq", _rounded(k), k) for k in (0.5 * p, p))
    negative = where(even, 1, where(whole, -1, math.nan))
    return where(apply("eq", p, 0), 1, exp(p * log(abs(base))) * where(base < 0, negative, 1))


def crra(c: Expr, g: Expr) -> Expr:
    return where(apply("eq", g, 1), log(c), _expm1((1 - g) * log(c)) * (1 / (1 - g)))


EXPANSIONS: dict[str, Callable[..., Expr]] = {"exp": exp, "log": log, "pow": power, "crra": crra}

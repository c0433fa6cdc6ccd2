"""Numbers written with the digits that are known, and no more."""

import math
from decimal import ROUND_CEILING, Context, Decimal

MOST_DIGITS = 10
ACTION_DIGITS = 3
"""The value is flat around the best action, so an action is known to about half as many digits as the value."""


def with_error(value: float, error: float) -> tuple[str, str]:
    """The value down to the first digit of its error, and that digit, raised so as to cover the rounding too."""
    if not math.isfinite(value) or not math.isfinite(error):
        return f"{value:.1g}", "unknown"
    exact, margin = Decimal(repr(float(value))), Decimal(repr(float(error)))
    if not margin and len(exact.normalize().as_tuple().digits) <= MOST_DIGITS:
        return _written(exact.normalize()), "0"
    place = max(number.adjusted() - spare for number, spare in ((margin, 0), (exact, MOST_DIGITS - 1)) if number)
    while True:
        rounded = exact.quantize(Decimal(1).scaleb(place))
        covering = Context(prec=1, rounding=ROUND_CEILING).add(margin, abs(rounded - exact))
        if covering.adjusted() <= place:
            return _written(rounded), _written(covering, smallest=-4)
        place += 1


def rough(number: float, digits: int = ACTION_DIGITS) -> str:
    """A number that has no stated error. One that is short already, like a bound or an input, stays whole."""
    if not math.isfinite(number):
        return str(number)
    if abs(number) < 1e-307:  # The edge of a band that stops just short of zero.
        return "0"
    short = f"{number:.8g}"
    return _written(Decimal(short).normalize() if float(short) == number else Decimal(f"{number:.{digits - 1}e}"))


def rounded_up(error: float, digits: int) -> str:
    return _written(Context(prec=digits, rounding=ROUND_CEILING).plus(Decimal(repr(float(error)))), smallest=-4)


def _written(number: Decimal, smallest: int = -5) -> str:
    if not number:
        return "0"
    return f"{number:,f}" if smallest <= number.adjusted() < 15 else f"{number:e}"

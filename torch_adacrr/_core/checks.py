"""Checks on options. Each error names the argument, what was expected and what came."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

# A float64 matrix of this side takes 2 GiB, and a fit holds several.
MAX_SIDE = 16_384


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_integer(name: str, value: object, minimum: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        bound = f" of at least {minimum}" if minimum > -math.inf else ""
        raise ValueError(f"`{name}` must be an integer{bound}, got {value!r}.")


def check_number(name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False) -> None:
    """Require a finite number between `low` and `high`, which may equal them only if `closed`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        span = f"{'[' if closed else '('}{low:g}, {high:g}{']' if closed and high < math.inf else ')'}"
        raise ValueError(f"`{name}` must be a number in {span}, got {value!r}.")


def check_side(count: int, what: str, way_out: str) -> None:
    """Refuse a square matrix that cannot fit, before anything allocates it."""
    if count > MAX_SIDE:
        raise ValueError(
            f"Expected at most {MAX_SIDE:,} {what}, got {count:,}: each {count:,} × {count:,} matrix would take "
            f"{8 * count**2 / 2**30:,.0f} GiB of memory. {way_out}"
        )


def missing_extra(user: str, package: str, extra: str) -> ImportError:
    return ImportError(
        f"{user} needs {package}, which comes with the extra torch_adacrr[{extra}]: "
        f'run `pip install ".[{extra}]"` in the checkout, or `pip install {package}`.'
    )

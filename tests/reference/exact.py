"""The families' printed formulas in 140 digits, where differences of the cdf give all the rest."""

import decimal
import itertools
import math
from decimal import Decimal

import numpy as np

from jaxcop import reference as ref

_DIGITS, _STEP = 140, Decimal("1e-20")


def _sin(x):
    return (
        sum((-1) ** k * x ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(60)) if x else x
    )


def _frank(t, *u):
    product = math.prod((-t * x).exp() - 1 for x in u)
    return -(1 + product / ((-t).exp() - 1) ** (len(u) - 1)).ln() / t


CDFS = {
    ref.Clayton: lambda t, *u: max(sum(x**-t for x in u) - len(u) + 1, Decimal(0)) ** (-1 / t),
    ref.Gumbel: lambda t, *u: (-(sum(abs(x.ln()) ** t for x in u) ** (1 / t))).exp(),
    ref.Frank: _frank,
    ref.Joe: lambda t, *u: 1 - (1 - math.prod(1 - (1 - x) ** t for x in u)) ** (1 / t),
    ref.AliMikhailHaq: lambda t, u, v: u * v / (1 - t * (1 - u) * (1 - v)),
    ref.GumbelBarnett: lambda t, u, v: u * v * (-t * u.ln() * v.ln()).exp(),
    ref.SineExponential: lambda t, u, v: u * v * _sin(t * (1 - u) * (1 - v)).exp(),
    ref.Nelsen12: lambda t, u, v: 1 / (1 + ((1 / u - 1) ** t + (1 / v - 1) ** t) ** (1 / t)),
}
# φ and ψ at θ = 2, where no slow fractional power is needed.
GENERATORS = {
    ref.Clayton: (lambda u: u**-2 - 1, lambda t: 1 / (1 + t).sqrt()),
    ref.Gumbel: (lambda u: u.ln() ** 2, lambda t: (-t.sqrt()).exp()),
    ref.Frank: (
        lambda u: ((1 - Decimal(-2).exp()) / (1 - (-2 * u).exp())).ln(),
        lambda t: -(1 - (1 - Decimal(-2).exp()) * (-t).exp()).ln() / 2,
    ),
    ref.Joe: (lambda u: -(1 - (1 - u) ** 2).ln(), lambda t: 1 - (1 - (-t).exp()).sqrt()),
}


def mass(family, theta, lower, upper, axes=()):
    """The probability of a box, reflected on `axes`; a density along each side that is a point."""
    with decimal.localcontext(prec=_DIGITS):
        sides, scale = [], Decimal(1)
        for k, ends in enumerate(zip(lower, upper, strict=True)):
            low, high = (Decimal(float(x)) for x in ends)
            if low == high:
                high, scale = high + _STEP, scale / _STEP
            low, high = (1 - high, 1 - low) if k in axes else (low, high)
            sides.append([(1, high), (-1, low)] if low else [(1, high)])
        corners = (zip(*corner, strict=True) for corner in itertools.product(*sides))
        cdf, theta = CDFS[family], Decimal(float(theta))
        return float(scale * sum(math.prod(signs) * cdf(theta, *u) for signs, u in corners))


def level(family, theta, lower, upper, k, v, axes=()):
    """`P(Uₖ ≤ v)` given that U is in the box."""
    below = np.where(np.arange(len(upper)) == k, v, np.asarray(upper, float))
    return mass(family, theta, lower, below, axes) / mass(family, theta, lower, upper, axes)


def on_diagonal(family, u, dim):
    """The log density and the cdf at `(u, …, u)` for θ = 2. The 2ᵈ corners take d + 1 values."""
    with decimal.localcontext(prec=5 * dim):
        u, step = Decimal(u), Decimal("1e-4")
        phi, psi = GENERATORS[family]
        low, high = phi(u - step / 2), phi(u + step / 2)
        corners = [psi(k * low + (dim - k) * high) for k in range(dim + 1)]
        total = sum((-1) ** k * math.comb(dim, k) * x for k, x in enumerate(corners))
        return float((total / step**dim).ln()), float(psi(dim * phi(u)))

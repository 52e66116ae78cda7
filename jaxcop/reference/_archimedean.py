"""What Archimedean copulas `C(u) = ψ(Σ φ(uᵢ))` share, in any dimension.

Given k variables whose φ add up to T, the next has the cdf `ψ⁽ᵏ⁾(T + φ(v))/ψ⁽ᵏ⁾(T)`. A family
keeps T in a form of its own, the *state*, and gives minus the logarithm of that ratio, the *cost*,
to relative accuracy. Both tails of the conditional then keep their digits.

Strong dependence overflows the generators and independence makes them 0/0, so the formulas
are written in logarithms and in the quotients `exprel` and `logrel`.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import numerical
from jaxcop._copula.hooks import Side, Sides
from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import along
from jaxcop._util.derivatives import with_value
from jaxcop.reference import _ranges
from jaxcop.reference._base import ORDER, OneParameter
from jaxcop.reference._special import LOG_ZERO, least

# Up to this many variables a family's formulas are written out, column by column, which is several
# times as quick. Beyond it they would compile slowly and overflow float32.
_MOST_UNROLLED = 12


class Order(NamedTuple):
    """A derivative `ψ⁽ᵏ⁾`, which is a sum of positive terms j = 1, …, k.

    Attributes:
        k: How many variables are given.
        log_coefficients: Of the terms, padded with `LOG_ZERO`. `None` if there is only one.
    """

    k: int | Array
    log_coefficients: Array | None = None


class Archimedean(OneParameter):
    """A family with a generator ψ, and its inverse φ."""

    @abstractmethod
    def _unrolled_log_density(self, u: Unit) -> Array: ...

    @abstractmethod
    def _unrolled_distribution(self, u: Unit) -> Array: ...

    @abstractmethod
    def _state(self, u: Unit) -> Array:
        """The state given one variable."""

    @abstractmethod
    def _forward(self, order: Order, state: Array, v: Unit) -> tuple[Array, Array]:
        """The cost of one more variable, and the state given that too."""

    @abstractmethod
    def _backward(self, order: Order, state: Array, cost: Array) -> tuple[Unit, Array]:
        """The variable that has this cost, and the state given that too."""

    @abstractmethod
    def _log_coefficients(self, most: int) -> Array | None:
        """Those of `Order` for k = 1, …, `most`, as a square."""

    @abstractmethod
    def _log_generator(self, u: Unit) -> Array:
        """`log φ(u)`, for θ as beyond two variables."""

    @abstractmethod
    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array:
        """`log |ψ⁽ᵏ⁾(t)|`, for integers k from 0 to `most` that broadcast with t."""

    def _log_terms(self, k: Array, log_base: Array, most: int) -> Array:
        """`log Σ aⱼ baseʲ⁻¹`, for the coefficients of order k ≥ 1."""
        table, j = self._log_coefficients(most), jnp.arange(most, dtype=log_base.dtype)
        assert table is not None
        powers = along(j, 0, 1 + log_base.ndim) * log_base[None]
        return jax.nn.logsumexp(table.T[:, jnp.maximum(k - 1, 0)] + powers, axis=0)

    def _orders(self, start: int, stop: int) -> Order:
        """The orders k in `range(start, stop)`, stacked."""
        table = self._log_coefficients(stop)
        k = jnp.arange(start, stop, dtype=self.theta.dtype)
        return Order(k, None if table is None else table[start - 1 : -1, : max(stop - 1, 1)])

    def _log_slope(self, u: Unit) -> tuple[Array, Array]:
        """`log φ(u)` and `log |φ′(u)|`."""
        one = jnp.ones_like(u.value)
        log_phi, slope = jax.jvp(self._log_generator, (Unit(u.value, u.rest),), (Unit(one, -one),))
        return log_phi, log_phi + jnp.log(-slope)

    def _log_density(self, u: Unit) -> Array:
        if self.dim <= _MOST_UNROLLED:
            return self._unrolled_log_density(u)
        logs, log_slopes = self._log_slope(u)
        order, log_total = jnp.full(1, self.dim, np.int32), jax.nn.logsumexp(logs, axis=1)
        return self._log_derivative(order, log_total, self.dim) + log_slopes.sum(axis=1)

    def _distribution(self, u: Unit) -> Array:
        if self.dim <= _MOST_UNROLLED:
            return self._unrolled_distribution(u)
        log_total = jax.nn.logsumexp(self._log_generator(u), axis=1)
        return jnp.exp(self._log_derivative(jnp.zeros(1, np.int32), log_total, 1))

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        return Unit.from_log(-self._forward(Order(1), self._state(u), v)[0])

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        return self._backward(Order(1), self._state(u), -level.log)[0]

    def _transform(self, u: Unit) -> Unit:
        if self.dim == 2:
            return super()._transform(u)
        return _after_first(u, Unit.from_log(-self._observe(u)[1].T))

    def _untransform(self, w: Unit) -> Unit:
        if self.dim == 2:
            return super()._untransform(w)
        first, others = w.map(lambda x: x[:, :1]), w.map(lambda x: x[:, 1:])
        return _after_first(w, self._given_values(first, others, in_turn=True))

    def _observe(self, u: Unit) -> tuple[Array, Array]:
        """The state given `(n, k)` values, and the costs `(k − 1, n)` of all but the first."""

        def step(state: Array, column: tuple[Order, Unit]) -> tuple[Array, Array]:
            return self._forward(column[0], state, column[1])[::-1]

        others = self._orders(1, u.value.shape[1]), u.map(lambda x: x.T[1:])
        return lax.scan(step, self._state(u.map(lambda x: x[:, 0])), others)

    def _given_values(self, given: Unit, levels: Unit, in_turn: bool) -> Unit:
        """Quantiles `(n, m)` of further variables given `(n, k)` values."""
        known, count = given.value.shape[1], levels.value.shape[1]
        orders = self._orders(known, known + count)
        if not in_turn:
            orders = jax.tree.map(lambda x: jnp.broadcast_to(x[:1], x.shape), orders)

        def step(state: Array, column: tuple[Order, Array]) -> tuple[Array, Unit]:
            v, after = self._backward(column[0], state, column[1])
            return after if in_turn else state, v

        found = lax.scan(step, self._observe(given)[0], (orders, -levels.log.T))[1]
        return found.map(jnp.transpose)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        # The variables are exchangeable, so each box can have its narrowest sides drawn first.
        order = jnp.argsort(upper - lower, axis=1)
        low, high = (Unit(jnp.take_along_axis(x, order, axis=1).T) for x in (lower, upper))
        sides = low, high, Unit(levels.T).inside
        start, end, level = jax.tree.map(lambda x: x[0], sides)
        first = start.towards(end, level)
        lows, highs, shares = (side.map(lambda x: x[1:]) for side in sides)
        others = self._orders(1, self.dim), lows, highs, shares
        u, logs = lax.scan(lambda *x: self._draw_within(*x), self._state(first.inside), others)[1]
        u = jnp.take_along_axis(jnp.vstack([first.value, u]).T, jnp.argsort(order, axis=1), axis=1)
        return jnp.clip(u, lower, upper), logs.sum(axis=0)

    def _draw_within(
        self, state: Array, side: tuple[Order, Unit, Unit, Unit]
    ) -> tuple[Array, tuple[Array, Array]]:
        """One more variable within its side, and the log of its mean conditional density there."""
        order, low, high, level = side
        even = low.towards(high, level)
        ends = Unit.join(jnp.stack, [low, high, even])
        inner = ends.where(~ends.on_edge, even.map(lambda x: x[None])).inside
        forward = jax.vmap(lambda v: self._forward(order, state, v))
        one = jnp.ones_like(inner.value)
        (costs, states), (slopes, _) = jax.jvp(forward, (inner,), (Unit(one, -one),))
        a, b, _ = ends.where(ends.on_edge, Unit.from_log(-costs)).rows()
        mass, floor = b.minus(a), least(state)
        # Where the probability underflows, an even draw and the density there stand for the side.
        point = numerical.is_point(low.value, high.value) | ~(mass > floor)
        cost = -level.where(point, a.towards(b, level)).inside.log
        v, after = self._backward(order, state, cost)
        mean = jnp.where(
            point, jnp.maximum(-slopes[2], floor), mass / jnp.where(point, 1, high.minus(low))
        )
        log_mean = jnp.log(mean) - jnp.where(point, costs[2], 0)
        return jnp.where(point, states[2], after), (even.where(point, v).value, log_mean)

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return self.dim == 2 or sides.count(Side.RANGE) <= _ranges.MOST_RANGES

    def _quantiles_in(
        self, sides: Sides, in_turn: bool, lower: Unit, upper: Unit, levels: Unit
    ) -> Unit:
        points, ranges, free = ([k for k, s in enumerate(sides) if s is kind] for kind in ORDER)

        def take(u: Unit, axes: list[int]) -> Unit:
            return u.map(lambda x: x[:, np.array(axes, int)])

        if len(free) == self.dim:
            return self._untransform(levels) if in_turn else levels
        found = take(lower, points)
        if ranges:
            # Taken alone, each free variable is one more side, the same for all.
            sought, left = (ranges, free) if in_turn else (ranges + free, [])
            low, high = (take(end, sought[: len(ranges) + 1]) for end in (lower, upper))
            inner = _ranges.quantiles(self, found, low, high, take(levels, sought), in_turn)
            found = Unit.join(jnp.hstack, [found, inner])
        else:
            left = free
        if left:
            rest = self._given_values(found.inside, take(levels, left), in_turn)
            found = Unit.join(jnp.hstack, [found, rest])
        return take(found, np.argsort(points + ranges + free).tolist())


def positive(x: Array) -> Array:
    """`x ≥ 0` kept off zero, so that a product taken through its logarithm has a derivative."""
    return with_value(x, jnp.maximum(x, least(x)))


def triangle(
    dim: int, like: Array, factors: Callable[[Array, Array], tuple[Array, Array]]
) -> Array:
    """The logarithms of `a[k + 1, j] = p a[k, j] + q a[k, j − 1]`, with `p, q = factors(k, j)`."""
    j = jnp.arange(1, dim + 1, dtype=like.dtype)

    def step(row: Array, k: Array) -> tuple[Array, Array]:
        p, q = (jnp.log(positive(x)) for x in factors(k, j))
        shifted = jnp.pad(row[:-1], (1, 0), constant_values=LOG_ZERO)
        return jnp.where(j <= k + 1, jnp.logaddexp(p + row, q + shifted), LOG_ZERO), row

    return lax.scan(step, jnp.where(j == 1, jnp.zeros_like(j), LOG_ZERO), j)[1]


def mixed_cost(order: Order, log_base: Array, rate: Callable[[Any], Array], step: Array) -> Array:
    """`−log Σ πⱼ exp(−rate(j) step)`, where πⱼ is the share of the term `aⱼ baseʲ` in their sum."""
    if order.log_coefficients is None:
        return rate(1) * step
    j = jnp.arange(1, len(order.log_coefficients) + 1, dtype=step.dtype)[:, None]
    log_shares = jax.nn.log_softmax(
        order.log_coefficients[:, None] + (j - 1) * log_base[None], axis=0
    )
    exponents = -rate(jnp.minimum(j, order.k)) * step[None]
    change = jnp.sum(jnp.exp(log_shares) * jnp.expm1(exponents), axis=0)
    small = change > -0.5
    large = jax.nn.logsumexp(log_shares + exponents, axis=0)
    return -jnp.where(small, jnp.log1p(jnp.where(small, change, 0)), large)


@jax.custom_jvp
def follow(copula: Archimedean, u: Array) -> Array:
    """The draws `u`, which move with θ so that their Rosenblatt transform stays put.

    Draws from a discrete frailty jump with θ, and their own derivative misses the jumps. This one
    is unbiased (Figurnov, Mohamed and Mnih 2018).
    """
    return u


@follow.defjvp
def _follow_jvp(primals: tuple[Archimedean, Array], tangents: Any) -> tuple[Array, Array]:
    copula, u = primals
    fixed, draws = lax.stop_gradient(primals)
    levels = fixed._transform(Unit(draws).inside).inside
    slope = jax.jvp(lambda copula: copula._untransform(levels).value, (copula,), tangents[:1])[1]
    return follow(copula, u), slope


def _after_first(u: Unit, others: Unit) -> Unit:
    return Unit.join(jnp.hstack, [u.map(lambda x: x[:, :1]), others])

"""The features of TensorSpline's model: products of cosines on a table's cells."""

import itertools
from functools import cached_property, lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import tensordot
from jaxcop._util.stencil import lookup

_MAX_ORDER = 3
_MAX_INTERACTIONS = 400
_MAX_FREQUENCY = 12
# A matrix product runs at speed from about this length on, so short axes are transformed in twos.
_LONG_AXIS = 12


class Waves:
    """The features `Πₖ cos(π aₖ(iₖ + ½)/size)` of a table's cell i, for some frequencies a.

    Every wave along one axis is a feature, which lets the margins be anything. The smoothest waves
    along two or three axes follow. Those have Gaussian priors, in groups that share a variance:
    one group for each pair of axes, and one for all triples. Tables are flat.

    Attributes:
        frequencies: `(features, dim)`.
        cosines: `(size, size)`, by frequency and cell.
        margins: The number of features along one axis, which come first.
        highest: The highest frequency of the others.
    """

    def __init__(self, size: int, dim: int) -> None:
        self.size, self.dim = size, dim
        self.cosines = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
        self.highest = min(size // 2, _MAX_FREQUENCY)
        grid = np.indices((self.highest + 1,) * dim, np.int16).reshape(dim, -1).T
        order = np.count_nonzero(grid, axis=1)
        grid = grid[(order >= 2) & (order <= _MAX_ORDER)]
        # Cutting at a roughness, not a count, treats all axes alike.
        roughness = _roughness(grid)
        cut = np.append(np.sort(roughness), np.inf)[min(_MAX_INTERACTIONS, len(grid))]
        single = np.kron(np.eye(dim, dtype=int), np.arange(1, size)[:, None])
        self.margins = len(single)
        self.frequencies = np.vstack([single, grid[roughness < cut]])

    @cached_property
    def groups(self) -> np.ndarray:
        """`(groups, features)`: 1 where a feature belongs. The margins belong nowhere."""
        used = self.frequencies > 0
        pairs = itertools.combinations(range(self.dim), 2)
        members = [used[:, j] & used[:, k] & (used.sum(axis=1) == 2) for j, k in pairs]
        return np.array([*members, used.sum(axis=1) > 2], float)

    @cached_property
    def roughness(self) -> np.ndarray:
        """Each feature's prior precision, relative to its group's."""
        return _roughness(self.frequencies)

    def combine(self, theta: Array) -> Array:
        """The table `Σ θₐ featureₐ`."""
        spectrum = jnp.zeros(self.size**self.dim, theta.dtype).at[self._at(self.frequencies)]
        return self._transform(spectrum.set(theta, mode="promise_in_bounds"), self.cosines.T)

    def means(self, table: Array) -> Array:
        """The features' means under a table of probabilities."""
        return lookup(self._transform(table, self.cosines), self._at(self.frequencies))

    def moments(self, table: Array) -> tuple[Array, Array]:
        """The features' means and covariances, both read off the table's cosine transform."""
        spectrum, (signs, places) = self._transform(table, self.cosines), self._products
        mean = lookup(spectrum, self._at(self.frequencies))
        terms = (
            jnp.asarray(sign).astype(table.dtype) * lookup(spectrum, jnp.asarray(place))
            for sign, place in zip(signs, places, strict=True)
        )
        return mean, reduce(jnp.add, terms) / len(signs) - jnp.outer(mean, mean)

    def _transform(self, table: Array, matrix: np.ndarray) -> Array:
        """`matrix` along every axis. Each product takes the first axes and leaves them last."""
        twos = self.dim // 2 if self.size < _LONG_AXIS else 0
        for factor in [np.kron(matrix, matrix)] * twos + [matrix] * (self.dim - 2 * twos):
            table = tensordot(table.reshape(len(factor), -1), factor.T.astype(table.dtype), (0, 0))
        return table.ravel()

    def _at(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies @ self.size ** np.arange(self.dim)[::-1]).astype(np.int32)

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """Each product of two features as a mean of waves, since `2 cos a cos b = Σ cos(a ± b)`.

        Returns:
            The waves' signs and their places in the spectrum, each `(waves, features, features)`.
        """
        choices = np.array(list(itertools.product((1, -1), repeat=_MAX_ORDER)), np.int16)
        # The sign matters only on the axes that a uses, which are numbered from 0.
        used = np.maximum(np.cumsum(self.frequencies > 0, axis=1) - 1, 0)
        signs, places = np.int8(1), np.int32(0)
        for b, number in zip(self.frequencies.T.astype(np.int16), used.T, strict=True):
            c = np.abs((choices[:, number] * b)[..., None] + b)
            # On the cells' centres frequency `size + k` is minus `size − k`.
            signs = signs * np.sign(self.size - c).astype(np.int8)
            places = places * np.int32(self.size) + np.minimum(c, 2 * self.size - c) % self.size
        return signs, places  # type: ignore[return-value]


make_waves = lru_cache(maxsize=8)(Waves)


def _roughness(frequencies: np.ndarray) -> np.ndarray:
    triple = np.count_nonzero(frequencies, axis=1) > 2
    return (np.sum(frequencies**2, axis=1) / 2 * np.where(triple, 2, 1)) ** 2

"""A user's table once it has been read, and what is worked out from it, each thing once."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.columns import Column
from jaxcop._data.incomplete import Needs, slot_masses
from jaxcop._data.ranks import Counts, count_on_host, count_traced
from jaxcop._data.spans import Spans, find_spans
from jaxcop._util.arrays import Numbers, float_dtype, is_concrete, namespace, widest
from jaxcop._util.blocks import rounded_rows

# `True` if the checks have passed, or the traced outcome of those that could not raise.
Verdict: TypeAlias = bool | Array


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, and how their rows count.

    Attributes:
        parts: The columns. A traced array stays in one piece, as one `Column` of shape `(n, d)`,
            so that a program does not grow with its width.
        weights: `(n,)`, zero for omitted rows; `None` if every row counts once.
        keeps_gaps: Whether rows that count may have missing values.
        ok: The verdict of the checks.
    """

    parts: tuple[Column, ...]
    weights: Numbers | None = None
    keeps_gaps: bool = False
    ok: Verdict = True

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """One `Column` for each variable."""
        if not self._in_one_piece:
            return self.parts
        pairs = zip(*(jnp.unstack(x, axis=1) for x in self.parts[0][:2]), strict=True)
        return tuple(Column(x, gaps, k) for k, (x, gaps) in enumerate(pairs))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        first = self.parts[0].values
        return len(first), first.shape[1] if self._in_one_piece else len(self.parts)

    @property
    def names(self) -> list[Hashable]:
        """The columns' labels, or their positions if they have none."""
        return list(range(self.shape[1])) if self._in_one_piece else [c.name for c in self.parts]

    @cached_property
    def dtype(self) -> np.dtype:
        """The float dtype for results: that of the float columns, or JAX's default."""
        return float_dtype(*(part.values for part in self.parts))

    @cached_property
    def traced(self) -> bool:
        """Whether any value is traced. Weights and masks may be so too, or alone."""
        return not is_concrete([(part.values, part.upper) for part in self.parts])

    @cached_property
    def concrete(self) -> bool:
        """Whether nothing at all is traced."""
        masks = [(part.right, part.left) for part in self.parts]
        return not self.traced and is_concrete(masks, self.weights, self.ok)

    @property
    def censored(self) -> bool:
        """Whether any entry is censored, or under a trace may be."""
        return any(part.censored for part in self.parts)

    @property
    def has_intervals(self) -> bool:
        """Whether any column has upper ends."""
        return any(part.upper is not None for part in self.parts)

    @property
    def incomplete(self) -> bool:
        """Whether rows that count may have entries that are not exact."""
        return self.keeps_gaps or self.censored

    @property
    def frequencies(self) -> Numbers:
        """The weights as floats, and ones if there are none."""
        if self.weights is None:
            return np.ones(self.shape[0], self.dtype)
        return self.weights.astype(self.dtype)

    @property
    def used(self) -> Numbers:
        """Which rows count."""
        return np.ones(self.shape[0], bool) if self.weights is None else self.weights.astype(bool)

    @property
    def padded_rows(self) -> int:
        """The rows of its `Sample`. Concrete data get more, so nearby sizes share compiled code."""
        return rounded_rows(self.shape[0]) if self.ok is True else self.shape[0]

    # All the columns at once

    @cached_property
    def stacked(self) -> Column:
        """The table as one `Column` of shape `(n, d)`. Concrete values would lose digits in it."""
        if self._in_one_piece:
            return self.parts[0]

        def stack(vectors: Sequence[Numbers]) -> Numbers:
            return _side_by_side(vectors, self.shape[0])

        def flags(name: str) -> Numbers:
            own = [getattr(column, name) for column in self.parts]
            return stack(own) if any(x.ndim for x in own) else own[0]

        return Column(
            stack([column.values for column in self.parts]),
            missing=flags("missing"),
            right=flags("right"),
            left=flags("left"),
            between=flags("between"),
            upper=stack([c.ends[1] for c in self.parts]) if self.has_intervals else None,
        )

    @property
    def blocks(self) -> tuple[Column, ...]:
        """What a formula is applied to: each concrete column, or a traced table `stacked`."""
        return (self.stacked,) if self.traced else self.parts

    def gather(self, formula: Callable[[Column], Numbers]) -> Numbers:
        """An elementwise `formula` of the columns, as `(n, d)`."""
        results = list(map(formula, self.blocks))
        return results[0] if self.traced else _side_by_side(results, self.shape[0])

    @property
    def missing(self) -> Numbers:
        """`(n, d)` flags for the gaps, whether they are kept or not."""
        return self.gather(lambda column: column.missing)

    # Ranks and margins

    @property
    def counts(self) -> Counts:
        """Those of the n values of each column, followed by those of its upper ends, if any has."""
        keys = [
            namespace(*block.ends).concatenate(block.ends) if self.has_intervals else block.values
            for block in self.blocks
        ]
        return count_traced(keys[0]) if self.traced else count_on_host(keys)

    @cached_property
    def spans(self) -> Spans:
        """Where each entry may lie in its column."""
        return find_spans(self.stacked, self.counts, self._slots)

    @cached_property
    def masses(self) -> Numbers:
        """`(slots, d)`: the margins of an `incomplete` table, for its sample and for a model."""
        return self.estimate_masses(reweigh=self.keeps_gaps and self.shape[1] > 1)

    def estimate_masses(self, reweigh: bool) -> Numbers:
        """`masses`. Without `reweigh`, each margin is that of its own recorded values alone."""
        two_sided = [c.two_sided for c in self.parts] * (self.shape[1] // len(self.parts))
        needs = Needs(self._slots, reweigh, self.censored, tuple(two_sided))
        return slot_masses(needs, self.spans, self.frequencies)

    @property
    def _slots(self) -> int:
        # Concrete tables of nearby sizes get as many, and those to spare stay empty.
        rows = self.shape[0] if self.traced else rounded_rows(self.shape[0])
        return rows * (2 if self.has_intervals else 1) + 1

    @property
    def _in_one_piece(self) -> bool:
        return self.parts[0].values.ndim == 2


def _side_by_side(vectors: Sequence[Numbers], rows: int) -> Numbers:
    """Vectors, or single flags, as the columns of an array in which each is contiguous."""
    xp, dtype = np if is_concrete(vectors) else jnp, widest(*vectors)
    return xp.stack([xp.broadcast_to(xp.asarray(x, dtype), (rows,)) for x in vectors]).T

"""Score a method on simulated cases and on real pairs. All methods see the same samples."""

import zlib
from collections.abc import Callable
from functools import cache

import numpy as np
from cases import Case
from estimators import Method
from laws import Array

MIDPOINTS = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100
FOLDS = 5
# Several estimators can be zero or negative, where one point would make the loss infinite.
DENSITY_FLOOR = 1e-4

Scorer = Callable[[Method], Array]


def simulation(case: Case, replications: int) -> Scorer:
    """A function of a method that gives `(replications, 2)`: IAE and Kullback–Leibler loss.

    The IAE is the mean of `|ĉ − c|` over the midpoints. The loss is the mean of `log(c / ĉ)` over
    as many fresh draws from c, new ones in each replication so that standard errors cover them.
    """

    @cache
    def prepare() -> tuple[Array, list[tuple[Array, Array, float]]]:
        rng, law = generator(case.name), case.law
        trials = []
        for _ in range(replications):
            x, u = law.sample(rng, case.n), law.sample(rng, len(MIDPOINTS))
            trials.append((x, u, np.log(law.pdf(u)).mean()))
        return law.pdf(MIDPOINTS), trials

    def score(method: Method) -> Array:
        (truth, trials), rows = prepare(), []
        for x, u, best in trials:
            pdf = method(x)
            rows.append([np.abs(pdf(MIDPOINTS) - truth).mean(), best - _log(pdf(u)).mean()])
        return np.array(rows)

    return score


def cross_validation(name: str, x: Array) -> Scorer:
    """A function of a method that gives `(n,)`: the log density of each row when it is held out.

    Ties are broken once, at random, since a density could otherwise score without limit by piling
    up on them. A held-out row is ranked among the training rows, so nothing of it reaches the fit.
    """
    rng, n = generator(name), len(x)
    ranks = np.column_stack([np.lexsort((rng.random(n), column)).argsort() for column in x.T])
    folds = rng.permutation(n) % FOLDS

    def score(method: Method) -> Array:
        result = np.empty(n)
        for fold in range(FOLDS):
            train, test = ranks[folds != fold], ranks[folds == fold]
            below = np.column_stack(list(map(np.searchsorted, np.sort(train.T), test.T)))
            pdf = method(train.astype(float))
            result[folds == fold] = _log(pdf((below + 0.5) / (len(train) + 1)))
        return result

    return score


def generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def _log(density: Array) -> Array:
    return np.log(np.maximum(density, DENSITY_FLOOR))

"""SciPy's distributions in a file: a name from a fixed list, and numbers."""

from typing import Any, NamedTuple

import numpy as np

from jaxcop._files.container import FileError
from jaxcop._util.records import check, expect
from jaxcop.models._scipy import is_family, parameters

# A file can name nothing else in `scipy.stats`. Names may be added, and never taken away.
NAMES = frozenset(
    """
    alpha anglit arcsine argus beta betaprime bradford burr burr12 cauchy chi chi2 cosine
    crystalball dgamma dweibull erlang expon exponnorm exponpow exponweib f fatiguelife fisk
    foldcauchy foldnorm gamma genexpon genextreme gengamma genhalflogistic genhyperbolic geninvgauss
    genlogistic gennorm genpareto gibrat gompertz gumbel_l gumbel_r halfcauchy halfgennorm
    halflogistic halfnorm hypsecant invgamma invgauss invweibull jf_skew_t johnsonsb johnsonsu
    kappa3 kappa4 laplace laplace_asymmetric levy levy_l loggamma logistic loglaplace lognorm
    loguniform lomax maxwell mielke moyal nakagami ncf nct ncx2 norm norminvgauss pareto pearson3
    powerlaw powerlognorm powernorm rayleigh rdist recipinvgauss reciprocal rice semicircular
    skewcauchy skewnorm t trapezoid triang truncexpon truncnorm truncpareto truncweibull_min
    tukeylambda uniform vonmises_line wald weibull_max weibull_min
    bernoulli betabinom betanbinom binom boltzmann dlaplace geom hypergeom logser nbinom nhypergeom
    planck poisson randint skellam yulesimon zipf zipfian
    """.split()  # noqa: SIM905
)


class Named(NamedTuple):
    """A frozen distribution as a file holds it.

    Attributes:
        name: Its family in `scipy.stats`.
        parameters: Pairs of SciPy's name for a parameter and its value.
    """

    name: str
    parameters: tuple[tuple[str, Any], ...]


def to_named(margin: Any) -> Any:
    """A frozen distribution of a listed family as `Named`. Any other margin is left as it is."""
    family: Any = getattr(margin, "dist", None)
    if not is_family(family) or family.name not in NAMES:
        return margin
    from scipy import stats

    values = {name: np.asarray(x) for name, x in parameters(margin).items()}
    scipys_own = type(family) is type(getattr(stats, family.name, None))
    if not scipys_own or any(x.ndim for x in values.values()):
        return margin
    # As arrays the numbers keep every bit, and may be infinite.
    return Named(family.name, tuple(values.items()))


def from_named(name: Any, parameters: Any) -> Any:
    """The inverse of `to_named`."""
    from scipy import stats

    if expect(name, str) not in NAMES:
        raise FileError(
            f"it holds SciPy's {name!r:.60}, which this release does not list. Upgrade jaxcop."
        )
    if not hasattr(stats, name):
        raise FileError(f"it holds SciPy's {name!r}, which this SciPy lacks. Upgrade SciPy.")
    values = {expect(k, str): expect(x, np.ndarray)[()] for k, x in parameters}
    check(all(x.ndim == 0 for x in values.values()), "a margin's parameter is not one number")
    return getattr(stats, name)(**values)

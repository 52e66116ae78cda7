"""Every kind of copula goes through every function that takes one, under jit, vmap and grad."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from jaxcop import measures
from jaxcop._util.pytree import with_fields
from tests.copula.kinds import KINDS, SAVED
from tests.support import density, gauss

matplotlib.use("Agg")
import matplotlib.pyplot as plt

KEY = jax.random.key(0)
DRAWS = 2048
STEP = 1e-5
# A margin without a closed form integrates at every call, so searches through it are left out.
NUMERICAL = ("margin",)
# These integrate over thousands of points, so the gradients of two integrals stand for all, and
# that of the density for those of its wrappers.
SAMPLED = ("margin", "vine", "own triple")


def every(kinds, quick=()):
    marks = {name: () if name in quick else pytest.mark.slow for name in kinds}
    return pytest.mark.parametrize("kind", [pytest.param(k, marks=m) for k, m in marks.items()])


def points(dim):
    """The first is where the matrix copula is furthest from its transpose."""
    return np.array([[0.3, 0.52, 0.7], [0.15, 0.8, 0.35], [0.9, 0.6, 0.2]])[:, :dim]


def in_one_call(method, **parts):
    """`method` at several arrays of points, by name. Each further call would be compiled too."""
    ends = np.cumsum([len(part) for part in parts.values()])
    values = jnp.split(method(jnp.concatenate(list(parts.values()))), ends[:-1])
    return dict(zip(parts, values, strict=True))


def everything(cop, searches):
    u, last, laws = points(cop.dim), cop.dim - 1, [dist.Normal()] * cop.dim
    x, steps, half = stats.norm.ppf(u), STEP * np.eye(cop.dim), np.full((1, cop.dim), 0.5)
    around, edges = np.r_[u[0] + steps, u[0] - steps], np.where(np.eye(cop.dim), 0.3, 1.0)
    median = np.where(np.arange(cop.dim) % last, 1.0, half)
    draws = cop.sample(KEY, DRAWS)
    results = {
        **in_one_call(cop.cdf, cdf=u, edges=edges, median=median, cdf_around=around),
        **in_one_call(cop.pdf, pdf=u, outside=np.r_[half + 1, half * np.nan]),
        **in_one_call(cop.logpdf, logpdf=u, at_draws=draws if searches else u),
        **in_one_call(cop.rosenblatt, levels=u, levels_around=around),
        "draws": draws,
        "grid": cop.pdf_grid(*u.T),
        "probability": cop.probability(u / 2, u),
        "reflected": jc.algebra.survival(cop).logpdf(1 - u),
        "transposed": jc.algebra.transpose(cop).logpdf(u[:, ::-1]),
        "mixed": jc.algebra.mixture([cop, cop]).logpdf(u),
        "joint": jc.models.Joint(cop, laws).logpdf(x),
        "numpyro": jc.layers.to_numpyro(cop, margins=laws).log_prob(x),
        "tau": jc.kendall_tau(cop),
        "rho": jc.spearman_rho(cop),
        "beta": measures.blomqvist_beta(cop),
        "xi": measures.chatterjee_xi(cop),
        "multivariate": measures.multivariate_spearman(cop),
    }
    if cop.dim == 2:
        results |= {"hfunc1": cop.hfunc1(u), "hfunc2": cop.hfunc2(u)}
    else:
        results["pair"] = cop.margin(last, 0).cdf(u[0, [last, 0]])
    if searches:
        results |= {
            "inverse": cop.inverse_rosenblatt(results["levels"]),
            "sobol": jc.montecarlo.sample(cop, KEY, 256),
            "information": measures.mutual_information(cop),
            "given": cop.conditional_sample(KEY, {last: slice(0, 0.5)}, DRAWS),
            "quantile": cop.conditional_quantile(0.5, {last: slice(0, 0.5)}),
        }
    if searches and cop.dim == 2:
        chain = jc.models.MarkovChain(cop)
        results |= {
            "hinv1": cop.hinv1(jnp.stack([u[:, 0], results["hfunc1"]], 1)),
            "hinv2": cop.hinv2(jnp.stack([results["hfunc2"], u[:, 1]], 1)),
            "tails": measures.tail_concentration(cop, 0.5),
            "limits": measures.tail_matrix(cop),
            "region": measures.high_probability_region(cop, 0.5, cells=4),
            "paths": chain.sample(KEY, 3, DRAWS),
            "autocorrelation": chain.autocorrelation(2),
        }
    return results


@cache
def compiled(kind):
    run = partial(everything, searches=kind not in NUMERICAL)
    return jax.tree.map(np.asarray, jax.jit(run)(KINDS[kind]()))


def slopes(around):
    ahead, behind = np.split(around, 2)
    return (ahead - behind) / (2 * STEP)


def share_within(draws, lower, upper):
    return ((draws[:, None] > lower) & (draws[:, None] <= upper)).all(axis=2).mean(axis=0)


def of_pairs(measure, draws):
    """A statistic of each pair of columns, shaped as jaxcop's measures are."""
    matrix = np.array([[measure(a, b) for b in draws.T] for a in draws.T])
    return matrix if len(matrix) > 2 else matrix[0, 1]


def chatterjee(x, y):
    ranks = stats.rankdata(y)[np.argsort(x)]
    return 1 - 3 * np.abs(np.diff(ranks)).sum() / (len(x) ** 2 - 1)


# About three standard errors of 2,048 draws: for a share of them, and for another statistic.
SHARE, STATISTIC = 0.033, 0.06


@every(KINDS, ["matrix", "reflection"])
def test_the_functions_agree_with_one_another(kind):
    check_formulas(kind, compiled(kind))
    check_draws(kind, compiled(kind))


def check_formulas(kind, got):
    dim = got["draws"].shape[1]
    u, close = points(dim), partial(assert_allclose, atol=0.02 if kind in NUMERICAL else 1e-6)
    for name in ("reflected", "transposed", "mixed"):
        close(got[name], got["logpdf"], err_msg=name)
    close(np.log(got["pdf"]), got["logpdf"])
    close(got["grid"][(np.arange(3),) * dim], got["pdf"])
    close(abs(np.linalg.det(slopes(got["levels_around"]))), got["pdf"][0])
    close(got["edges"], 0.3)
    assert_array_equal(got["outside"], [0, np.nan])
    margins = stats.norm.logpdf(stats.norm.ppf(u)).sum(axis=1)
    close([got["joint"], got["numpyro"]], [got["logpdf"] + margins] * 2)
    assert_allclose(got["beta"][(0, -1)[: got["beta"].ndim]], 4 * got["median"] - 1, atol=0.01)
    pairs = got["rho"][np.triu_indices(dim, 1)] if dim > 2 else got["rho"]
    assert_allclose(got["multivariate"], pairs.mean(), atol=0.005)
    if dim == 2:
        close(slopes(got["cdf_around"]), [got["hfunc1"][0], got["hfunc2"][0]])
    if kind in NUMERICAL:
        return
    close(got["inverse"], u)
    if dim == 2:
        close([got["hinv2"], got["hinv1"]], u.T)
        close(np.diag(got["tails"][::-1]), 2 * got["median"][0])
        assert np.all(got["limits"] <= 1) and 0 < got["region"].mean() <= 0.5


def check_draws(kind, got):
    draws, sampled = got["draws"], partial(assert_allclose, atol=STATISTIC)
    u, rho = points(draws.shape[1]), of_pairs(lambda a, b: np.corrcoef(a, b)[0, 1], draws)
    assert np.abs(np.where(np.isclose(rho, 1), 0, rho)).max() > 6 * STATISTIC  # Independence fails.
    assert_allclose(share_within(draws, 0, u), got["cdf"], atol=SHARE)
    assert_allclose(share_within(draws, u / 2, u), got["probability"], atol=SHARE)
    sampled(got["rho"], rho)
    sampled(got["tau"], of_pairs(lambda a, b: stats.kendalltau(a, b)[0], draws))
    sampled(got["xi"], of_pairs(chatterjee, draws))
    if "pair" in got:
        assert_allclose(share_within(draws[:, [0, -1]], 0, u[:1, [0, -1]]), got["pair"], atol=SHARE)
    if kind in NUMERICAL:
        return
    assert_allclose(share_within(got["sobol"], 0, u), got["cdf"], atol=SHARE)
    assert_allclose(got["sobol"].mean(axis=0), 0.5, atol=0.01)
    sampled(got["information"], got["at_draws"].mean())
    assert got["given"][:, -1].max() <= 0.5
    sampled(np.median(got["given"], axis=0), got["quantile"])
    sampled(np.median(draws[draws[:, -1] < 0.5], axis=0), got["quantile"])
    if "paths" in got:
        sampled(np.corrcoef(got["paths"].T)[0], got["autocorrelation"])
        assert_allclose(share_within(got["paths"][:, 1:], 0, u), got["cdf"], atol=SHARE)


def test_the_matrix_copula_is_the_plain_formula_and_far_from_its_transpose():
    cop, got, u = KINDS["matrix"](), compiled("matrix"), points(2)

    def cdf(point):
        rules = (
            gauss(np.minimum(b.breaks, end), 2) for b, end in zip(cop.bases, point, strict=True)
        )
        first, second = (w @ b.values(x) for b, (x, w) in zip(cop.bases, rules, strict=True))
        return first @ np.asarray(cop.coefficients) @ second

    assert_allclose(got["pdf"], density(cop, u))
    assert_allclose(got["cdf"], list(map(cdf, u)))
    assert abs(cdf(u[0]) - cdf(u[0, ::-1])) > 2 * SHARE


def differentiable(kind, dim):
    """Functions of a copula and of points that are differentiable in both, by name."""
    laws = [dist.Normal()] * dim
    functions = {
        "logpdf": lambda cop, u: cop.logpdf(u),
        "cdf": lambda cop, u: cop.cdf(u),
        "sample": lambda cop, u: cop.sample(KEY, 3),
        "tau": lambda cop, u: jc.kendall_tau(cop),
    }
    if kind not in NUMERICAL:
        functions |= {
            "rosenblatt": lambda cop, u: cop.rosenblatt(u),
            "inverse": lambda cop, u: cop.inverse_rosenblatt(u),
        }
    if kind not in SAMPLED:
        functions |= {
            "probability": lambda cop, u: cop.probability(u / 2, u),
            "rho": lambda cop, u: jc.spearman_rho(cop),
            "reflected": lambda cop, u: jc.algebra.survival(cop).logpdf(u),
            "numpyro": lambda cop, u: jc.layers.to_numpyro(cop, margins=laws).log_prob(u),
        }
    if kind not in SAMPLED and dim == 2:
        functions |= {
            "hfunc1": lambda cop, u: cop.hfunc1(u),
            "hfunc2": lambda cop, u: cop.hfunc2(u),
        }
    return functions


@every(KINDS, ["reflection"])
def test_each_gradient_matches_differences_across_a_batch(kind):
    cop = KINDS[kind]()
    other, functions = PARTNERS[kind](cop), differentiable(kind, cop.dim)

    def total(moves):
        """Each function moves by a number of its own, so one gradient holds all their slopes."""
        values = {}
        for name, t in moves.items():
            moved = jax.tree.map(lambda a, b, t=t: a + t * (b - a), cop, other)
            value = jnp.ravel(functions[name](moved, points(cop.dim) + t / 50))
            values[name] = value @ np.cos(np.arange(len(value)))
        return sum(values.values()), values

    moves = dict.fromkeys(functions, 0.3 + np.array([-STEP, 0, STEP]))
    gradient, values = jax.device_get(jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(moves))
    for name, (behind, _, ahead) in values.items():
        assert abs(gradient[name][1]) > 1e-5, name  # Or the comparison would say nothing.
        assert_allclose(gradient[name][1], (ahead - behind) / (2 * STEP), rtol=1e-4, err_msg=name)


def _independent(cop):
    return jax.tree.map(np.ones_like, cop)


def _scaled(cop):
    return jax.tree.map(lambda x: 1.2 * x, cop)


def _rewhitened(cop):
    whiten = np.tril(np.linalg.inv(np.linalg.cholesky(0.7 * np.eye(3) + 0.3)))
    return jax.tree.map(lambda _: whiten, cop)


# For each kind, a member such that the straight line to it stays among the copulas.
PARTNERS = dict.fromkeys(KINDS, _scaled) | {
    "matrix": _independent,
    "tensor": _independent,
    "factor": _independent,
    "vine": lambda cop: with_fields(cop, pairs=_independent(cop.pairs)),
    "elliptical": lambda cop: jc.reference.Gaussian(np.eye(3)),
    "mixture": lambda cop: jc.algebra.mixture([cop.components[0], _scaled(cop.components[1])]),
    "own triple": _rewhitened,
    "margin": _rewhitened,
}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in NUMERICAL])
@pytest.mark.slow
def test_batches_broadcast_in_float32(kind):
    """Shapes and dtypes alone, which need no compilation."""
    cop = KINDS[kind]()
    batch = jax.tree.map(lambda x: np.broadcast_to(x, (4, *np.shape(x))).astype("f"), cop)
    u = points(cop.dim).astype("f")[:, None]

    def run(cop):
        given = cop.conditional_sample(KEY, {1: u[..., 0]}, 5)
        return cop.logpdf(u), cop.sample(KEY, 5), jc.kendall_tau(cop), given

    results = jax.eval_shape(run, batch)
    tau = (4,) if cop.dim == 2 else (4, cop.dim, cop.dim)
    assert [x.shape for x in results] == [(3, 4), (5, 4, cop.dim), tau, (5, 3, 4, cop.dim)]
    assert {x.dtype for x in results} == {np.dtype("f")}


@every([kind for kind in KINDS if kind not in NUMERICAL])
def test_plots_and_the_test_of_fit(kind):
    cop = KINDS[kind]()
    x = cop.sample(KEY, 200)
    assert jc.plot.pairs(cop, x).shape == (cop.dim, cop.dim)
    plt.close("all")
    assert jc.inference.goodness_of_fit_test(x, cop, jax.random.key(1), resamples=99).pvalue > 0.01


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_gives_the_copula_back(kind, tmp_path):
    cop = SAVED[kind]()
    jc.save(tmp_path / "kind.jaxcop", cop)
    loaded = jc.load(tmp_path / "kind.jaxcop")
    assert jax.tree.structure(loaded) == jax.tree.structure(cop)
    jax.tree.map(assert_array_equal, loaded, cop)


SMALLEST = jc.Copula(np.ones((2, 2)), (jc.Checkerboard(2),) * 2)
NEEDS_THE_MATRIX = {
    "A": lambda cop: getattr(cop, "copula", cop).A,
    "star": lambda cop: jc.star(cop, cop),
    "star_power": lambda cop: jc.algebra.star_power(cop, 2),
    "scalar_product": lambda cop: jc.algebra.scalar_product(cop, cop),
    "cesaro_mean": lambda cop: jc.algebra.cesaro_mean(cop, valid=False),
    "change_basis": lambda cop: jc.algebra.change_basis(cop, jc.Haar(2), valid=False),
    "project": jc.project,
    "density_lower_bound": jc.density_lower_bound,
    "correlations": jc.canonical.correlations,
    "functions": lambda cop: jc.canonical.functions(cop, 0.5, 0),
    "reduce_rank": lambda cop: jc.canonical.reduce_rank(cop, 1, valid=False),
    "pearson_phi2": measures.pearson_phi2,
    "affinity": lambda cop: measures.affinity(cop, cop),
    "density_variance": lambda cop: jc.inference.density_variance(cop, [0.5, 0.5]),
    "positive_part": jc.estimation.positive_part,
}
TAKES_ANY = {
    "kendall_tau": jc.kendall_tau,
    "tail_matrix": measures.tail_matrix,
    "tail_concentration": lambda cop: measures.tail_concentration(cop, 0.1),
    "mutual_information": measures.mutual_information,
    "sup_distance": lambda cop: measures.sup_distance(cop, cop),
    "region": lambda cop: measures.high_probability_region(cop, 0.5),
    "reflect": lambda cop: jc.algebra.reflect(cop, 0),
    "mixture": lambda cop: jc.algebra.mixture([cop, cop]),
    "Joint": lambda cop: jc.models.Joint(cop, [dist.Normal()] * 2),
    "MarkovChain": jc.models.MarkovChain,
    "FactorCopula": lambda cop: jc.models.FactorCopula([cop, cop]),
    "to_numpyro": jc.layers.to_numpyro,
    "sobol": lambda cop: jc.montecarlo.sample(cop, KEY, 4),
}


@pytest.mark.parametrize("name", NEEDS_THE_MATRIX)
def test_what_needs_the_matrix_refuses_the_others_with_one_message(name):
    with pytest.raises(ValueError, match=r"needs the matrix of a Copula, and Turned .*from_cdf"):
        NEEDS_THE_MATRIX[name](KINDS["own pair"]())


@pytest.mark.parametrize("name", NEEDS_THE_MATRIX | TAKES_ANY)
def test_a_fit_stands_for_its_copula(name):
    cop, call = SMALLEST, (NEEDS_THE_MATRIX | TAKES_ANY)[name]
    fit = jc.Fit(cop, jnp.bool(True), jnp.ones(()), {})
    shapes = [jax.tree.leaves(jax.eval_shape(call, source)) for source in (fit, cop)]
    assert shapes[0] == shapes[1] != []

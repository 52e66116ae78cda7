"""Every kind of copula goes through every function that takes one, under jit, vmap and grad."""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from jaxcop import measures
from jaxcop._util.pytree import with_fields
from tests.copula.kinds import KINDS, SAVED

matplotlib.use("Agg")
import matplotlib.pyplot as plt

KEY = jax.random.key(0)
DRAWS = 2048
# A margin without a closed form integrates at every call, so searches through it are left out.
NUMERICAL = ("margin",)
# These integrate over thousands of points, so the gradients of two integrals stand for all.
SAMPLED = ("margin", "vine", "own triple")


def every(kinds, quick=()):
    marks = {name: () if name in quick else pytest.mark.slow for name in kinds}
    return pytest.mark.parametrize("kind", [pytest.param(k, marks=m) for k, m in marks.items()])


def points(dim):
    return np.random.default_rng(0).uniform(0.05, 0.95, (3, dim))


def smooth(cop, searches=True, integrals=True):
    """The functions that are differentiable in the parameters, by name."""
    u, laws = points(cop.dim), [dist.Normal()] * cop.dim
    results = {
        "logpdf": cop.logpdf(u),
        "cdf": cop.cdf(u),
        "sample": cop.sample(KEY, 3),
        "tau": jc.kendall_tau(cop),
    }
    if searches or integrals:
        results |= {
            "rosenblatt": cop.rosenblatt(u),
            "reflected": jc.algebra.survival(cop).logpdf(1 - u),
            "numpyro": jc.layers.to_numpyro(cop, margins=laws).log_prob(laws[0].icdf(u)),
        }
    if searches:
        results["inverse"] = cop.inverse_rosenblatt(results["rosenblatt"])
    if integrals:
        results |= {"probability": cop.probability(u / 2, u), "rho": jc.spearman_rho(cop)}
    if integrals and cop.dim == 2:
        results |= {"hfunc1": cop.hfunc1(u), "hfunc2": cop.hfunc2(u)}
    return results


def everything(cop, searches):
    u, last, laws = points(cop.dim), cop.dim - 1, [dist.Normal()] * cop.dim
    joint, corner = jc.models.Joint(cop, laws), np.full(cop.dim, 0.5)
    results = smooth(cop, searches) | {
        "pdf": cop.pdf(u),
        "grid": cop.pdf_grid(*u.T),
        "edges": cop.cdf(np.where(np.eye(cop.dim), 0.3, 1.0)),
        "outside": cop.pdf(np.array([corner + 1, corner * np.nan])),
        "jacobian": jax.jacfwd(cop.rosenblatt)(u[0]),
        "slope": jax.grad(cop.cdf)(u[0]),
        "draws": cop.sample(KEY, DRAWS),
        "transposed": jc.algebra.transpose(cop).logpdf(u[:, ::-1]),
        "mixed": jc.algebra.mixture([cop, cop]).logpdf(u),
        "joint": joint.logpdf(laws[0].icdf(u)),
        "beta": measures.blomqvist_beta(cop),
        "median": cop.margin(0, last).cdf([0.5, 0.5]),
        "xi": measures.chatterjee_xi(cop),
        "multivariate": measures.multivariate_spearman(cop),
    }
    if searches:
        results |= {
            "sobol": jc.montecarlo.sample(cop, KEY, 256),
            "information": measures.mutual_information(cop),
            "at draws": cop.logpdf(results["draws"]),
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


def compiled(kind):
    run = partial(everything, searches=kind not in NUMERICAL)
    return jax.tree.map(np.asarray, jax.jit(run)(KINDS[kind]()))


@every(KINDS, ["matrix"])
def test_the_functions_agree_with_one_another(kind):
    got, dim = compiled(kind), KINDS[kind]().dim
    u, draws = points(dim), got["draws"]
    close = partial(assert_allclose, atol=0.02 if kind in NUMERICAL else 1e-6)
    sampled = partial(assert_allclose, atol=0.06)  # At least 2.7 standard errors of 2,048 draws.
    for name in ("reflected", "transposed", "mixed"):
        close(got[name], got["logpdf"], err_msg=name)
    close(np.log(got["pdf"]), got["logpdf"])
    close(got["grid"][(np.arange(3),) * dim], got["pdf"])
    close(abs(np.linalg.det(got["jacobian"])), got["pdf"][0])
    close(got["edges"], 0.3)
    assert_array_equal(got["outside"], [0, np.nan])
    margins = dist.Normal().log_prob(dist.Normal().icdf(u)).sum(axis=1)
    close([got["joint"], got["numpyro"]], [got["logpdf"] + margins] * 2)
    below = draws[:, None] <= u[None]
    sampled(below.all(axis=2).mean(axis=0), got["cdf"])
    sampled((below & (draws[:, None] > u / 2)).all(axis=2).mean(axis=0), got["probability"])
    rho = np.corrcoef(draws.T)
    sampled(got["rho"], rho if dim > 2 else rho[0, 1])
    assert_allclose(got["beta"][(0, -1)[: got["beta"].ndim]], 4 * got["median"] - 1, atol=0.01)
    pairs = got["rho"][np.triu_indices(dim, 1)] if dim > 2 else got["rho"]
    assert_allclose(got["multivariate"], pairs.mean(), atol=0.005)
    if dim == 2:
        close(got["slope"], [got["hfunc1"][0], got["hfunc2"][0]])
    if kind in NUMERICAL:
        return
    close(got["inverse"], u)
    assert_allclose(got["sobol"].mean(axis=0), 0.5, atol=0.01)
    sampled(got["information"], got["at draws"].mean())
    assert got["given"][:, -1].max() <= 0.5
    sampled(np.median(got["given"], axis=0), got["quantile"])
    sampled(np.median(draws[draws[:, -1] < 0.5], axis=0), got["quantile"])
    if dim == 2:
        close([got["hinv2"], got["hinv1"]], u.T)
        close(np.diag(got["tails"][::-1]), 2 * got["median"])
        assert np.all(got["limits"] <= 1) and 0 < got["region"].mean() <= 0.5
        sampled(np.corrcoef(got["paths"].T)[0], got["autocorrelation"])


@every(KINDS, ["matrix"])
def test_gradients_match_differences_across_a_batch(kind):
    cop = KINDS[kind]()
    other = jax.tree.map(jnp.asarray, PARTNERS[kind](cop))

    def along(t):
        moved = jax.tree.map(lambda a, b: a + t * (b - a), cop, other)
        results = smooth(moved, kind not in NUMERICAL, kind not in SAMPLED)
        return sum(jnp.sum(jnp.sin(k + value)) for k, value in enumerate(results.values()))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(0.3 + np.array([-1, 0, 1]) * 1e-5)
    assert abs(slopes[1]) > 1e-5  # Or the comparison below would say nothing.
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-3)


def _scaled(cop):
    return jax.tree.map(lambda x: 1.2 * x, cop)


def _rewhitened(cop):
    whiten = np.tril(np.linalg.inv(np.linalg.cholesky(0.7 * np.eye(3) + 0.3)))
    return jax.tree.map(lambda _: whiten, cop)


# For each kind, a member such that the straight line to it stays among the copulas.
PARTNERS = dict.fromkeys(KINDS, _scaled) | {
    "matrix": lambda cop: jc.algebra.mixture([cop, jc.algebra.reflect(cop, 1)]),
    "tensor": lambda cop: jc.algebra.reflect(cop, 0),
    "factor": lambda cop: jc.algebra.reflect(cop, 0),
    "vine": lambda cop: with_fields(cop, pairs=jc.algebra.reflect(cop.pairs, 1)),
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
    cop, call = KINDS["matrix"](), (NEEDS_THE_MATRIX | TAKES_ANY)[name]
    fit = jc.Fit(cop, jnp.bool(True), jnp.ones(()), {})
    shapes = [jax.tree.leaves(jax.eval_shape(call, source)) for source in (fit, cop)]
    assert shapes[0] == shapes[1] != []

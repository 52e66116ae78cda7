"""Tables 1, 2, 3 and 5, which need no simulation."""

import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from experiments.papers.study import Value, print_table, read_published
from jaxcop import reference

FAMILIES = {
    "AMH": reference.AliMikhailHaq,
    "Gumbel-Barnett": reference.GumbelBarnett,
    "Celebioglu-Cuadras": reference.CelebiogluCuadras,
    "Sine-exponential": reference.SineExponential,
    "Nelsen-12": reference.Nelsen12,
}
# The canonical functions of the paper's equations (21), (17) and (22).
BASES = {
    "cosine": jc.Cosine(3),
    "quadratic": jc.Legendre(3),
    "cubic": jc.bases.Custom([lambda u: u**2, lambda u: u**3 - u]),
}


def rank_two(cdf, basis):
    """The nearest `1 + r₁a₁(u)a₁(v) + r₂a₂(u)a₂(v)`, which need not be a copula."""
    projection = jc.algebra.from_cdf(cdf, basis, valid=False)
    return jc.canonical.diagonal_fit(projection, basis, valid=False)


def expansion(truth, depth=14):
    """The copula on splines with knots down to `3**-depth`: some densities grow like log u."""
    basis = jc.Spline(np.r_[3.0 ** np.arange(-depth, 0), 0.55, 0.8], degree=3)
    return jc.algebra.from_cdf(truth.cdf, basis, valid=False)


def rows(study, table):
    """Each row's label, its copula and the rest of the label. A quick run takes the second row."""
    for row in read_published(f"2020_table{table}")[slice(1, 2) if study.quick else slice(None)]:
        family, theta, *rest = row["row"].split()
        yield row["row"], FAMILIES[family](float(theta)), *rest


def explained_shares(study):
    ours = {}
    for label, truth in rows(study, 1):
        first, second = 100 * jc.canonical.explained_share(expansion(truth))[:2]
        ours[label] = {"P1": Value(first), "P2": Value(second)}
    study.compare(1, "The percentage of φ² in the first one and two canonical correlations", ours)

    lines = [["", "φ², published", "ours", "share of the quadratic fit, published", "ours"]]
    published = [("AMH", 0.5, "0.0386", "97%"), ("Gumbel-Barnett", 1.0, "0.3221", "94%")]
    for family, theta, phi2, share in published[: 1 if study.quick else None]:
        truth = FAMILIES[family](theta)
        whole = jc.measures.pearson_phi2(expansion(truth))
        part = jc.measures.pearson_phi2(rank_two(truth.cdf, BASES["quadratic"]))
        lines.append([f"{family} {theta:g}", phi2, f"{whole:.5f}", share, f"{part / whole:.1%}"])
    print_table("Pearson's contingency coefficient", lines)
    if study.quick:
        return

    lines = [["first knot", "φ²", "P1"]]
    for depth in (4, 9, 14):
        copula = expansion(FAMILIES["AMH"](1.0), depth)
        phi2, share = jc.measures.pearson_phi2(copula), jc.canonical.explained_share(copula)[0]
        lines.append([f"{3.0**-depth:.0e}", f"{phi2:.3f}", f"{100 * share:.1f}"])
    print_table("AMH 1 has infinite φ², so its row depends on the mesh", lines)


def correlations(study):
    for table in (2, 3, 5):
        ours = {}
        for label, truth, basis in rows(study, table):
            fit = rank_two(truth.cdf, BASES[basis])
            (_, r1, r2), eta = jnp.diag(fit.A), jc.measures.sup_distance(fit, truth)
            ours[label] = {"r1": Value(r1), "r2": Value(r2), "eta": Value(eta)}
        study.compare(table, "The fit of rank two, and its largest error (copula, θ, basis)", ours)

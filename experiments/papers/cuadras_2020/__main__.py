"""Reproduce Cuadras, Diaz & Salvo-Garrido (2020): reducing a copula to rank two."""

import jax

from experiments.papers.cuadras_2020 import quadrature, regions, samples
from experiments.papers.study import Study


def main(argv=None):
    study = Study(2020, __doc__, argv)
    with jax.enable_x64(True):  # The tables have four digits, and Table 1 needs a very fine mesh.
        quadrature.explained_shares(study)
        quadrature.correlations(study)
        samples.gaussian_simulations(study)
        regions.admissible_regions(study)
        samples.scatter_plots(study)
        samples.prostate(study)
    study.finish()
    return study


if __name__ == "__main__":
    main()

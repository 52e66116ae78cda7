"""Reproduce Ngounou Bakam & Pommeret (2023): copula estimation by Legendre series."""

from experiments.papers.ngounou_bakam_2023 import figures, tables, timings
from experiments.papers.study import Study


def main(argv=None):
    study = Study(2023, __doc__, argv)
    tables.distribution_functions(study)
    tables.densities(study)
    if not study.quick:
        tables.other_settings(study)
    timings.report(study)
    figures.trivariate_gumbel(study)
    figures.insurance_claims(study)
    figures.exchange_rates(study)
    study.finish()
    return study


if __name__ == "__main__":
    main()

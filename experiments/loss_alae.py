"""Fit insurance claims whose losses are censored at the policy's limit.

    python -m experiments.loss_alae DATA_FOLDER

The folder holds loss_alae.csv, with the columns loss, alae and censored: 1,500 general liability
claims of the Insurance Services Office and their expenses (Frees and Valdez 1998).
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxcop as jc

METHODS = {"default": None, "Gumbel": jc.reference.Gumbel, "Frank": jc.reference.Frank}


def main(folder):
    table = np.genfromtxt(folder / "loss_alae.csv", delimiter=",", names=True)
    x, capped = {name: table[name] for name in ("loss", "alae")}, table["censored"] == 1
    readings = {
        "censored": {"censored": {"loss": capped}},
        "taken as exact": {},
        "left out": {"weights": ~capped},
    }
    print(f"{len(table)} claims, {capped.sum()} of them censored\n")
    print("| estimator | those claims | τ | upper 5% joint tail |\n|---|---|---|---|")
    for name, method in METHODS.items():
        for reading, options in readings.items():
            copula = jc.fit(x, method, **options).copula
            tail = copula.probability([0.95, 0.95], [1.0, 1.0]) / 0.05
            print(f"| {name} | {reading} | {jc.kendall_tau(copula):.3f} | {tail:.3f} |")
    print(
        "", jc.estimation.compare(x, METHODS, jax.random.key(0), **readings["censored"]), sep="\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)

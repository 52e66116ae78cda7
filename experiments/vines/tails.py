"""The joint tails and a portfolio's shortfall of vines fitted to 5,000 rows of a Student copula."""

import argparse

import jax
import numpy as np
from scipy import special

import jaxcop as jc
from experiments.vines.laws import FREEDOM, student

TAIL, SHORTFALL = 0.01, 0.001
# The quantile function of the Student margins, tabulated in logits because SciPy's is slow.
LOGITS = np.linspace(-17, 17, 2001)
QUANTILES = special.stdtrit(FREEDOM, special.expit(LOGITS))


def joint_tails(u):
    """`P(Uⱼ in its 1% tail | Uᵢ in its own)` for every pair, in the lower and the upper corner."""
    flags = [flag.astype(np.float32) for flag in (u < TAIL, u > 1 - TAIL)]
    above = np.triu_indices(u.shape[1], 1)
    return np.stack([(x.T @ x)[above] for x in flags]) / (TAIL * len(u))


def shortfalls(u):
    """The mean of the worst 0.1% of an equally weighted portfolio: normal margins, then Student."""
    margins = special.ndtri(u), np.interp(special.logit(u), LOGITS, QUANTILES)
    return np.array([np.sort(x.mean(axis=1))[: int(SHORTFALL * len(u))].mean() for x in margins])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--draws", type=int, default=500_000)
    args = parser.parse_args()
    print("| d | true tail | its bias | its mean error | shortfall, normal | shortfall, Student |")
    print("|---" * 6 + "|")
    for dim in (6, 12):
        for seed in range(args.samples):
            law = student(dim, seed)
            vine = jc.fit(law.draw(5000), jc.Vine()).copula
            ours, truth = (
                np.asarray(vine.sample(jax.random.key(seed), args.draws)),
                law.draw(args.draws),
            )
            gaps = joint_tails(ours) - joint_tails(truth)
            cells = [
                f"{joint_tails(truth).mean():.3f}",
                f"{gaps.mean():+.3f}",
                f"{abs(gaps).mean():.3f}",
            ]
            cells += [f"{ratio - 1:+.1%}" for ratio in shortfalls(ours) / shortfalls(truth)]
            print(f"| {dim} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

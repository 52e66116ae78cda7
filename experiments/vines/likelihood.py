"""Held-out log-likelihood on real tables, beside pyvinecopulib's default and TLL vines."""

import argparse
import json
from pathlib import Path

import numpy as np
import pyvinecopulib as pv

import jaxcop as jc
from experiments.vines.tables import TABLES, split

TLL = [pv.families.tll]
PEERS = {
    "default": {},
    "TLL": {"family_set": TLL},
    "TLL, quadratic": {"family_set": TLL, "nonparametric_method": "quadratic"},
}


def peer_scores(name, seed, cache):
    """Each peer's mean held-out log density. Their fits are slow, so `cache` keeps the results."""
    path = cache and cache / f"{name}-{seed}-{pv.__version__}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    train, test = split(name, seed)
    scores = {}
    for label, options in PEERS.items():
        vine = pv.Vinecop.from_data(train, controls=pv.FitControlsVinecop(**options))
        scores[label] = float(np.mean(vine.logpdf(test)))
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(scores))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder for the peer's results")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(f"| table | rows | d | {' | '.join(PEERS)} | `Vine()` |\n{'|---' * (len(PEERS) + 4)}|")
    wins = 0
    for name in TABLES:
        train, test = split(name, args.seed)
        theirs = list(peer_scores(name, args.seed, args.cache).values())
        ours = float(jc.fit(train, jc.Vine()).copula.logpdf(test).mean())
        wins += ours > max(theirs)
        cells = [name, *map(str, train.shape), *(f"{score:.2f}" for score in [*theirs, ours])]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nAbove the best of the peer's vines on {wins} of {len(TABLES)} tables.")


if __name__ == "__main__":
    main()

"""How well each resting predictor foretells the effects that a long sweep measures."""

import argparse
from collections import defaultdict

import numpy as np
from scipy import stats

from benchmarks.site_search_arrays import PREDICTORS, add_array_options, chosen_arrays
from estimators.registry import Options, estimate


def scores(
    matrix: np.ndarray, site_score: np.ndarray, ks: np.ndarray, cluster: np.ndarray
) -> list[float]:
    """Mean r over sites; the same without the site's own cluster; the ranking's Spearman."""
    others, elsewhere = ~np.eye(len(ks), dtype=bool), cluster[:, None] != cluster
    r = [
        np.mean([np.corrcoef(matrix[rows, j], ks[rows, j])[0, 1] for j, rows in enumerate(kept)])
        for kept in (others, elsewhere)
    ]
    return [*r, stats.spearmanr(site_score, np.nanmean(ks, axis=0)).statistic]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    arguments = parser.parse_args()
    table = defaultdict(list)
    for array in chosen_arrays(arguments):
        rest, ks, cluster = array.rest(), array.ks(array.sweep("truth")), array.cluster_of_channel
        for name in PREDICTORS:
            found = estimate(name, rest, Options(surrogates=0), positions_um=array.positions_um)
            table[name].append(scores(found.matrix, found.site_score, ks, cluster))
        again = array.ks(array.sweep("trials"))
        table["a second sweep"].append(scores(again, np.nanmean(again, axis=0), ks, cluster))
    print(f"{'mean (range) over arrays':26}{'r':23}{'r, other clusters':23}ranking")
    for name, rows in table.items():
        cells = (f"{c.mean():.2f} ({c.min():.2f} to {c.max():.2f})" for c in np.transpose(rows))
        print(f"{name:26}" + "".join(f"{cell:23}" for cell in cells))


if __name__ == "__main__":
    main()

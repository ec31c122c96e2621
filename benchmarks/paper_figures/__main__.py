"""Test the claims of Figs. 2 to 6 of Nejatbakhsh et al. (2020) on several networks each."""

import argparse

import numpy as np

from benchmarks.paper_figures import rate, spiking
from benchmarks.paper_figures.finding import Finding


def summarise(same_claim: list[Finding]) -> str:
    """The means over networks, and in how many the claim holds."""
    if not same_claim:
        return "–"
    means = np.mean([each.values for each in same_claim], axis=0)
    held = sum(each.holds for each in same_claim)
    return f"{', '.join(f'{mean:.3f}' for mean in means)} ({held}/{len(same_claim)})"


def print_table(groups: dict[str, list[list[Finding]]]) -> None:
    """A Markdown table with a row for each claim and a column for each group of networks."""
    print(f"\n| Fig. | Claim | {' | '.join(groups)} |\n|---|---|{'---|' * len(groups)}")
    example = next(networks[0] for networks in groups.values() if networks)
    for row, finding in enumerate(example):
        cells = [summarise([network[row] for network in group]) for group in groups.values()]
        print(f"| {finding.figure} | {finding.claim} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate-seeds", type=int, default=10, help="rate networks (default: 10)")
    parser.add_argument("--spiking-seeds", type=int, default=5, help="spiking ones (default: 5)")
    arguments = parser.parse_args()
    print("Each cell: means over networks (networks in which the claim holds / all).")
    if arguments.rate_seeds > 0:
        groups: dict[str, list[list[Finding]]] = {"Y chaotic": [], "Y entrained": []}
        for seed in range(arguments.rate_seeds):
            regime = "Y entrained" if rate.is_entrained(seed) else "Y chaotic"
            groups[regime].append(list(rate.findings(seed)))
        print_table(groups)
    if arguments.spiking_seeds > 0:
        networks = [list(spiking.findings(seed)) for seed in range(arguments.spiking_seeds)]
        print_table({"Spiking network": networks})


if __name__ == "__main__":
    main()

"""Time drotorch beside its peers, in one run and on one thread. Prints Markdown tables.

python scripts/benchmark.py conic --libsvm path/to/a9a
"""

import argparse
import os
import platform
import sys
from pathlib import Path

# Thread pools read these when they are imported.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[name] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def main() -> None:
    from scripts.benchmarks import (
        brackets,
        certified,
        constrained,
        fashion,
        fashion_data,
        fine_tuning,
        groups,
        linear,
        multinomial,
        networks,
        portfolio,
        ranks,
        reading,
        reweighting,
        saddles,
        shifts,
        sums,
        tables,
        trees,
        worst_group,
    )

    suites = {
        "saddles": saddles.saddles,
        "programmes": saddles.programmes,
        "step-cost": saddles.step_cost,
        "sums": sums.sums,
        "constrained": constrained.constrained,
        "conic": linear.conic,
        "tables": tables.tables,
        "losses": linear.losses,
        "hinge": linear.hinge,
        "multinomial": multinomial.multinomial,
        "pixels": multinomial.pixels,
        "portfolio": portfolio.portfolio,
        "shards": ranks.shards,
        "scaling": linear.scaling,
        "risks": reweighting.risks,
        "batches": reweighting.batches,
        "groups": groups.groups,
        "worst-group": worst_group.worst_group,
        "group-search": worst_group.group_search,
        "trees": trees.trees,
        "shifts": shifts.shifts,
        "fashion": fashion.fashion,
        "overhead": fashion.overhead,
        "optimizers": fashion.optimizers,
        "sst2": fine_tuning.sst2,
        "sst2-cost": fine_tuning.sst2_cost,
        "pretrained-anchor": fine_tuning.pretrained_anchor,
        "attacks": brackets.attacks,
        "proofs": brackets.proofs,
        "certified": certified.certified,
        "digits": networks.digits,
        "epochs": networks.epochs,
        "ranks": ranks.ranks,
        "reading": reading.reading,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(suites)}; all by default"
    )
    parser.add_argument("--libsvm", type=Path, help="a LIBSVM file, such as a9a, to add to the conic suite")
    parser.add_argument(
        "--fashion", type=Path, default=fashion_data.USUAL_FOLDER, help="Fashion-MNIST's folder"
    )
    parser.add_argument(
        "--shifts", type=Path, help="a folder of tables with a domain column, such as acs.csv"
    )
    parser.add_argument("--text", type=Path, help="a folder with SST-2 and the edited IMDb reviews")
    parser.add_argument("--data", type=Path, help="a folder with Adult, PACS, lp/, real/, shift/ and text/")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path.home() / ".cache" / "drotorch",
        help="where pretrained networks' features, optima and tuned rivals' results are kept",
    )
    parser.add_argument("--figures", type=Path, help="a folder to draw the plots in")
    parser.add_argument("--bfloat16", action="store_true", help="fine-tune under autocast, if that is faster")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each method on a network")
    parser.add_argument("--timeout", type=float, default=120, help="seconds after which a solver is stopped")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the suites run")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(suites):
        parser.error(f"unknown suite {unknown.pop()!r}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, one thread, Python {platform.python_version()}")
    for name in options.suites or suites:
        print(f"\n## {name}\n", flush=True)
        suites[name](options)


if __name__ == "__main__":
    main()

"""Runs the campaign, or goes on with one that was stopped."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.claims.campaign import outcome, table


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.claims", description=__doc__)
    parser.add_argument("--plants", type=int, default=550)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--results", type=Path, help="keeps a line for each plant; those in it are not run again"
    )
    options = parser.parse_args()
    kept = options.results.read_text().splitlines() if options.results and options.results.exists() else []
    records = {record["seed"]: record for record in map(json.loads, kept)}
    seeds = range(options.first_seed, options.first_seed + options.plants)
    for seed in sorted(set(seeds) - set(records)):
        records[seed] = outcome(seed)
        if options.results:
            with options.results.open("a") as file:
                print(json.dumps(records[seed]), file=file)
    chosen = [records[seed] for seed in seeds]
    print(table(chosen))
    sys.exit(not all(true for record in chosen for true in record.get("claims", {}).values()))


if __name__ == "__main__":
    main()

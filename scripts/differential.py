"""Fit random hard models by PPML and by a dense regression, and count what becomes of them.

    python scripts/differential.py 2000

It exits 1 on a wrong number, a wrong refusal or a crash.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.methods.ppml.differential import compare, draw_case

_FAULTS = ("wrong", "wrongly refused", "crashed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    asked = parser.parse_args()
    outcomes: Counter[str] = Counter()
    for seed in range(asked.first_seed, asked.first_seed + asked.cases):
        try:
            outcome, details = compare(seed)
        except Exception as problem:
            outcome, details = "crashed", repr(problem)
        outcomes[outcome] += 1
        if outcome not in ("agrees", "rightly refused"):
            case = draw_case(seed)
            print(f"seed {seed}: {outcome} | {case.effects} | {', '.join(sorted(case.kinds))} | {details}", flush=True)
    for outcome, count in outcomes.most_common():
        print(f"{count:6,} {outcome}")
    return int(any(outcomes[fault] for fault in _FAULTS))


if __name__ == "__main__":
    sys.exit(main())

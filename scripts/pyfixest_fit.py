"""PPML by pyfixest, as a reference for the tests and the benchmark.

python scripts/pyfixest_fit.py ROWS.parquet MapDemeaner

The rows have the columns y and cluster, terms x0, x1... and effects f0, f1...
"""

import json
import sys

import pandas as pd
import pyfixest


def fit(rows: pd.DataFrame, **options: object) -> dict:
    terms, effects = ([name for name in rows.columns if name[0] == letter] for letter in "xf")
    fitted = pyfixest.fepois(
        f"y ~ {' + '.join(terms)} | {' + '.join(effects)}", rows, vcov={"CRV1": "cluster"}, **options
    )
    found = zip(fitted.coef(), fitted.se(), strict=True)
    coefficients = [{"estimate": float(estimate), "std_error": float(error)} for estimate, error in found]
    return {"converged": bool(fitted.convergence), "coefficients": coefficients}


if __name__ == "__main__":
    demeaner = getattr(pyfixest, sys.argv[2])()
    print(json.dumps(fit(pd.read_parquet(sys.argv[1]), copy_data=False, lean=True, demeaner=demeaner)))

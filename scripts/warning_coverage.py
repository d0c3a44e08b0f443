"""The coverage of each estimator's fits with and without each warning, over the folders of some studies.

python scripts/warning_coverage.py density sparse planted-trade
"""

import sys
from pathlib import Path

import polars as pl

COLUMNS = ["estimator", "status", "truth", "conf_low", "conf_high", "warnings"]

fits = pl.concat(
    pl.read_csv(Path(folder, "replications.csv"), columns=COLUMNS, infer_schema=False) for folder in sys.argv[1:]
).filter(pl.col("status") == "converged")
truth, low, high = (pl.col(name).cast(float) for name in ("truth", "conf_low", "conf_high"))
by_code = fits.with_columns(pl.col("warnings").str.split(" ")).explode("warnings").group_by("estimator", "warnings")
table = by_code.agg(intervals=pl.len(), coverage=truth.is_between(low, high).mean().round(3))
print(table.sort("estimator", "warnings").write_csv(), end="")

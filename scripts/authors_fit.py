"""Fit a claims file with the paper's authors' package, through its documented interface alone.

That package is under the AGPL. `benchmark.py --authors` runs this file in an environment of its own.
"""

import json
import sys

import numpy as np
import pandas as pd
from polyads import PolyadEstimator

edges = pd.read_parquet(sys.argv[1])
for dim in "ijt":
    edges[dim] = pd.factorize(edges[dim], sort=True)[0]
by_pair = np.zeros((edges.i.max() + 1, edges.j.max() + 1, 3))
by_pair[edges.i, edges.j] = edges[["minutes", "same_city", "same_sex"]].mul(edges.treated, axis=0)
post = edges.groupby("t").post.first().to_numpy()

estimator = PolyadEstimator()
estimator.fit(
    df=edges[["i", "j", "t", "visits"]],
    indices=["i", "j", "t"],
    values="visits",
    beta_init=np.zeros(3),
    eval_X=lambda cell: by_pair[cell[0], cell[1]] * post[cell[2]],
)
errors = np.sqrt(np.diag(estimator.var_))
coefficients = [{"estimate": float(b), "std_error": float(s)} for b, s in zip(estimator.beta_, errors, strict=True)]
print(json.dumps({"n_polyads": int(estimator.n_polyads_), "coefficients": coefficients}))

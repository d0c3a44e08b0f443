"""Running the command, in this process or in its own, and a small panel to run it on."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
from click.testing import CliRunner

from polyads_cli.cli.main import polyads
from polyads_cli.studies.simulate import draw

POLYADS = [sys.executable, "-m", "polyads_cli"]


def invoke(*arguments, input=None):
    try:
        runner = CliRunner(mix_stderr=False)
    except TypeError:  # Click 8.2 always keeps the two streams apart.
        runner = CliRunner()
    return runner.invoke(polyads, [str(argument) for argument in arguments], input=input, catch_exceptions=False)


def fit_json(*arguments):
    done = invoke("fit", *arguments, "--format", "json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def spawn(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([*POLYADS, *map(str, arguments)], **(pipes | options))


def numbers(result):
    """Every digit that a fit reports."""
    saved = result if isinstance(result, dict) else result.to_dict()
    return {key: saved[key] for key in ("coefficients", "covariance", "n_polyads", "dispersion", "concentration")}


def codes(result):
    return {notice.code for notice in result.warnings}


def drawn(design, seed=0):
    return pl.concat(draw(design, seed).blocks)


def full_panel(n=14, periods=5, seed=0, mean=0.8):
    """All cells of i x j x t. `d` depends on (i, j), `post` on t, `w` on (i, t) and `x` on all three."""
    rng = np.random.default_rng(seed)
    i, j, t = (grid.ravel() for grid in np.indices((n, n, periods)))
    d, w, x = rng.normal(size=(n, n))[i, j], rng.normal(size=(n, periods))[i, t], rng.normal(size=len(i))
    post = (t >= periods // 2).astype(np.int8)
    y = rng.poisson(mean * np.exp(0.4 * d * post + 0.3 * x + 0.3 * w))
    return pl.DataFrame({"i": i, "j": j, "t": t, "y": y, "d": d, "post": post, "w": w, "x": x})

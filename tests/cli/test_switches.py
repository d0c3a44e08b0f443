"""A flag can switch off what a config switches on. Plans write their counts as people do."""

import click
import pytest

from polyads_cli.cli.main import COMMANDS, polyads
from polyads_cli.runtime.limits import in_round_figures
from tests.commands import fit_json, full_panel, invoke


@pytest.mark.parametrize("name", COMMANDS)
def test_every_switch_has_its_opposite(name):
    command = polyads.get_command(click.Context(polyads), name)
    for option in command.params:
        if getattr(option, "is_flag", False):
            assert option.secondary_opts == [option.opts[-1].replace("--", "--no-", 1)]


def test_a_flag_switches_off_what_a_config_switches_on(tmp_path):
    full_panel(n=6, periods=3).write_parquet(tmp_path / "data.parquet")
    config = tmp_path / "fit.toml"
    config.write_text('data = "data.parquet"\ndims = "i,j,t"\ncount_rows = true\nverbose = true', encoding="utf-8")
    arguments = ["--config", config, "--formula", "y ~ x"]
    assert "--count-rows" in invoke("fit", *arguments).stderr
    assert fit_json(*arguments, "--no-count-rows")["model"]["count_rows"] is False
    assert "Newton pass" in invoke("fit", *arguments, "--no-count-rows", "--no-quiet").stderr
    assert "Newton pass" not in invoke("fit", *arguments, "--no-count-rows", "--no-verbose").stderr


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (7, "7"),
        (417, "420"),
        (13_499, "13,000"),
        (999_999, "1 million"),
        (2_130_000, "2.1 million"),
        (9.3e11, "930 billion"),
    ],
)
def test_a_rough_count_has_no_exponent(count, words):
    assert in_round_figures(count) == words

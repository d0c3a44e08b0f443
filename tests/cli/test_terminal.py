"""The time left, on a clock that the test sets."""

from types import SimpleNamespace

from polyads_cli.cli import terminal


def test_the_time_left_covers_the_stages_ahead_once_they_are_known(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    progress = terminal.LogProgress(verbose=False)
    for name, ahead in (("Listing", 2.0), ("Variance", None)):
        progress.stage(name, 4)
        if ahead:
            progress.work_ahead(ahead)
        clock[0] += 60
        progress.advance()
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["Listing: 25%, about 11 min left in the fit", "Variance: 25%, about 3 min left"]

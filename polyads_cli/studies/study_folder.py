"""The folder of a study: what was asked (study.json), each replication (replications.csv) and summary.json."""

import csv
import dataclasses
import io
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from polyads_cli._version import __version__
from polyads_cli.errors import DataError, UsageError
from polyads_cli.runtime.files import locked, write_text
from polyads_cli.studies.replication import Row
from polyads_cli.studies.study_plan import FORMAT_VERSION, Plan

MANIFEST, ROWS, SUMMARY = "study.json", "replications.csv", "summary.json"

_TYPES: dict[str, Any] = {field.name: (get_args(field.type) or [field.type])[0] for field in dataclasses.fields(Row)}
_OPTIONAL = {field.name for field in dataclasses.fields(Row) if field.default is None}
_NOT_IN_FIRST_RELEASE = ("edges_per_effect", "warnings")


@dataclass(frozen=True)
class StudyFolder:
    """Rows are appended as they come, so a kill costs only the replications that were running."""

    path: Path
    plan: Plan

    def read_rows(self) -> list[Row]:
        """The rows of every fit that was written to its end."""
        file = self.path / ROWS
        if not file.exists():
            return []
        written = file.read_bytes()
        try:
            lines = written[: written.rfind(b"\n") + 1].decode("utf-8-sig")
            rows = [_parse(record) for record in csv.DictReader(io.StringIO(lines, newline=""))]
            if any(row.seed != self.plan.seed_of(row.setting, row.replication) for row in rows):
                raise ValueError
        except (KeyError, IndexError, TypeError, ValueError, csv.Error):
            raise DataError(f"{file} was changed or is damaged. Remove it to start the study again.") from None
        terms = Counter(fit_key(row) for row in rows)
        return [row for row in rows if terms[fit_key(row)] == len(self.plan.truth)]

    def write_rows(self, rows: Iterable[Row]) -> None:
        place = {estimator.label: k for k, estimator in enumerate(self.plan.estimators)}
        ordered = sorted(rows, key=lambda row: (row.setting, row.replication, place.get(row.estimator, -1)))
        write_text(self.path / ROWS, ",".join(self._columns) + "\n" + self._lines(ordered))

    def append_rows(self, rows: Iterable[Row]) -> None:
        with (self.path / ROWS).open("a", encoding="utf-8", newline="") as file:
            file.write(self._lines(rows))

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.path / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")

    @property
    def _columns(self) -> list[str]:
        return [*self.plan.varied, *_TYPES]

    def _lines(self, rows: Iterable[Row]) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        writer.writerows(self.plan.varied_values(row.setting) | vars(row) for row in rows)
        return text.getvalue()


def fit_key(row: Row) -> tuple[int, int, str]:
    return row.setting, row.replication, row.estimator


def _parse(record: dict[str, str]) -> Row:
    record = dict.fromkeys(_NOT_IN_FIRST_RELEASE, "") | record
    values: dict[str, Any] = {
        name: None if name in _OPTIONAL and record[name] == "" else kind(record[name]) for name, kind in _TYPES.items()
    }
    return Row(**values)


@contextmanager
def open_folder(path: Path, plan: Plan) -> Iterator[StudyFolder]:
    """Claim a new folder, or one that the same study wrote."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError:
        raise UsageError(f"Cannot use {path} as a folder. Give --out a folder that you may write to.") from None
    with locked(path / "study.lock", f"Another study is running in {path}. Wait for it, or give another --out.", 0o644):
        _claim(path, plan)
        yield StudyFolder(path, plan)


def _claim(path: Path, plan: Plan) -> None:
    identity = plan.identity()
    if not any((path / name).exists() for name in (MANIFEST, ROWS, SUMMARY)):
        manifest = {"format_version": FORMAT_VERSION, **identity, "version": __version__}
        write_text(path / MANIFEST, json.dumps(manifest, indent=2) + "\n")
        return
    try:
        saved = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        newer = saved["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{path} holds files that no study can resume from. Give another --out.") from None
    if newer:
        raise UsageError(f"{path} was written by a later release. Upgrade polyads-cli, or give another --out.")
    differing = [key for key, value in identity.items() if saved.get(key) != value]
    if differing:
        raise UsageError(
            f"{path} holds a study that differs in its {' and '.join(differing)}. Give another --out, or remove it."
        )

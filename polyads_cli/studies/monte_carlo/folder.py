"""The folder of a study: what was asked (study.json), each replication (replications.csv) and summary.json."""

import csv
import dataclasses
import io
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from polyads_cli._version import __version__
from polyads_cli.errors import DataError, UsageError
from polyads_cli.runtime.files import locked, write_text
from polyads_cli.studies.monte_carlo.plan import FORMAT_VERSION, Plan
from polyads_cli.studies.monte_carlo.replication import Row

MANIFEST = "study.json"
SUMMARY = "summary.json"
ROWS = "replications.csv"
# The plantings that are repeated with whole bunches. Apart, so that replications.csv has each draw once.
BUNCH_ROWS = "replications-bunches.csv"

_TYPES: dict[str, Any] = {field.name: (get_args(field.type) or [field.type])[0] for field in dataclasses.fields(Row)}
_OPTIONAL = {field.name for field in dataclasses.fields(Row) if field.default is None}
_NOT_IN_EARLIER_RELEASES = ("edges_per_effect", "warnings", "method", "model", "correction")


@dataclass(frozen=True)
class StudyFolder:
    """Rows are appended as they come, so a kill costs only the replications that were running."""

    path: Path
    plan: Plan

    def read_rows(self) -> list[Row]:
        """The rows of every fit that was written to its end."""
        rows = [*self._read(self.path / ROWS), *self._read(self.path / BUNCH_ROWS)]
        n_terms = Counter(map(fit_key, rows))
        return [row for row in rows if n_terms[fit_key(row)] == len(self.plan.settings[row.setting].design.truth)]

    def write_rows(self, rows: Iterable[Row]) -> None:
        place = {estimator.label: k for k, estimator in enumerate(self.plan.estimators)}
        ordered = sorted(rows, key=lambda row: (row.setting, row.replication, place.get(row.estimator, -1)))
        for file in {self._file_of(setting) for setting in range(len(self.plan.settings))}:
            own = [row for row in ordered if self._file_of(row.setting) == file]
            write_text(file, ",".join(self._columns) + "\n" + self._lines(own))

    def append_rows(self, rows: Sequence[Row]) -> None:
        """Add the rows of one replication."""
        with self._file_of(rows[0].setting).open("a", encoding="utf-8", newline="") as file:
            file.write(self._lines(rows))

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.path / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")

    def _file_of(self, setting: int) -> Path:
        return self.path / (ROWS if self.plan.settings[setting].repeats is None else BUNCH_ROWS)

    def _read(self, file: Path) -> list[Row]:
        if not file.exists():
            return []
        written = file.read_bytes()
        try:
            whole_lines = written[: written.rfind(b"\n") + 1].decode("utf-8-sig")
            rows = [_parse(record) for record in csv.DictReader(io.StringIO(whole_lines, newline=""))]
            if any(row.seed != self.plan.seed_of(row.setting, row.replication) for row in rows):
                raise ValueError
        except (KeyError, IndexError, TypeError, ValueError, csv.Error):
            raise DataError(f"{file} was changed or is damaged. Remove it to start the study again.") from None
        return rows

    @property
    def _columns(self) -> list[str]:
        return [*self._label_columns, *_TYPES]

    @property
    def _label_columns(self) -> list[str]:
        """The parameters `term` and `dispersion` share their names with columns of a row."""
        return [f"setting_{name}" if name in _TYPES else name for name in self.plan.varied]

    def _lines(self, rows: Iterable[Row]) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in rows:
            writer.writerow([*self.plan.settings[row.setting].labels.values(), *vars(row).values()])
        return text.getvalue()


def fit_key(row: Row) -> tuple[int, int, str]:
    return row.setting, row.replication, row.estimator


def _parse(record: dict[str, str]) -> Row:
    record = dict.fromkeys(_NOT_IN_EARLIER_RELEASES, "") | record
    values: dict[str, Any] = {}
    for name, kind in _TYPES.items():
        values[name] = None if name in _OPTIONAL and record[name] == "" else kind(record[name])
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
    identity = _identity(plan)
    if any((path / name).exists() for name in (MANIFEST, ROWS, BUNCH_ROWS, SUMMARY)):
        manifest = _saved_manifest(path)
    else:
        manifest = {"format_version": FORMAT_VERSION, **identity, "version": __version__}
    differing = [key for key, value in identity.items() if manifest.get(key) != value]

    # A listed panel may be missing in one run and there in the next. It is held to the hash that it first had.
    for name, digest in _listed_digests(plan).items():
        if manifest.setdefault("panels", {}).setdefault(name, digest) != digest:
            differing.append(f"panel of {name}")
    if differing:
        raise UsageError(
            f"{path} holds a study that differs in its {' and '.join(differing)}. Give another --out, or remove it."
        )
    write_text(path / MANIFEST, json.dumps(manifest, indent=2) + "\n")


def _saved_manifest(path: Path) -> dict[str, Any]:
    try:
        saved: dict[str, Any] = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        is_newer = saved["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{path} holds files that no study can resume from. Give another --out.") from None
    if is_newer:
        raise UsageError(f"{path} was written by a later release. Upgrade polyads-cli, or give another --out.")
    return saved


def _identity(plan: Plan) -> dict[str, Any]:
    """All that decides the numbers in a replication."""
    asked = [setting for setting in plan.settings if setting.repeats is None]
    identity: dict[str, Any] = {
        "seed": plan.seed,
        "confidence": plan.confidence,
        "estimators": {
            estimator.label: {"method": estimator.method, **estimator.options} for estimator in plan.estimators
        },
    }
    if plan.is_listed:
        identity["settings"] = [
            {
                "design": setting.design.name,
                "parameters": setting.design.changed_parameters(),
                "panel": setting.panel and setting.panel.options,
            }
            for setting in asked
        ]
        return identity
    identity["design"] = asked[0].design.name
    identity["grid"] = [setting.design.changed_parameters() for setting in asked]
    if asked[0].panel:
        identity["panel"] = {**asked[0].panel.options, "data": asked[0].panel.digest()}
    return identity


def _listed_digests(plan: Plan) -> dict[str, str]:
    """The hash of each listed panel that is there, by the number of its setting."""
    return {
        f"setting {number + 1}": setting.panel.digest()
        for number, setting in enumerate(plan.settings)
        if plan.is_listed and setting.repeats is None and setting.panel and not setting.panel.missing_files
    }

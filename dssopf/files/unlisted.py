"""Recognises dssopf's files in a folder without a manifest, as release 0.1.0 left them.

With no digest to compare, a file counts as unedited only if it has exactly the form that the
release gave it, agrees with the files beside it, and is no newer than they are. That release
will not change, so neither do the names and columns here.
"""

import csv
import json
import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from dssopf.errors import InputError
from dssopf.files.csv_files import quoted
from dssopf.files.text import read_text

Row = dict[str, str]

# Each header as a pattern, in the order in which the files were written.
TABLES = {
    "voltages.csv": "(time_h,)?bus,node,model_volts,opendss_volts,model_pu,opendss_pu,model_deg,"
    "opendss_deg,error_volts,error_pu,error_pct,error_deg,role,base_volts,limited_pu,"
    "limited_before_pu,vmin,vmax(,limited_live_pu)?",
    "currents.csv": "(time_h,)?element,terminal,conductor,bus,node,model_amps,opendss_amps,"
    "error_amps,error_pu,error_pct,rating_amps,loading_pct,enforced",
    "dispatch.csv": "(time_h,)?element,kw,kvar,tap,states,tap_position,opendss_kw,opendss_kvar,"
    "opendss_tap,opendss_states,before_kw,before_kvar,before_tap,before_states,min_kw,max_kw,"
    "min_kvar,max_kvar,rated_kva(,model_kwh,opendss_kwh,capacity_kwh)?",
    "buses.csv": "bus,base_volts,ungrounded,x,y,distance_km,parent",
}
COMPARISON = (
    "formulation,kind,status,validated,objective_model,objective_opendss,max_voltage_error_pu,"
    "max_current_error_a,violations,exact,seconds,reason"
)
BATCH = (
    "name,status,validated,objective_before,objective_model,objective_opendss,losses_kw,import_kw,"
    "min_voltage_pu,max_voltage_pu,max_loading_pct,max_voltage_error_pu,max_current_error_a"
    "(,max_energy_error_kwh)?(,lower_bound,gap)?,violations,formulation,objective,controls,reason,"
    r"warnings(,load_mult|,irradiance|,source_pu|,[^,]+\.[^,]+\.[^,]+)*"
)
FLOAT_COLUMN = re.compile(r"[^.]*_(volts|amps|pu|deg|pct|kw|kvar|kva|kwh|km)|kw|kvar|tap|x|y")
ERROR_COLUMNS = {"voltages.csv": ("error_volts", "V"), "currents.csv": ("error_amps", "A")}
# How much later than its neighbours a file may be dated: as written, and in a copy of the folder.
WRITTEN_WITHIN_S, COPIED_WITHIN_S = 0.1, 2.0
SUMMARY_WITHIN_S, REPORT_WITHIN_S = 10.0, 600.0
NOT_OURS = (OSError, ValueError, LookupError, TypeError, csv.Error, InputError)


def is_plain_file(path: Path) -> bool:
    """dssopf writes no links, so a link is the user's."""
    return path.is_file() and not path.is_symlink()


def result_files(folder: Path) -> dict[Path, bool]:
    """The files of a run or a comparison, and whether each is unedited."""
    found: dict[Path, bool] = {}
    if summary := _summary(folder):
        paths = [folder / name for name in (*TABLES, "dispatch.dss", "summary.json")]
        dates = {path: path.stat().st_mtime for path in paths if path.exists()}
        for path in dates:
            found[path] = _unedited(path, summary) and _dated_with_the_rest(path, dates)
    if _has_header(folder / "compare.csv", COMPARISON):
        found[folder / "compare.csv"] = _comparison_unedited(folder)
    report = folder / "report.html"
    if found and is_plain_file(report):
        page = report.read_bytes()
        if b'<meta name="generator" content="dssopf' in page[:2000]:
            age_s = report.stat().st_mtime - max(path.stat().st_mtime for path in found)
            found[report] = page.rstrip().endswith(b"</html>") and age_s < REPORT_WITHIN_S
    return found


def formulation_folders(folder: Path) -> list[Path]:
    """The subfolders of a comparison, with those that an earlier comparison left."""
    if not _has_header(folder / "compare.csv", COMPARISON):
        return []
    return [path for path in folder.iterdir() if _summary(path).get("formulation") == path.name]


def batch_files(folder: Path, replaced: Collection[Path]) -> dict[Path, bool]:
    """A batch's record, which grows row by row and so is in no manifest, and its table."""
    record, table = folder / "batch.jsonl", folder / "results.csv"
    found = {}
    if re.match(r'\{"format": 1, "dssopf": "[^"]*", "inputs": \{', _first_line(record)):
        found[record] = True
    # Deleting the record is how a batch is started again, so the table may stand alone.
    if (found or table in replaced) and _has_header(table, BATCH):
        found[table] = _batch_unedited(table, record if found else None)
    return found


def _summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads(read_text(folder / "summary.json"))
        return summary if summary["format"] == 1 and summary["versions"]["dssopf"] else {}
    except NOT_OURS:
        return {}


def _first_line(path: Path) -> str:
    try:
        if is_plain_file(path):
            with path.open("rb") as file:
                return file.readline(2**20).decode("utf-8-sig", "replace").rstrip("\r\n")
    except OSError:
        pass
    return ""


def _has_header(path: Path, header: str) -> bool:
    return re.fullmatch(header, _first_line(path)) is not None


def _rows(path: Path) -> Iterator[Row]:
    """Raises ValueError unless writing the rows again would give the same bytes."""
    with (
        path.open(encoding="utf-8", newline="") as file,
        path.open(encoding="utf-8", newline="") as again,
    ):
        header: list[str] = []
        for cells in csv.reader(file):
            line = ",".join(map(quoted, cells)) + "\n"
            if again.read(len(line)) != line or line.startswith("\ufeff"):
                raise ValueError(line)
            if not header:
                header, floats = cells, [key for key in cells if FLOAT_COLUMN.fullmatch(key)]
                continue
            row = dict(zip(header, cells, strict=True))
            if any(row[key] and str(float(row[key])) != row[key] for key in floats):
                raise ValueError(line)
            yield row


def _unedited(path: Path, summary: dict[str, Any]) -> bool:
    try:
        if not is_plain_file(path):
            return False
        if path.name == "summary.json":
            return path.read_text("utf-8") == json.dumps(summary, indent=2) + "\n"
        if path.name == "dispatch.dss":
            first, *rest = read_text(path).splitlines()
            commented = any(re.match(r"!(?! step \d| A further Solve)|//", line) for line in rest)
            # `validate` saves the user's own commands after the first line.
            return first.startswith("! dssopf ") and (summary["job"] == "validate" or not commented)
        return _has_header(path, TABLES[path.name]) and _agrees(path, summary)
    except NOT_OURS:
        return False


def _agrees(path: Path, summary: dict[str, Any]) -> bool:
    """Whether a table's columns agree with one another and with the summary."""
    column, unit = ERROR_COLUMNS.get(path.name, ("", ""))
    quantity, errors = column.removeprefix("error_"), []
    for row in _rows(path):
        if row.get(column):
            errors.append(abs(float(row[column])))
            model, replay = (float(row[f"{side}_{quantity}"]) for side in ("model", "opendss"))
            if not math.isclose(model - replay, float(row[column]), abs_tol=1e-9):
                return False
    means = [entry["mean"] for entry in summary["errors"] if entry["unit"] == unit]
    return not means or math.isclose(math.fsum(errors), means[0] * (len(errors) or 1))


def _dated_with_the_rest(path: Path, dates: dict[Path, float]) -> bool:
    others = [date for other, date in dates.items() if other != path]
    if path.name == "summary.json":
        return not others or dates[path] <= max(others) + SUMMARY_WITHIN_S
    as_written = others == sorted(others) and others[0] < others[-1]
    return dates[path] <= others[-1] + (WRITTEN_WITHIN_S if as_written else COPIED_WITHIN_S)


def _comparison_unedited(folder: Path) -> bool:
    table = folder / "compare.csv"
    try:
        for row in _rows(table):
            saved = folder / row["formulation"] / "summary.json"
            if not row["objective_opendss"] or not (summary := _summary(saved.parent)):
                continue
            written_s = saved.stat().st_mtime - table.stat().st_mtime
            if written_s < -COPIED_WITHIN_S:
                return False
            # A much later summary is another run's, and says nothing of this row.
            expected = summary["status"], str(summary["objective"]["opendss"])
            if (
                written_s < COPIED_WITHIN_S
                and (row["status"], row["objective_opendss"]) != expected
            ):
                return False
    except NOT_OURS:
        return False
    return True


def _batch_unedited(table: Path, record: Path | None) -> bool:
    finished = {}
    for line in record.read_bytes().splitlines()[1:] if record else ():
        try:
            entry = json.loads(line)
            finished[entry.pop("name").strip().lstrip("'")] = entry
        except (*NOT_OURS, AttributeError):
            continue  # a damaged line, whose scenario will be solved again
    try:
        for row in _rows(table):
            for key, value in finished.pop(row["name"].strip().lstrip("'"), {}).items():
                if (
                    key in row
                    and row[key].strip().lstrip("'") != str(value).strip().lstrip("'")
                    and value == value  # NaN is an empty cell
                ):
                    return False
    except NOT_OURS:
        return False
    return not finished

"""A validation: its tables and verdict, and the folder that it is saved in."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dssopf.errors import (
    DssopfWarning,
    InputError,
    UnsupportedError,
    ValidationError,
    unknown_format,
)
from dssopf.files.manifest import read_together
from dssopf.files.output import check_writable, read_csv, staged, write_csv
from dssopf.files.text import decode, read_bytes
from dssopf.lazy import pd
from dssopf.report import wording
from dssopf.validation.violations import VIOLATION_COLUMNS
from dssopf.wrapper import unwrap

RESULT_FORMAT = 1
TABLES = ("voltages", "currents", "dispatch", "buses")
CONTROLLER_TABLES = ("controllers", "inverters")  # only where such controllers are active
RESULT_FILES = (*(f"{table}.csv" for table in TABLES), "dispatch.dss", "summary.json")
PRICES_FILE = "prices.csv"  # only in the result of an optimum
PRICES_HEADER = re.compile(rb"(time_h,)?bus,node,per_kw,per_kvar,energy,losses,voltage,congestion")
SUMMARY_KEYS = {"format", "feeder", "validated", "objective", "violations", "errors"}
TEXT_COLUMNS = ("bus", "element", "role", "parent", "states", "opendss_states", "before_states")


Table: TypeAlias = "pd.DataFrame | Mapping[str, Any] | Callable[[], Mapping[str, Any]]"


@dataclass
class ResultFiles:
    """What it takes to save a validation. Each table is built when it is first asked for."""

    tables: dict[str, Table]  # a frame, its columns, or a function that gives those
    encoding: str  # of dispatch.dss
    inputs: tuple[Path, ...]  # the user's files, which no output may replace

    def _columns(self, name: str) -> Any:
        if callable(build := self.tables[name]):
            self.tables[name] = build()
        return self.tables[name]

    def table(self, name: str) -> pd.DataFrame:
        if isinstance(columns := self._columns(name), Mapping):
            self.tables[name] = pd.DataFrame(columns, copy=False)
        return self.tables[name]

    def rows(self, name: str) -> list[dict[str, Any]]:
        """A table without pandas, whose import would slow the command."""
        table = self._columns(name)
        columns = (table[key].tolist() for key in table)
        return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the tables, and not the study that they are built from."""
        return vars(self) | {"tables": {name: self._columns(name) for name in self.tables}}


class Validation:
    """The result of replaying a dispatch in OpenDSS, from `validate` or `load_result`.

    The manual's page "Outputs" describes each table's columns and each key of the summary.

    Attributes
    ----------
    summary : dict
        The contents of summary.json.
    script : str
        The text of dispatch.dss, which is what was replayed.
    """

    def __init__(
        self,
        summary: dict[str, Any],
        tables: Mapping[str, Table],
        script: str,
        encoding: str,
        inputs: Iterable[Path] = (),
    ) -> None:
        self.summary = summary
        self.script = script
        self._record = ResultFiles(dict(tables), encoding, tuple(inputs))

    @property
    def validated(self) -> bool:
        """The replay keeps every limit and rating, and every device delivers its setpoint."""
        return bool(self.summary["validated"])

    @property
    def max_voltage_error_pu(self) -> float | None:
        """The largest error of a predicted voltage. None if no voltage was predicted."""
        return self.summary["max_voltage_error_pu"]

    @property
    def max_current_error_a(self) -> float | None:
        """The largest error of a predicted current. None if no current was predicted."""
        return self.summary["max_current_error_a"]

    @property
    def voltages(self) -> pd.DataFrame:
        """The predicted and the replayed voltage of each node, with its limits."""
        return self._record.table("voltages")

    @property
    def currents(self) -> pd.DataFrame:
        """The predicted and the replayed current in each conductor at each end of each branch."""
        return self._record.table("currents")

    @property
    def dispatch(self) -> pd.DataFrame:
        """What each element was asked for, and what it delivered."""
        return self._record.table("dispatch")

    @property
    def dispatch_phases(self) -> pd.DataFrame:
        """The same for each phase that has a setpoint of its own. Empty if none has."""
        if "dispatch_phases" not in self._record.tables:
            return pd.DataFrame(columns=["element", "node", "to_node", "kw", "kvar"])
        return self._record.table("dispatch_phases")

    @property
    def buses(self) -> pd.DataFrame:
        """Where each bus lies."""
        return self._record.table("buses")

    @property
    def controllers(self) -> pd.DataFrame:
        """Each active RegControl and CapControl, before and in the replay. Empty if none is."""
        return self._table_if_any("controllers")

    @property
    def inverters(self) -> pd.DataFrame:
        """Each PV system on an active curve, before and in the replay. Empty if none is."""
        return self._table_if_any("inverters")

    def _table_if_any(self, name: str) -> pd.DataFrame:
        return self._record.table(name) if name in self._record.tables else pd.DataFrame()

    @property
    def prices(self) -> pd.DataFrame:
        """The solution's nodal prices. Raises UnsupportedError (`no_prices`) if it has none."""
        if "prices" not in self._record.tables:
            reason = "this result has no prices: they come with the optimum of a run"
            raise UnsupportedError("no_prices", self.summary.get("no_prices", reason))
        return self._record.table("prices")

    @property
    def violations(self) -> pd.DataFrame:
        """Every broken limit and missed setpoint, kind by kind, the worst first."""
        rows = self.summary["violations"]
        return pd.DataFrame(rows, columns=None if rows else list(VIOLATION_COLUMNS))

    @property
    def errors(self) -> pd.DataFrame:
        """The largest error, the mean absolute error and the RMSE, in each unit."""
        return pd.DataFrame(
            self.summary["errors"], columns=["quantity", "unit", "max", "mean", "rmse"]
        )

    def raise_if_invalid(
        self, *, max_voltage_error_pu: float | None = None, max_current_error_a: float | None = None
    ) -> None:
        """Fail a script or a test unless the dispatch is validated and within the given errors.

        Parameters
        ----------
        max_voltage_error_pu
            The largest voltage error to accept. By default, any.
        max_current_error_a
            The largest current error to accept. By default, any.

        Raises
        ------
        ValidationError
            The dispatch is not validated, an error is too large, or an error has a bound and
            nothing was predicted.
        """
        faults = []
        if not self.validated:
            advice = wording.advice(self.summary, in_python=True)
            faults.append(". ".join([wording.verdict(self.summary), *advice]))
        for key, most in (
            ("max_voltage_error_pu", max_voltage_error_pu),
            ("max_current_error_a", max_current_error_a),
        ):
            error = self.summary[key]
            if most is not None and error is None:
                faults.append(f"{key} cannot be checked, as nothing was predicted")
            elif most is not None and not error <= most:
                faults.append(f"{key} is {error:.3g}, above {most:g}")
        if faults:
            raise ValidationError("not_validated", "; ".join(faults))

    def plot(self, kind: str = "profile", **options: Any) -> Any:
        """Draw the result. It needs the extra `plot`.

        Parameters
        ----------
        kind
            Such as "profile", "map", "parity" or "schedule". The manual's page "Plots and
            reports" lists them all.
        **options
            `time_h` picks a step of a horizon. For the map, `colour` is "voltage", "error" or
            "loading".

        Returns
        -------
        plotly.graph_objects.Figure
            The figure.

        Raises
        ------
        InputError
            The kind or an option is unknown, or the result has nothing to show.
        """
        from dssopf.report.plots import plot

        return plot(self, kind, **options)

    def save(self, out: str | os.PathLike[str], *, report: bool = False) -> None:
        """Write the tables, dispatch.dss and summary.json: all of them, or none.

        Parameters
        ----------
        out
            The folder. A result that dssopf saved there before is replaced. If any other file is
            in the way, nothing is written and InputError names it. The exception is a prices.csv
            of your own, such as a tariff: it stays, and a warning says that ours is left out.
        report
            Write report.html too.
        """
        with_prices = "prices" in self._record.tables and _may_write_prices(
            out, self._record.inputs
        )
        with staged(out, self._record.inputs) as folder:
            write_result(self, folder, with_prices)
            if report:
                from dssopf.report.page import report_html

                (folder / "report.html").write_text(report_html(self), "utf-8")

    def __repr__(self) -> str:
        return f"<Validation of {self.summary['feeder']}: {wording.verdict(self.summary)}>"

    def _repr_html_(self) -> str:
        from dssopf.report.notebook import validation_html

        return validation_html(self)


def _may_write_prices(out: str | os.PathLike[str], inputs: tuple[Path, ...]) -> bool:
    """Users call their tariffs prices.csv too, and that must not stop a run."""
    if not os.path.lexists(Path(out).expanduser() / PRICES_FILE):
        return True
    check_writable(out, RESULT_FILES, inputs)
    try:
        check_writable(out, [PRICES_FILE], inputs)
    except InputError:
        text = f"the nodal prices are not saved, since {out} holds a {PRICES_FILE} of your own"
        warnings.warn(text, DssopfWarning, stacklevel=3)
        return False
    return True


def write_result(validation: Validation, folder: Path, with_prices: bool = True) -> None:
    """Write a validation's files into the scratch folder of `staged`, or a subfolder of it."""
    files = unwrap(validation)
    folder.mkdir(exist_ok=True)
    for name in files.tables:
        if with_prices or name != "prices":
            write_csv(files.table(name), folder / f"{name}.csv")
    (folder / "dispatch.dss").write_bytes(validation.script.encode(files.encoding, "replace"))
    (folder / "summary.json").write_text(as_json(validation.summary), "utf-8")


def as_json(summary: Any) -> str:
    return json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and those that JSON lacks as null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and value - value != 0 else value


def load_validation(folder: str | os.PathLike[str]) -> Validation:
    """Reopen the folder that `--out` or `Validation.save` wrote."""
    folder = Path(folder).expanduser()
    file = folder / "summary.json"
    optional = PRICES_FILE, *(f"{name}.csv" for name in CONTROLLER_TABLES)
    saved = read_together(folder, (*RESULT_FILES, "dispatch_phases.csv", *optional))

    def content(name: str) -> bytes:
        return saved[name] if name in saved else read_bytes(folder / name)  # which names the fault

    if file.name not in saved and (folder / "compare.csv").exists():
        raise InputError(
            "bad_result", f"{folder} holds a comparison; open one formulation's folder"
        )
    try:
        summary = json.loads(decode(content(file.name), str(file))[0])
    except ValueError:
        summary = None
    if isinstance(summary, dict) and summary.get("format", RESULT_FORMAT) != RESULT_FORMAT:
        raise unknown_format(folder, summary["format"], RESULT_FORMAT)
    if not isinstance(summary, dict) or not summary.keys() >= SUMMARY_KEYS:
        raise InputError("bad_result", f"{file} is not a dssopf summary")
    names = list(TABLES)
    if "controllers" in summary:
        names += [name for name in CONTROLLER_TABLES if f"{name}.csv" in saved]
    if "dispatch_phases.csv" in saved and b"per_phase" in content("dispatch.csv").split(b"\n")[0]:
        names.append("dispatch_phases")
    tables = {
        name: read_csv(folder / f"{name}.csv", TEXT_COLUMNS, content(f"{name}.csv"))
        for name in names
    }
    for name, table in tables.items():
        if not {"bus", "element"} & set(table):  # a spreadsheet has saved it in its own way
            raise InputError("bad_result", f"{folder / name}.csv is not as dssopf wrote it")
    if summary.get("job") == "run" and PRICES_HEADER.match(saved.get(PRICES_FILE, b"")):
        tables["prices"] = read_csv(folder / PRICES_FILE, TEXT_COLUMNS, saved[PRICES_FILE])
    return Validation(summary, tables, *decode(content("dispatch.dss"), "dispatch.dss"))

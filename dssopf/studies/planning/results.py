"""The results of the planning studies, and the folders that they are saved in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dssopf.errors import ValidationError
from dssopf.files.geojson import write_points
from dssopf.files.output import staged, write_csv
from dssopf.lazy import pd
from dssopf.report import planning_wording
from dssopf.validation.result import ResultFiles, Table, as_json


class PlanningResult:
    """A summary and its tables. The first table has the name of the job."""

    _JOB: ClassVar[str]

    def __init__(
        self, summary: dict[str, Any], tables: Mapping[str, Table], inputs: Iterable[Path] = ()
    ) -> None:
        self.summary = summary
        """The contents of summary.json."""
        self._record = ResultFiles(dict(tables), "utf-8", tuple(inputs))

    @property
    def validated(self) -> bool:
        """OpenDSS confirms everything that was replayed."""
        return bool(self.summary["validated"])

    @property
    def buses(self) -> pd.DataFrame:
        """Where each bus lies."""
        return self._record.table("buses")

    @property
    def replays(self) -> pd.DataFrame:
        """What OpenDSS shows: a row for each replayed bus, or for each step of the envelopes."""
        return self._record.table("replays")

    def raise_if_invalid(self) -> None:
        """Raise ValidationError unless the result is validated."""
        if not self.validated:
            raise ValidationError("not_validated", planning_wording.verdict(self.summary))

    def save(self, out: str | os.PathLike[str], *, report: bool = False) -> None:
        """Write the tables, summary.json and any GeoJSON: all of them, or none.

        Parameters
        ----------
        out
            The folder. A result that dssopf saved there before is replaced. If any other file is
            in the way, nothing is written and InputError names it.
        report
            Write report.html too.
        """
        with staged(out, self._record.inputs) as folder:
            for name, table in self._record.tables.items():
                write_csv(table, folder / f"{name}.csv")
            (folder / "summary.json").write_text(as_json(self.summary), "utf-8")
            if self.summary["settings"]["geojson"]:
                self._write_geojson(folder / f"{self._JOB}.geojson")
            if report:
                from dssopf.report.planning_page import planning_html

                (folder / "report.html").write_text(planning_html(self), "utf-8")

    def _write_geojson(self, path: Path) -> None:
        places = {row["bus"]: (row["x"], row["y"]) for row in self._record.rows("buses")}
        rows = self._features()
        x, y = np.array([places[row["bus"]] for row in rows], float).T
        write_points(path, x, y, rows)

    def _features(self) -> list[dict[str, Any]]:
        return self._record.rows(self._JOB)

    def __repr__(self) -> str:
        verdict = planning_wording.verdict(self.summary)
        return f"<{type(self).__name__} of {self.summary['feeder']}: {verdict}>"

    def _repr_html_(self) -> str:
        from dssopf.report.planning_page import notebook_html

        return notebook_html(self.summary, self._record.table(self._JOB))


class HostingResult(PlanningResult):
    """The capacity of each bus, and what OpenDSS says of those that were replayed."""

    _JOB = "hosting"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each bus: its `kw`, and the `limit` and `where` that bind."""
        return self._record.table("hosting")

    def plot(self, kind: str = "map", *, colour: str = "capacity") -> Any:
        """A Plotly figure.

        Parameters
        ----------
        kind
            "map", or "distance" for capacity against distance from the source.
        colour
            Of the map: "capacity" or "limit".
        """
        from dssopf.report.plots.planning import plot_hosting

        return plot_hosting(self, kind, colour)


class EnvelopeResult(PlanningResult):
    """Each customer's envelope, and what OpenDSS says of the worst corners."""

    _JOB = "envelopes"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each customer at each step, with its `export_kw` and `import_kw`."""
        return self._record.table("envelopes")

    def plot(self, kind: str = "bands", *, customer: str | None = None) -> Any:
        """A Plotly figure.

        Parameters
        ----------
        kind
            "bands" for all customers side by side, "time" for each one's band over a horizon,
            or "map" or "distance" for the grants.
        customer
            For "time": the load to show. By default a menu offers them all.
        """
        from dssopf.report.plots.planning import plot_envelopes

        return plot_envelopes(self, kind, customer)

    def _features(self) -> list[dict[str, Any]]:
        """For each customer, the band that is open to it at every step."""
        bands: dict[str, dict[str, Any]] = {}
        for row in super()._features():
            band = bands.setdefault(row["element"], {key: row[key] for key in ("element", "bus")})
            for key in ("export_kw", "import_kw"):
                band[key] = min(band.get(key, np.inf), row[key])
        return list(bands.values())


def planning_files(job: str, geojson: bool | None = False) -> list[str]:
    """The files of a result, apart from the report."""
    names = [f"{job}.csv", "replays.csv", "buses.csv", "summary.json"]
    return [*names, f"{job}.geojson"] if geojson else names

"""The settings as typed keywords, so that an editor offers them. A test holds these to `Study`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from dssopf.problem.study import ObjectiveName


class FeederLimitKeywords(TypedDict, total=False):
    vmin: float | None
    vmax: float | None
    current_limits: Literal["stated", "all", "none"] | None
    existing_violations: Literal["fix", "tolerate"] | None
    max_neutral_pu: float | None
    max_unbalance_pct: float | None
    branches: Mapping[str, Mapping[str, Any]] | None


class LimitKeywords(FeederLimitKeywords, total=False):
    buses: Mapping[str, Mapping[str, Any]] | None
    controllers: Literal["fixed", "active"] | None
    regulators: Mapping[str, Mapping[str, Any]] | None


class TimeKeywords(TypedDict, total=False):
    hours: float | None
    step: str | None
    start_hour: float | None
    profiles: Any
    shapes: Literal["daily", "yearly", "duty"] | None


class StudyKeywords(LimitKeywords, TimeKeywords, total=False):
    format: int | None
    objective: ObjectiveName | None
    source_cost_per_kwh: float | None
    source_cost_per_kvarh: float | None
    tracking: Mapping[str, float] | None
    control: str | Sequence[str] | None
    formulation: str | Sequence[str] | None  # several for `compare`
    min_pf: float | None
    per_phase: bool | None
    min_load_share: float | None
    gangs: Sequence[Sequence[str]] | None
    units: Mapping[str, Mapping[str, Any]] | None
    solver: str | None
    load_model: Literal["linearised", "constant", "bam", "lrm"] | None
    time_limit: float | None
    mip_gap: float | None
    repair: bool | None
    certify: bool | None
    options: Mapping[str, Mapping[str, Any]] | None
    switches: str | Sequence[str] | None
    outage: str | Sequence[str] | None
    max_switch_moves: int | None
    prices_per_kwh: Sequence[float] | None
    storage_end_pct: float | None
    max_tap_moves: int | None
    max_cap_moves: int | None
    tap_move_cost: float | None
    cap_move_cost: float | None
    hosting: Mapping[str, Any] | None
    envelopes: Mapping[str, Any] | None


class SolveKeywords(StudyKeywords, total=False):
    """With the options of every formulation."""

    tolerance: float
    max_iterations: int
    max_rounds: int
    lrm_range_pu: tuple[float, float] | None
    recovery: Literal["centred", "penalty", "postprocess"]
    penalty: float
    constant_current: Literal["p1", "p2", "p3"] | None
    angle_deg: float
    coupling: Literal["currents", "shares"]
    form: Literal["rotated", "published"]
    linearise_at: Literal["dispatch", "base", "flat"]
    angle_range_deg: float
    current_planes: int


class HostingKeywords(FeederLimitKeywords, TimeKeywords, total=False):
    kind: Literal["generation", "load"] | None
    buses: str | Iterable[str] | Mapping[str, Mapping[str, Any]] | None
    max_kw: float | None
    pf: float | None
    controllers: Literal["fixed", "active"] | None
    max_voltage_change_pct: float | None
    no_reverse_flow: bool | None
    verify: Literal["sample", "all"] | None
    geojson: bool | None


class EnvelopeKeywords(FeederLimitKeywords, TimeKeywords, total=False):
    buses: Mapping[str, Mapping[str, Any]] | None
    direction: Literal["export", "import"] | None
    fairness: Literal["equal", "total", "proportional"] | None
    customers: str | Iterable[str] | None
    max_kw: float | None
    geojson: bool | None

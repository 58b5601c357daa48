"""Profiles, dispatches and predictions whose times are written as meters export them."""

from datetime import UTC, datetime, time, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dssopf
from dssopf.problem.clock import Clock
from dssopf.problem.profiles import make_profiles
from dssopf.problem.study import Study

FEEDER = """
new load.l bus1=far kv=12.47 kw=2000 kvar=600
new generator.g bus1=mid kv=12.47 kw=500 kva=600
"""
MULTS = [0.5, 0.7, 0.8, 0.9]
JULY = datetime(2026, 7, 25)
DATED = {
    "iso": "{:%Y-%m-%d %H:%M:%S}",
    "zulu": "{:%Y-%m-%dT%H:%M:%S}.000Z",
    "offset": "{:%Y-%m-%dT%H:%M}+05:30",
    "offset without a colon": "{:%Y-%m-%d %H:%M:%S} -0400",
    "zone name": "{:%Y/%m/%d %H:%M} EDT",
    "basic": "{:%Y%m%dT%H%M%S}Z",
    "day first": "{0:%d/%m/%Y} {0.hour}:00",
    "month first": "{0.month}/{0.day}/{0:%y %I:%M %p}",
    "dots": "{:%d.%m.%Y %H:%M}",
    "month name": "{:%d-%b-%Y %H:%M}",
    "in words": "{:%B %d, %Y %I %p}",
}
FORMS = DATED | {"twelve hours": "{:%I:%M %p}", "clock": "{:%H:%M}"}


@pytest.fixture
def network(small):
    return dssopf.load(small(FEEDER))


def stamps(form, hours, day=JULY):
    return [form.format(day + timedelta(hours=hour)) for hour in hours]


def profiles(network, table, hours=24, step="6h", **more):
    study = Study(hours=hours, step=step, profiles=table, **more)
    return make_profiles(network._grid, study, Clock.of(study))


def mults(*given, **more):
    return list(profiles(*given, **more).by_class["load"])


def saved(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


@pytest.mark.parametrize("day", [JULY, datetime(2026, 7, 1)], ids=["25 July", "1 July"])
@pytest.mark.parametrize("hours", [(0, 6, 12, 18), (6, 12, 18, 24)], ids=["starts", "ends"])
def test_each_form_gives_the_clean_profile(network, tmp_path, hours, day):
    for name, form in FORMS.items():
        frame = pd.DataFrame({"Timestamp": stamps(form, hours, day), "load_mult": MULTS})
        frame.to_csv(tmp_path / "t.csv", index=False)
        assert mults(network, tmp_path / "t.csv") == MULTS, name


def test_other_layouts_give_the_clean_profile(network):
    ends = ["6:00", "12:00", "18:00", "24:00"]
    index = pd.date_range(JULY, periods=4, freq="6h")
    for table in (
        {"time": ends, "load_mult": MULTS},
        {"time": [f"2026-07-25 {end}" for end in ends], "load_mult": MULTS},
        {"Date": ["25/07/2026"] * 4, "Time": ends, "load_mult": MULTS},
        {"date": [JULY] * 4, "hour": [6, 12, 18, 24], "load_mult": MULTS},
        {"time": index[::-1], "load_mult": MULTS[::-1]},
        {"time": index.to_numpy("datetime64[ns]"), "load_mult": MULTS},
        {"time": index - index[0], "load_mult": MULTS},
        pd.DataFrame({"load_mult": MULTS}, index + timedelta(hours=7)),
        pd.DataFrame({"load_mult": np.repeat(MULTS, 2)}, pd.date_range(JULY, periods=8, freq="3h")),
    ):
        assert mults(network, table) == MULTS


def test_a_workbooks_date_and_time_cells(network, tmp_path):
    ends = [timedelta(hours=hour) for hour in (6, 12, 18, 24)]
    starts = [JULY + timedelta(hours=hour, milliseconds=-3) for hour in (0, 6, 12, 18)]
    for cells in (
        [JULY + end for end in ends],
        ends,
        [time(6), time(12), time(18), datetime(1900, 1, 1)],
        [JULY, *starts[1:]],
    ):
        rows = [["Date", JULY], ["time", "load_mult"], *zip(cells, MULTS, strict=True)]
        assert mults(network, saved(tmp_path, rows)) == MULTS


def test_times_keep_their_hour_of_the_day(network):
    table = {"time": stamps(DATED["iso"], (6, 7, 8, 9)), "load_mult": MULTS}
    assert mults(network, table, 4, "1h", start_hour=6) == MULTS
    assert mults(network, table, 4, "1h", start_hour=5) == MULTS
    with pytest.raises(dssopf.InputError, match=r"covers 5 to 9 h .* set start_hour"):
        profiles(network, table, 4, "1h")


def test_a_coarse_profile_changes_at_its_own_times(network):
    table = {"time": ["8:00", "20:00", "32:00"], "load_mult": [0.5, 0.7, 0.8]}
    assert mults(network, table, 24, "4h") == [0.5, 0.5, 0.7, 0.7, 0.7, 0.8]


def test_a_choice_of_day_and_month_is_said(network):
    table = {"time": stamps(DATED["day first"], (6, 12, 18, 24), datetime(2026, 7, 1))}
    assert "with the day first" in profiles(network, table | {"load_mult": MULTS}).notes[1]


def test_offsets_carry_a_profile_over_a_clock_change(network):
    hours = ["00:00+02:00", "01:00+02:00", "02:00+02:00", "02:00+01:00"]
    table = {"time": [f"2026-10-25T{hour}" for hour in hours], "load_mult": MULTS}
    found = profiles(network, table, 4, "1h")
    assert list(found.by_class["load"]) == MULTS
    assert "the clocks change at '2026-10-25T02:00+01:00'" in found.notes[1]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (
            stamps(DATED["iso"], (0, 1, 3, 4)),
            r"row 3: .* gap of 1 h between .*01:00.* clock change",
        ),
        (stamps(DATED["iso"], (0, 1, 1, 2)), r"row 3: .*01:00:00' is repeated; .* clock change"),
        (["1:30", "1:45", "1:00", "1:15"], r"'1:00' comes after '1:45'; .* clock change"),
        (stamps(DATED["iso"], (0, 1, 2, 7)), r"gap of 4 h between .*07:00:00'$"),
        ([f"01/0{n}/2026" for n in (1, 2, 3, 4)], "row 2: day and month are ambiguous"),
        (["13/07/2026", "07/14/2026"] * 2, "has the month first, but '13/07/2026' has the day"),
        (["2026-07-01 00:00Z", "2026-07-01 01:00"] * 2, "time zone in every row"),
        (["2026-07-01 00:00", "1:00"] * 2, "a date in every row"),
        (["2026-02-30 00:00"] * 4, "row 1: time '2026-02-30 00:00' is not a time"),
        (["12:00 PM", "13:00 PM"] * 2, "row 2: time '13:00 PM' is not a time"),
        (stamps(DATED["iso"], (0.5, 1.5, 2.5, 3.5)), "could start or end its interval"),
        ([46204 + n / 4 for n in range(4)], "write dates in full"),
    ],
)
def test_a_fault_in_the_times_is_named(network, times, words):
    with pytest.raises(dssopf.InputError, match=words) as caught:
        profiles(network, {"time": times, "load_mult": MULTS}, 4, "1h")
    assert caught.value.code == "bad_profiles"


def test_times_under_an_unknown_name(network):
    with pytest.raises(dssopf.InputError, match="'read at' holds times, so name it 'time'"):
        profiles(network, {"Read at": stamps(DATED["iso"], range(96)), "load_mult": [1] * 96})


def dispatch(times, name="time"):
    return {name: times, "element": ["g"] * len(times), "kw": [100, 200, 300, 400][: len(times)]}


def test_a_dispatch_and_a_prediction_with_real_times(network):
    ends, day = (6, 12, 18, 24), {"hours": 24, "step": "6h"}
    clean = dssopf.validate(network, dispatch(ends, "time_h"), **day)
    voltages = clean.voltages[["time_h", "bus", "node", "opendss_pu"]]
    for name in ("offset", "month first", "twelve hours"):
        first = datetime(2026, 7, 1)
        predicted = voltages.rename(columns={"opendss_pu": "pu"})
        predicted["time_h"] = stamps(FORMS[name], voltages["time_h"], first)
        given = dispatch(stamps(FORMS[name], ends, first), "Timestamp")
        validation = dssopf.validate(network, given, voltages=predicted, **day)
        assert validation.script == clean.script
        assert validation.summary["max_voltage_error_pu"] < 1e-9


def test_a_dispatch_is_placed_by_the_profiles_dates(network):
    local = timezone(timedelta(hours=2))
    starts = pd.date_range(JULY, periods=8, freq="6h", tz=local)
    day = {"hours": 24, "step": "6h", "profiles": {"time": starts, "load_mult": MULTS * 2}}
    in_utc = dispatch(starts[1:5].tz_convert(UTC))
    assert list(dssopf.validate(network, in_utc, **day).dispatch["kw"]) == [100, 200, 300, 400]
    with pytest.raises(dssopf.InputError, match="profiles' first day, 25 July 2026"):
        dssopf.validate(network, dispatch(starts[1:5] + timedelta(days=1)), **day)


@pytest.mark.parametrize("form", ["iso", "clock"])
def test_a_dispatch_of_the_steps_starts_is_not_shifted(network, form):
    with pytest.raises(dssopf.InputError, match="row 1: no step ends at"):
        dssopf.validate(network, dispatch(stamps(FORMS[form], (0, 6, 12, 18))), hours=24, step="6h")


@pytest.mark.parametrize(
    ("hours", "words"), [((1, 3, 4, 5), "from 2 h is missing"), ((1, 2, 2, 3), "2 h is repeated")]
)
def test_a_clock_change_in_a_dispatch_is_named(network, hours, words):
    with pytest.raises(dssopf.InputError, match=f"{words}: if that is a clock change"):
        dssopf.validate(network, dispatch(stamps(DATED["iso"], hours)), hours=4)

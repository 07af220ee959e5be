"""Reading a history: times, marks and encodings."""

from datetime import datetime, timedelta

import openpyxl
import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.table import Dialect
from slurryd.daemon.tools.replay.history import Choices, History
from slurryd.drivers.base import Quality
from tests.loop import rig, settings_of

RIG = settings_of(rig())


class Read:
    def __init__(self, path, **choices):
        self.history = History(path, RIG, Choices(**choices))
        self.ticks = list(self.history)
        self.times = [self.history.label(tick.shown_s) for tick in self.ticks]
        self.steps = [tick.dt for tick in self.ticks]
        self.notes = " ".join(self.history.notes)

    def values(self, name="flow_m3h"):
        samples = (tick.samples["loop", "B1", name] for tick in self.ticks)
        return [sample.value if sample.quality is Quality.GOOD else None for sample in samples]


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **choices):
        path = tmp_path / "history.csv"
        path.write_bytes(text.encode(encoding))
        return Read(path, **choices)

    return run


def at(*times):
    return "time;flow_m3h\n" + "".join(f"{time};{60 + i}\n" for i, time in enumerate(times))


def minutes(start, *offsets):
    return [datetime.fromisoformat(start) + timedelta(minutes=m) for m in offsets]


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-20 13:05:00", "2024-01-20 13:06:00"),
        ("2024-01-20T13:05:00.000Z", "2024-01-20T13:06:00.000Z"),
        ("2024-01-20T08:05:00-05:00", "2024-01-20T18:36:00+0530"),
        ("2024/1/20 13:05", "2024/1/20 13:06"),
        ("20/01/2024 13:05:00", "20/01/2024 13:06:00"),
        ("20.01.24 13:05:00,000", "20.01.24 13:06:00,000"),
        ("1/20/2024 1:05:00 PM", "1/20/2024 1:06:00 PM"),
        ("20/1/2024 1:05:00 p. m.", "20/1/2024 1:06:00 p.\u00a0m."),
        ("20-Jan-24 13:05:00", "20-Jan-24 13:06:00"),
        ("20 ene 2024 13:05", "20 ene 2024 13:06"),
        ("Sat, Jan 20, 2024 1:05 PM", "Saturday, January 20, 2024 1:06 PM"),
        ("20240120130500", "20240120T130600"),
        ("1705755900", "1705755960"),
        ("1705755900000", "1705755960000"),
        ("45311.545138889", "45311.545833333"),
        ("45311,545138889", "45311,545833333"),
    ],
)
def test_spellings_of_a_time(read, times):
    found = read(at(*times))
    assert found.times == ["2024-01-20 13:05:00", "2024-01-20 13:06:00"]
    assert found.steps == [60, 60]


def test_noon_and_midnight_on_a_twelve_hour_clock(read):
    found = read(at("1/20/2024 12:30 AM", "1/20/2024 12:30 PM", "1/21/2024 12:30 AM"))
    assert found.times == ["2024-01-20 00:30:00", "2024-01-20 12:30:00", "2024-01-21 00:30:00"]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,flow\n20/01/2024,23:59:00,61\n21/01/2024,00:00:00,62\n",
        "Hora;Caudal;Fecha\n23:59;61;20/01/2024\n0:00;62;21/01/2024\n",
        "Date,Time,flow\n45311,0.999305556,61\n45312,0,62\n",
        "Date,Time,flow\n20/01/2024,23:59:00,61\n20/01/2024,24:00:00,62\n",
        ",flow\n2024-01-20 23:59:00,61\n2024-01-21 00:00:00,62\n",
    ],
)
def test_where_the_times_are(read, text):
    found = read(text)
    assert found.times == ["2024-01-20 23:59:00", "2024-01-21 00:00:00"]
    assert found.values() == [61, 62]


def test_times_without_a_date_run_through_midnight(read):
    assert read(at("23:59:00", "00:00:00", "00:01:00")).times[1:] == ["24:00:00", "24:01:00"]


def test_elapsed_times_take_their_unit_from_the_heading(read):
    assert read("time (min),flow\n0,61\n2,62\n").steps == [120, 120]
    assert read("time_s,flow\n30000,61\n30002,62\n").steps == [2, 2]


def test_ambiguous_dates_name_the_option_that_settles_them(read):
    text = at("03/04/2024 10:00", "03/04/2024 10:01")
    with pytest.raises(InputError, match=r"history.csv:2: .*03/04/2024.*--date-order dmy or"):
        read(text)
    assert read(text, date_order="dmy").times[0] == "2024-04-03 10:00:00"
    assert read(text, date_order="mdy").times[0] == "2024-03-04 10:00:00"


def test_the_last_row_of_a_long_file_can_settle_the_dates(read):
    times = minutes("2024-04-12 14:01", *range(600))
    for spelling in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        assert read(at(*(t.strftime(spelling) for t in times))).times == list(map(str, times))


def test_dates_that_contradict_each_other_or_the_option_are_refused(read):
    with pytest.raises(InputError, match=r":3: .*month first, and line 2 the day"):
        read(at("13/01/2024 10:00", "01/14/2024 10:00"))
    with pytest.raises(InputError, match=r":4: .*--date-order mdy"):
        read(at("11/01/2024", "12/01/2024", "13/01/2024"), date_order="mdy")


def test_a_gap_takes_no_time_and_one_missing_row_is_no_gap(read):
    found = read(at(*minutes("2024-01-20", 0, 1, 2, 4, 5, 6, 96, 97, 98)))
    assert found.steps == [60, 60, 60, 120, 60, 60, 60, 60, 60]
    (gap,) = found.history.gaps
    assert (gap.after, gap.length_s, gap.next_line) == ("2024-01-20 00:06:00", 89 * 60, 8)


def test_rows_out_of_order_are_sorted_and_repeats_are_skipped(read):
    found = read(at(*minutes("2024-01-20", 4, 2, 0, 1, 2, 3)))
    assert found.values() == [62, 63, 61, 65, 60]
    assert found.steps == [60] * 5
    assert [(s.rows, s.first_line) for s in found.history.skipped.values()] == [(1, 6)]


def test_newest_first(read):
    assert read(at(*minutes("2024-01-20", 2, 1, 0))).values() == [62, 61, 60]


@pytest.mark.parametrize("start", ["2024-10-27 02:00", "2024-11-03 00:00", "2024-04-06 23:00"])
def test_both_hours_count_when_summer_time_ends(read, start):
    """In Europe, Cuba and Chile."""
    found = read(at(*minutes(start, *range(0, 60, 10), *range(0, 80, 10))))
    assert found.values() == list(range(60, 74))
    assert found.steps == [600] * 14
    assert "summer time" in found.notes


def test_an_overlap_of_an_hour_in_daytime_counts_once(read):
    found = read(at(*minutes("2024-10-27 14:00", *range(0, 60, 10), *range(0, 80, 10))))
    assert len(found.ticks) == 8


def test_the_hour_that_summer_time_skips_does_not_count(read):
    found = read(at(*minutes("2024-03-31 01:57", 0, 1, 2, 63, 64, 65)))
    assert sum(found.steps) == 360
    assert "summer time" in found.history.gaps[0].cause


def test_rows_without_a_time_are_counted(read):
    found = read(at(0, *minutes("2024-01-20", 0, 1, 2, 3), "2024-01-20 25:61", "Average"))
    assert [(s.rows, s.first_line) for s in found.history.skipped.values()] == [(3, 2)]


def test_process_analyst_layout(read):
    found = read(
        "Time\tMilliseconds\tPane1-B1 flow\tPane1-DT301\tPane2-B1 running\r\n"
        "20/01/2024 01:00:00\t250\tNA\t1426\tOff\r\n"
        "20/01/2024 01:00:00\t750\t61.5\tGATED\tOn\r\n"
        "20/01/2024 01:00:01\t250\t#COM\t0.0\tOn\r\n"
        "20/01/2024 01:00:01\t750\t\t#BAD\tOn\r\n",
        "utf-16",
    )
    assert found.steps == [0.5] * 4
    assert found.values() == [None, 61.5, None, None]
    assert found.values("density_kg_m3") == [1426, None, None, None]
    assert found.values("running") == [0, 1, 1, 1]
    assert found.history.readers[0].marks == {"NA": 1, "#COM": 1, "blank": 1}


@pytest.mark.parametrize("heading", ["flow_m3h Quality", "B1.flow_m3h.Q", "Quality"])
@pytest.mark.parametrize(
    ("good", "bad"), [("Good", "Uncertain"), ("192", "0"), ("0", "0x80000000"), ("1", "0")]
)
def test_quality_columns(read, heading, good, bad):
    found = read(f"time_s,flow_m3h,{heading}\n0,61,{good}\n1,62,{bad}\n2,63,{good}\n")
    assert found.values() == [61, None, 63]
    assert not found.history.columns.unused


def test_each_quality_column_judges_its_neighbour(read):
    found = read("time_s,flow,Quality,speed,Quality\n0,61,Bad,900,Good\n1,62,Good,901,Bad\n")
    assert (found.values(), found.values("speed_rpm")) == ([None, 62], [900, None])


def test_a_laboratory_result_stands_until_the_next_but_not_for_ever(read):
    solids = ["41", "", "42", "", "43", "", "44", "", "45", *[""] * 11]
    found = read("time_s,flow,solids\n" + "".join(f"{i},61,{s}\n" for i, s in enumerate(solids)))
    assert found.values("solids_pct")[:4] == [41, 41, 42, 42]
    assert found.values("solids_pct")[-1] is None


def test_a_column_with_no_value_is_left_out(read):
    found = read("time_s,flow,density\n0,61,NA\n1,62,NA\n")
    assert [reader.channel.heading for reader in found.history.readers] == ["flow"]
    assert found.history.columns.unused == {2: "no row has a number in it"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_semicolons_decimal_commas_and_encodings(read, encoding):
    text = "Fecha;Caudal (m³/h);Sólidos (%)\r\n20/01/2024;61,5;41,25\r\n21/01/2024;62;41,5\r\n"
    found = read(text, encoding)
    assert (found.values(), found.values("solids_pct")) == ([61.5, 62], [41.25, 41.5])


def test_another_code_page(read):
    text = "Время;Расход\n2024-01-20 10:00;61\n2024-01-20 10:01;62\n"
    found = read(text, "cp1251", dialect=Dialect(encoding="cp1251"), columns=["Расход=flow_m3h"])
    assert found.values() == [61, 62]


def test_a_number_that_may_be_a_thousand_times_larger_is_refused(read):
    with pytest.raises(InputError, match=r":2: speed: .*--decimal"):
        read("time_s;speed\n0;1.400\n1;1.401\n")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "flow"])
    for i, time in enumerate(minutes("2024-01-02 10:00", 0, 1)):
        book.active.append([time.date(), time.time(), 61.125 + i])
    book.save(tmp_path / "history.xlsx")
    found = Read(tmp_path / "history.xlsx")
    assert (found.times[1], found.values()) == ("2024-01-02 10:01:00", [61.125, 62.125])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,flow\n", "no rows"),
        ("speed,flow\n1400,61\n", "no column of times"),
        ("date,time,flow\n2024-01-20,10h05,61\n2024-01-20,10h06,62\n", "no time of day"),
        ("time_s,flow\n0,NA\n1,NA\n", "no row has a number"),
        ("time,tag,value\n2024-01-20,FT9,61\n", "no column names a signal.*the tags are 'FT9'"),
        ("time,tag,value,unit\n0,flow,1,l/s\n9,flow,4,m3/h\n", ":3: flow changes from l/s"),
        ("time,tag,value\n0,flow,1\n0,flow,2\n9,flow,1\n9,flow,2\n", "several values for one"),
        ("time,flow\n0,61 kW\n", ":2: flow: 'kW' is not a unit"),
    ],
)
def test_files_that_cannot_be_replayed(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)

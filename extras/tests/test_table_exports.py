"""Operators' exports, damaged and oversized files, and the guard against implausible results."""

import bz2
import io
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import format_date

from data import DataArgs, UserError, load
from extras.tables import months, zones
from extras.tests.test_table_layouts import COUNTS, DAYS, HOURS, assert_read, day_rows, long, wide

CLEAN = wide(Aika=HOURS).to_csv(index=False)
DATES = pd.date_range("2024-10-20", periods=72)


@pytest.fixture
def read(tmp_path):
    def read(table, **flags):
        if isinstance(table, pd.DataFrame):
            table = table.to_csv(index=False)
        (tmp_path / "table").write_bytes(table if isinstance(table, bytes) else table.encode())
        return load(DataArgs(str(tmp_path / "table"), **flags))

    return read


def written(dates, pattern, language):
    return [format_date(date, pattern, language) for date in dates]


@pytest.mark.parametrize(
    "language, pattern",
    [
        ("fi", "EEE d LLL y"),  # marras is November
        ("es", "EEE d MMM y"),  # mar is Tuesday
        ("pl", "full"),
        ("hr", "long"),  # listopad is October, and in Polish November
        ("hu", "long"),
        ("ru", "medium"),
        ("tr", "d-MMM-yy"),
        ("el", "MMMM d, y"),
    ],
)
def test_months_in_any_language(read, language, pattern):
    assert_read(read(wide(x=written(DATES, pattern, language))), times=DATES)


def test_a_month_that_two_languages_dispute(read):
    november = HOURS + pd.Timedelta(days=180)
    table = wide(x=written(november, "long", "pl"), hour=november.hour)
    with pytest.raises(UserError, match=r"--time-zone.*Europe/Warsaw \(November\)"):
        read(table)
    assert_read(read(table, time_zone="Europe/Warsaw"), times=november)


def test_english_needs_no_babel(read, monkeypatch):
    monkeypatch.setattr(months, "_words", None)
    assert_read(read(wide(x=DATES.strftime("%a %d %B %Y"))), times=DATES)


KOREAN = [f"{at:%Y-%m-%d} {'오후' if at.hour > 11 else '오전'} {at:%I:%M}" for at in HOURS]
READ_RIGHT = {
    **{
        pattern: wide(time=HOURS.strftime(pattern))
        for pattern in ("%Y-%m-%d-%H-%M-%S", "%Y_%m_%d_%H_%M", "%y%m%d%H%M", "%d%m%Y %H:%M")
    },
    "minutes after a dash": wide(day=DAYS, klo=HOURS.strftime("%H-%M")),
    "a narrow space before pm": wide(time=HOURS.strftime("%Y-%m-%d %I:%M\u202f%p")),
    "Unix time under any name": wide().assign(k=HOURS.as_unit("s").astype(int)),
    "a clock with dashes": wide(day=DAYS, at=HOURS.strftime("%H-%M-%S")),
    "a half of the day in Korean": wide(time=KOREAN),
    "YYMMDD, hours from 1": wide(Datum=HOURS.strftime("%y%m%d"), Stunde=HOURS.hour + 1),
    "a month's name in its own column": wide(
        rok=2024, miesiac="maj", dzien=HOURS.day, godzina=HOURS.hour
    ),
    "a title with commas": "Counts, by the hour, all sites\n" + CLEAN,
    "a title with a date": "Range,May 13,2024\n" + CLEAN,
    "a title that begins with a date": "13 May 2024,city,counts\n" + CLEAN,
    "a title wider than the table": "a,b,c,d,e\n" + CLEAN,
    "a title above an empty row": "one,two,three\n,,\n" + CLEAN,
    "a row number before the sensor": day_rows([f"h{n}" for n in range(24)])
    .rename(columns={"site": "x"})
    .assign(export_id=range(9001, 9007))
    .iloc[:, ::-1],
    "a calendar that runs on": pd.concat(
        [wide(time=HOURS), pd.DataFrame({"time": HOURS + pd.Timedelta(days=3)})]
    ).assign(fest=lambda rows: rows.time.dt.day % 5 // 4),
    "a header with endless commas": long(time=HOURS)
    .to_csv(index=False)
    .replace("\n", "," * 16_380 + "\n", 1),
    "bzip2 -1": bz2.compress(CLEAN.encode(), 1),
}


@pytest.mark.parametrize("kind", READ_RIGHT)
def test_exports(read, kind):
    assert_read(read(READ_RIGHT[kind]))


def test_dashes_are_minutes_or_a_span(read):
    quarters = pd.date_range("2024-05-13", periods=72, freq="15min")
    assert_read(read(wide(time=quarters.strftime("%Y-%m-%d %H-%M"))), times=quarters)
    spans = [f"{at:%Y-%m-%d %H}-{at.hour + 1:02}" for at in HOURS]
    assert_read(read(wide(time=spans)))


def test_day_first_digits_that_lost_their_zero(read):
    assert_read(read(wide(date=DATES.strftime("%d%m%y").astype(int))), times=DATES)


def test_a_weekday_in_any_language_names_no_sensor(read):
    table = wide(pvm=DATES, vp=written(DATES, "EEEE", "fi")).drop(columns="B")
    assert_read(read(table), COUNTS[:, :1], "A", DATES)


@pytest.mark.parametrize("spelling", ["Sud Via", "SUED VIA"])
def test_an_id_that_loses_its_accents(read, spelling):
    table = long(time=HOURS).replace({"site": {"B": "Süd Vía"}})
    table.loc[130:, "site"] = spelling
    assert_read(read(table), ids=["A", "Süd Vía"])
    both = long(time=HOURS).replace({"site": {"A": spelling, "B": "Süd Vía"}})
    assert_read(read(both), ids=[spelling, "Süd Vía"])  # they report at the same times


def test_a_column_that_loses_its_accents_in_a_later_file(tmp_path):
    wide(time=HOURS)[:48].rename(columns={"B": "Vía"}).to_csv(tmp_path / "1.csv", index=False)
    wide(time=HOURS)[48:].rename(columns={"B": "Via"}).to_csv(tmp_path / "2.csv", index=False)
    assert_read(load(DataArgs(str(tmp_path))), ids=["A", "Vía"])


def test_remarks_among_bare_times_of_day(read):
    text = wide(time=HOURS.strftime("%H:%M")).to_csv(index=False)
    assert_read(read(text.replace("\n12:00", "\n,,\nAfternoon,,\n12:00"), start_time="2024-05-13"))


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("late", [2, 65])
def test_rows_of_numbers_are_no_title(read, header, late):
    values = np.tile(np.r_[COUNTS, COUNTS], 3)
    values[:late, 1:] = np.nan
    text = pd.DataFrame(values, columns=list("abcdef")).to_csv(index=False, header=header)
    np.testing.assert_array_equal(read("Counts\n" + text).values, values)


def test_late_sensors_beside_words_and_exponents(read):
    values = np.tile(COUNTS, 3)
    values[:30, 1:] = np.nan
    table = pd.DataFrame(values, columns=list("abcdef")).assign(source="loop")
    np.testing.assert_array_equal(
        read(table.to_csv(index=False, float_format="%.3E")).values, values
    )


def test_a_dirty_first_reading_is_no_title(read):
    with pytest.raises(UserError, match="'about 9' in column A"):
        read(wide().to_csv(index=False).replace("\n", "\nabout 9,7\n", 1))


def test_a_mistyped_first_time_is_no_title(read):
    with pytest.raises(UserError, match="no time that can be read"):
        read(CLEAN.replace("2024-05-13 00", "2024-05x13 00"))


def test_a_calendar_stays_if_it_is_asked_for(read):
    series = read(READ_RIGHT["a calendar that runs on"], keep_columns=("fest",))
    assert series.ids == ["A", "B", "fest"] and len(series.values) == 144


def turned(cells):
    return (
        pd.DataFrame(cells).add_prefix("t").assign(name=lambda rows: "s" + rows.index.astype(str))
    )


SPARSE = np.where(np.arange(72)[:, None] % 24 == np.arange(24), COUNTS[:, :1], np.nan)
# The cause that a refusal names: the table, the flags that settle it, and the shape that they give.
IMPLAUSIBLE = {
    "cannot be read": (
        wide(x=HOURS.strftime("%d/%m %H:%M")),
        {"start_time": "2024-05-13", "interval": "1h"},
        (72, 2),
    ),
    "gives 12 sensors": (
        wide(time=HOURS, batch_id=np.arange(72) // 6 % 12)
        .drop(columns="B")
        .assign(batch_id=lambda rows: "b" + rows.batch_id.astype(str), time=DATES)
        .rename(columns={"batch_id": "unique_id"}),
        {"layout": "wide"},
        (72, 1),
    ),
    "of the cells hold no reading": (
        pd.DataFrame(SPARSE).add_prefix("s").assign(time=HOURS),
        {"layout": "wide"},
        (72, 24),
    ),
    "as many sensors as rows": (
        pd.DataFrame((1 - np.eye(12)) * COUNTS[:12, 0]).add_prefix("s"),
        {"layout": "wide"},
        (12, 12),
    ),
    "turn the table": (turned(COUNTS.T).iloc[:, ::-1], {"layout": "wide"}, (2, 72)),
}


@pytest.mark.parametrize("cause", IMPLAUSIBLE)
def test_an_implausible_result_is_refused(read, cause):
    table, flags, shape = IMPLAUSIBLE[cause]
    with pytest.raises(UserError, match=cause) as refusal:
        read(table)
    assert all("--" + flag.replace("_", "-") in str(refusal.value) for flag in flags)
    assert read(table, **flags).values.shape == shape


@pytest.mark.parametrize("layout", [wide, long])
def test_a_file_cut_inside_its_last_number(read, capsys, layout):
    table = layout(time=HOURS)
    last = table.columns[-1]
    table[last] = table[last].astype(int) + 500
    text = table.sort_values("time").to_csv(index=False).rstrip()
    read(text)
    assert "cut off" not in capsys.readouterr().out
    read(text[:-1])
    assert "cut off inside its last number" in capsys.readouterr().out


@pytest.mark.parametrize("huge", ["9.96921e36", "-3e38"])
def test_a_huge_reading_is_refused_by_its_cell(read, huge):
    table = wide(time=HOURS).astype(object)
    table.loc[30, "B"] = huge
    with pytest.raises(UserError, match=f"{huge} in column B, at 2024-05-14T06:00.*--missing"):
        read(table)
    values = COUNTS.copy()
    values[30, 1] = np.nan
    assert_read(read(table, missing=huge), values)


def test_a_stray_cell_far_out_in_a_workbook(read):
    def workbook(stray):
        book = openpyxl.Workbook()
        for row in [["time", "A", "B"], *wide(time=HOURS).to_numpy().tolist()]:
            book.active.append(row)
        book.active["XFD20000"] = stray
        book.save(saved := io.BytesIO())
        return saved.getvalue()

    assert_read(read(workbook(" ")))
    with pytest.raises(UserError, match="limit of 10,000,000 cells.*row 20,000"):
        read(workbook("x"))


def test_too_many_columns_are_refused_before_they_are_read(read, monkeypatch):
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(UserError, match="20,000 columns, and the limit is 16,384"):
        read(("1234.567," * 19_999 + "7\n") * 30)


def test_damage_is_named(read):
    with pytest.raises(UserError, match="NUL byte in line 3"):
        read(CLEAN.replace("01:00:00,", "01:00:00,\0", 1))
    with pytest.raises(UserError, match="NUL byte in line 1"):
        read("\0" * 300 + CLEAN)
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))
    with pytest.raises(UserError, match="packed as tar"):
        read(packed.getvalue())


def test_a_system_without_zones_is_told_to_install_them(monkeypatch):
    monkeypatch.setattr(zones, "available_timezones", set)
    with pytest.raises(UserError, match="pip install tzdata"):
        zones.as_tzinfo("Europe/Atlantis")

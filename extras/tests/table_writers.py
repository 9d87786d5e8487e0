"""Write a known series in each layout that the reader supports, with names in several languages.

A writer takes a Truth and a random generator. It returns a table, or tables by file name.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

STREETS = [
    "Elm Walk",
    "Süd Tor",
    "Quai d'Or",
    "Via Po",
    "Quality Street",
    "Ring 2",
    "Plaza Mayor",
    "Dock",
]
TIME_NAMES = ["time", "Zeitstempel", "fecha_hora", "horodatage", "when", "aika"]
DATE_NAMES = ["date", "Datum", "fecha", "giorno", "päivä"]
SENSOR_NAMES = ["sensor", "Zählstelle", "id_compteur", "SegmentID", "punto", "mittauspiste"]
VALUE_NAMES = ["count", "Anzahl", "intensidad", "Vol", "q", "määrä"]
STAMPS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"]
PART_NAMES = [
    ["Yr", "M", "D", "HH", "MM"],
    ["year", "month", "day", "hour", "minute"],
    ["YYYY", "MM", "DD", "hh", "mi"],
    ["Jahr", "Monat", "Tag", "Std", "Min"],
    ["ANNÉE", "MOIS", "JOUR", "HEURE", "MINUTE"],
    ["año", "mes", "día", "hora", "minuto"],
]


@dataclass
class Truth:
    frame: pd.DataFrame  # a row for each time, a column for each sensor
    interval: int
    dated: bool = True  # whether the file tells the times
    settling: dict = field(default_factory=dict)  # the flags that a refusal may ask for, by name


def random_truth(rng):
    interval = int(rng.choice([900, 1800, 3600]))
    start = pd.Timestamp("2021-01-01") + pd.Timedelta(days=int(rng.integers(1400)))
    times = pd.date_range(
        start, periods=rng.integers(2, 5) * 86400 // interval, freq=f"{interval}s"
    )
    count = rng.integers(2, 6)
    if rng.random() < 0.5:
        ids = list(rng.choice(STREETS, count, replace=False))
    else:
        ids = [str(number) for number in rng.choice(np.arange(5000, 9000), count, replace=False)]
    profile = 1.1 - np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    values = rng.poisson(profile[:, None] * rng.uniform(8, 200, count)).astype(float)
    if rng.random() < 0.3:
        values /= 4
    values[rng.random(values.shape) < rng.choice([0, 0.1])] = np.nan
    return Truth(pd.DataFrame(values, times, map(str, ids)), interval)


def pick(rng, options):
    return options[rng.integers(len(options))]


def dates(truth, rng, times):
    pattern = pick(rng, DATES)
    truth.settling["date_order"] = "mdy" if pattern.startswith("%m") else "dmy"
    return {pick(rng, DATE_NAMES): times.strftime(pattern)}


# Ways to write the time: each gives the columns for these `times`.


def stamp(truth, rng, times):
    pattern = pick(rng, STAMPS)
    truth.settling["date_order"] = "mdy"
    return {pick(rng, TIME_NAMES): times.strftime(pattern)}


def date_and_clock(truth, rng, times):
    return dates(truth, rng, times) | {pick(rng, ["Uhrzeit", "at"]): times.strftime("%H:%M")}


def parts(truth, rng, times):
    numbers = [times.year, times.month, times.day, times.hour, times.minute]
    columns = list(zip(pick(rng, PART_NAMES), numbers, strict=True))
    if truth.interval == 3600 and rng.random() < 0.5:
        columns.pop()
    return dict(columns[n] for n in rng.permutation(len(columns)))


def seconds_of_day(truth, rng, times):
    name = pick(rng, ["interval", "time", "sec_of_day", "Sekunde", "tod"])
    return dates(truth, rng, times) | {name: 3600 * times.hour + 60 * times.minute}


def minutes_of_day(truth, rng, times):
    name = pick(rng, ["minute_of_day", "time", "mod"])
    return dates(truth, rng, times) | {name: 60 * times.hour + times.minute}


def polled(truth, rng, times):
    wander = rng.uniform(-0.35, 0.35, len(times)) * truth.interval
    return stamp(truth, rng, times + pd.to_timedelta(wander.round(), unit="s"))


def with_offset(truth, rng, times):
    return {
        pick(rng, TIME_NAMES): times.strftime(
            "%Y-%m-%dT%H:%M:%S" + pick(rng, ["Z", "+05:30", "-08:00"])
        )
    }


CLOCKS = [stamp, date_and_clock, parts, seconds_of_day, minutes_of_day, polled, with_offset]


def stacked(truth, rng):
    """The time, sensor and value of each reading, by time or by sensor."""
    rows = truth.frame.rename_axis("time").reset_index().melt("time", var_name="sensor")
    if rng.random() < 0.5:
        rows = rows.sort_values("time", kind="stable")
    return pd.DatetimeIndex(rows["time"]), rows["sensor"].to_numpy(), rows["value"].to_numpy()


def readings(truth):
    return {name: column.to_numpy() for name, column in truth.frame.items()}


# The layouts.


def wide(truth, rng):
    columns = pick(rng, CLOCKS)(truth, rng, truth.frame.index) | readings(truth)
    if rng.random() < 0.4:
        word = pick(rng, ["-status", " quality", "_Qualität", " flag"])
        columns |= {name + word: rng.integers(0, 3, len(truth.frame)) for name in truth.frame}
    if rng.random() < 0.4:
        columns[pick(rng, ["Version", "Network Id", "firmware", "Anlage"])] = 20417
    return pd.DataFrame(columns)


def long(truth, rng):
    times, sensors, values = stacked(truth, rng)
    columns = pick(rng, CLOCKS)(truth, rng, times)
    columns |= {pick(rng, SENSOR_NAMES): sensors, pick(rng, VALUE_NAMES): values}
    if rng.random() < 0.4:
        columns |= {
            "city": "Exampleton",
            pick(rng, ["status", "calidad"]): rng.integers(0, 3, len(times)),
        }
    table = pd.DataFrame(columns)
    return table.sample(frac=1, random_state=1) if rng.random() < 0.3 else table


def counted_steps(truth, rng):
    times, sensors, values = stacked(truth, rng)
    truth.dated = False
    steps = truth.frame.index.get_indexer(times) + rng.integers(2)
    names = pick(
        rng, [("unique_id", "ds", "y"), ("serie", "k", "wert"), ("node", "timestep", "flow")]
    )
    return pd.DataFrame(dict(zip(names, (sensors, steps, values), strict=True)))


def with_covariates(truth, rng):
    times, sensors, values = stacked(truth, rng)
    others = {
        "total_rain": rng.random(len(times)).round(2),
        "price": rng.integers(9, 99, len(times)),
    }
    return pd.DataFrame({"unique_id": sensors, "ds": times, **others, "y": values})


def day_rows(truth, rng):
    steps = 86400 // truth.interval
    clocks = truth.frame.index[:steps]
    headers = [[f"V{n:02}" for n in range(steps)], [f"q{n + 1}" for n in range(steps)]]
    headers += [list(clocks.strftime(pattern)) for pattern in ("%H:%M", "%H%M", "t_%H_%M")]
    days = truth.frame.index[::steps]
    values = truth.frame.to_numpy().T.reshape(-1, steps)  # (sensors * days, steps)
    sites = np.repeat(truth.frame.columns, len(days))
    columns = {pick(rng, SENSOR_NAMES): sites}
    if rng.random() < 0.5:  # an id of two columns
        count = truth.frame.shape[1]
        values = np.concatenate([values, values + 1])
        columns = {
            "site": np.tile(sites, 2),
            pick(rng, ["lane", "Spur"]): np.repeat([1, 2], len(sites)),
        }
        truth.frame = pd.concat(
            [truth.frame.add_suffix("/1"), truth.frame.add_suffix("/2") + 1], axis=1
        )
        assert len(values) == 2 * count * len(days)
    columns |= dates(truth, rng, pd.DatetimeIndex(np.resize(days, len(values))))
    columns |= dict(zip(pick(rng, headers), values.T, strict=True))
    return pd.DataFrame(columns | {"Total": np.nansum(values, axis=1)})


def sensor_rows(truth, rng):
    return truth.frame.T.rename(columns=str).rename_axis(pick(rng, SENSOR_NAMES)).reset_index()


def service_days(truth, rng):
    start = pd.Timedelta(hours=int(rng.integers(2, 7)))
    truth.frame.index += start
    if rng.random() < 0.5:
        times, columns = truth.frame.index, readings(truth)
    else:
        times, sensors, values = stacked(truth, rng)
        columns = {"stop": sensors, "entries": values}
    table = pd.DataFrame(
        dates(truth, rng, times - start) | {"time": times.strftime("%H:%M")} | columns
    )
    return table[::-1] if rng.random() < 0.3 else table


def file_a_day(truth, rng):
    name = pick(rng, ["%Y-%m-%d.csv", "counts_%Y%m%d.csv", "%Y/%m/%d.csv", "Zählung %d.%m.%Y.csv"])
    pattern = pick(rng, ["%Y-%m-%d %H:%M", "%H:%M"])
    return {
        day.strftime(name): rows.set_axis(rows.index.strftime(pattern))
        .rename_axis("time")
        .reset_index()
        for day, rows in truth.frame.groupby(truth.frame.index.normalize())
    }


def file_a_sensor(truth, rng):
    shares_a_header = rng.random() < 0.5
    return {
        f"{name}.csv": column.rename("count" if shares_a_header else name)
        .rename_axis("time")
        .reset_index()
        for name, column in truth.frame.items()
    }


LAYOUTS = [wide, long, counted_steps, with_covariates, day_rows, sensor_rows, service_days]
LAYOUTS += [file_a_day, file_a_sensor]


def save(written, path, rng):
    """Save a writer's result at `path`, in a random dialect."""
    separator, decimal = pick(rng, [(",", "."), (";", ","), ("\t", ".")])
    blank = pick(rng, ["", "NA", "-1", "undefined", "-9999"])
    files = written if isinstance(written, dict) else {"": written}
    for name, table in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(
            path / name,
            sep=separator,
            decimal=decimal,
            na_rep=blank,
            index=False,
            float_format="%.10g",
        )

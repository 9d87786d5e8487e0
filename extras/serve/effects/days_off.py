"""What --holidays names: a region, a table, or from Python a collection of days."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from datetime import date
from typing import Any

from data import DataArgs, UserError
from extras.install.optional import require
from extras.serve.effects.beside import cells_of, read_beside
from extras.serve.inputs import listed
from harness import Settings
from harness.messages import say


def holidays_of(given: Any, years: range, flags: Settings) -> dict[date, str]:
    is_name = isinstance(given, str | os.PathLike)
    if is_name and not os.path.isfile(given):
        return _of_region(str(given), years)
    if hasattr(given, "country") and isinstance(given, Mapping):  # of the package holidays
        for year in years:
            given.get(date(year, 1, 1))  # it fills itself when asked
        return dict(given)
    require("tables", "reading holidays", "pandas")
    import pandas as pd

    from extras.tables.listed_days import listed_days

    def read(cfg: DataArgs) -> dict[date, str]:
        return listed_days(cells_of(given, cfg), cfg)

    if not (is_name or hasattr(given, "iloc")):
        named = given if isinstance(given, Mapping) else dict.fromkeys(given, "")
        given = pd.DataFrame({"date": [str(day)[:10] for day in named], "name": named.values()})
    return read_beside("--holidays", given, flags, read)


def _of_region(given: str, years: range) -> dict[date, str]:
    if not re.fullmatch(r"[A-Za-z]{2,3}(-[^./]+)?", given):
        raise UserError(f"--holidays {given} is no file, and no country such as FR or US-MN")
    require("holidays", f"--holidays {given}", "holidays")
    from holidays import country_holidays

    country, _, region = given.upper().partition("-")
    try:
        regions = country_holidays(country).subdivisions
    except NotImplementedError:
        raise UserError(f"--holidays {given}: {country} is no country's code, such as GB") from None
    region = next((name for name in regions if name.upper() == region), given.partition("-")[2])
    try:
        days = dict(country_holidays(country, region or None, years))
    except NotImplementedError:
        choices = ", ".join(regions) or "none"
        raise UserError(f"--holidays {given}: the regions of {country} are {choices}") from None

    calendars = [] if region else [country_holidays(country, name, years[-2]) for name in regions]
    lacking = [[name for day, name in each.items() if day not in days] for each in calendars]
    if 2 * sum(map(bool, lacking)) > len(lacking):
        (example, _), *_ = Counter(name for names in lacking for name in names).most_common()
        choices = listed(f"{country}-{name}" for name in regions)
        cause = f"--holidays {given} has no regional days, such as {example}"
        say(f"note: {cause}. If they apply, name the region: {choices}")
    return days

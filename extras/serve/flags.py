"""The flags that only --predict and --score have, or that they read in their own way."""

from dataclasses import dataclass


@dataclass
class Serving:
    holidays: str = ""  # a country or region, such as US-MN or DE-BY, or a file of dates
    covariates: tuple[str, ...] = ()  # known ahead: columns of --data, or a table of their own
    horizon: str = "12"  # H, the steps to forecast; for --predict and --score also 36h, 7d or 2w
    level: tuple[float, ...] = ()  # with --predict or --score: intervals that hold so many percent
    mean: bool = False  # forecast means, which add up, in place of medians
    totals: bool = False  # with --predict: a row for each whole day, with the sum of its means
    at: str = ""  # with --predict: as if the readings ended just before this time
    ceiling: float = 0.0  # no forecast or bound is above this; else found in the readings
    as_is: bool = False  # mend no spike, stuck sensor or the like, and look for no yearly effects

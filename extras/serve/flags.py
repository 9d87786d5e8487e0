"""The flags that only --predict and --score have, or that they read in their own way."""

from dataclasses import dataclass


@dataclass
class Serving:
    """Using a trained model: these train nothing."""

    predict: str = ""  # forecast what follows --data, by a best.pt or by simulated
    to: str = "forecast.csv"  # where --predict writes
    score: str = ""  # score a best.pt, or simulated, on the test split of --data
    level: tuple[float, ...] = ()  # with either: intervals that hold so many percent: 80, or 80 95
    dark: float = 0.0  # with --score: withhold the latest readings of this share of the sensors
    holidays: str = ""  # with --predict or --score: a region, such as US-MN, or a file of dates
    covariates: tuple[str, ...] = ()  # with either: columns that are known ahead, or their table
    mean: bool = False  # with either: means, which add up, in place of medians
    ceiling: float = 0.0  # with either: nothing is forecast above this; else found in the readings
    as_is: bool = False  # with either: mend no spike or the like, and look for no yearly effects
    totals: bool = False  # with --predict: a row for each whole day, with the sum of its means
    at: str = ""  # with --predict: as if the readings ended just before this time


@dataclass
class Spans:
    """With --predict or --score."""

    horizon: str = "12"  # H, the steps to forecast, or a duration: 36h, 7d, 2w
    input_len: str = "12"  # T, the steps a predictor reads, or a duration

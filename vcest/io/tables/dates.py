"""A column of years or dates, as years with a fraction."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vcest.io.tables.text import MISSING, Text, among, blank, encode, matches
from vcest.runtime.arrays import Floats

_LAST_YEAR = 3000  # a larger number, such as a count of days, puts births in order but is no year
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d %b %Y", "%d-%b-%Y")
_TIME_OF_DAY = r"[ T]\d\d?:\d\d.*$"
_COMPACT_DATE = r"^(19|20)\d\d(0\d|1[0-2])([0-2]\d|3[01])$"  # a month or a day of 00 is not known


def readings_in_years(cells: Text) -> list[Floats]:
    """Once for each form in which all the cells can be read, with NaN for 0 and the usual codes for no value."""
    dates, codes = encode(cells)
    is_missing = among(dates, ("0", *MISSING))
    dates = blank(dates, is_missing)
    days = pd.Series(pc.replace_substring_regex(dates, _TIME_OF_DAY, "").to_pylist(), dtype=object)
    numbers = pd.to_numeric(days, errors="coerce")
    if matches(dates, _COMPACT_DATE)[~is_missing].all():
        numbers /= 10_000
    candidates = [numbers]
    for date_format in _DATE_FORMATS:
        parsed = pd.to_datetime(days, format=date_format, errors="coerce")
        candidates.append(parsed.dt.year + parsed.dt.day_of_year / 367)  # day 366 stays within its year
    return [years.to_numpy(float)[codes] for years in candidates if years[~is_missing].notna().all()]


def are_years(values: Floats) -> bool:
    return not (np.abs(values) > _LAST_YEAR).any()

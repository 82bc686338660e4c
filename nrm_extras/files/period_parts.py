"""Periods that are spread over several columns, such as a year and a week."""

import calendar
import re
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, joined, mentions, words
from nrm_extras.files.dates import full_year
from nrm_extras.files.headers import Layout
from nrm_extras.files.table import Table

PARTS = {  # the parts of a period, coarsest first, with the words for each in a header
    "year": {"year", "yr", "fy", "jahr", "année", "annee", "año", "ano", "anno", "jaar"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "monat", "mois", "mes", "mese", "maand"},
    "week": {"week", "wk", "woche", "kw", "semaine", "semana"},
    "day": {"day", "tag", "jour", "día", "dia"},
}
MOST_IN_A_YEAR = 366
MOST_IN_A_MONTH = {"day": 31, "week": 6}
_FISCAL = r"\b(fiscal|financial|fy)\b"
_ZERO_DECIMALS = r"(?:[.,]00?)?"  # programs may write a whole number as 2025.0
_MONTHS = {name[:3].lower(): k for k, name in enumerate(calendar.month_name) if name}
_LABEL_FORMATS = {  # the combinations of parts that make a label, and how it is written
    ("year", "month", "day"): "{}-{:02}-{:02}",
    ("year", "month"): "{}-{:02}",
    ("year", "week"): "{}-W{:02}",
    ("year", "quarter"): "{}-Q{}",
    ("year", "period"): "{}-P{:02}",
}


def with_coarser_parts(table: Table, layout: Layout, need_dates: bool) -> list[int]:
    """The columns that make up the period, coarsest first, given the column of its finest part.

    A column of weeks that runs 51, 52, 1, 2 needs the column of years beside it. One that runs 51,
    52, 53, 54 orders the periods by itself, and the years are added only if dates are needed.
    """
    spot = layout.period[0]
    part = _part_named(table.header[spot])
    if part == "year" or table.cells[spot].nunique() > MOST_IN_A_YEAR:
        return [spot]
    column = Column(table, spot)
    finest = _part_numbers(column)
    if not (finest <= MOST_IN_A_YEAR).all():
        return [spot]

    wanted = ["year", "month"] if finest.max() <= MOST_IN_A_MONTH.get(part, 0) else ["year"]
    coarser = [other for name in wanted for other in _columns_of_part(table, layout, name)]
    if part == "day" and len(coarser) < len(wanted):
        coarser += _columns_of_part(table, layout, "week")
    keys = [_part_numbers(Column(table, other)) for other in coarser]
    restarts = (np.diff(finest[np.lexsort([finest, *keys[::-1]])]) < 0).any()
    is_constant = np.ptp(finest) == 0 and any(np.ptp(key) > 0 for key in keys)
    has_names = any(text[0].isalpha() for text in column.texts)
    needs_year = restarts or is_constant or need_dates or (has_names and part == "month")
    if not coarser or not needs_year:
        if part in ("quarter", "month", "week") and not has_names:
            _note_missing_year(column, pd.unique(finest).astype(int))
        return [spot]

    headers = [table.header[other] for other in [*coarser, spot]]
    mixes_calendars = len({mentions(header, _FISCAL) for header in headers}) > 1
    if tuple(map(_part_named, headers)) not in _LABEL_FORMATS or mixes_calendars:
        cause = f"the period is spread over the columns {headers}, which make no calendar date"
        raise table.error(f"{cause}. If they sort it, coarsest first, pass period={headers}")
    return [*coarser, spot]


def join_parts(columns: list[Column], as_text: bool) -> Any:
    """One label for each row, such as "2024-W05", out of the columns of the period's parts.

    Columns that hold no numbers, such as a date and a time, are joined as text. Numbers that make
    no calendar date give the labels 1, 2, 3 and so on, in their sorted order.
    """
    numbers = np.column_stack([_part_numbers(column) for column in columns])
    if as_text or np.isnan(numbers).all(axis=0).any():
        return joined(columns, " ")
    for column, values in zip(columns, numbers.T, strict=True):
        bad = np.bincount(column.codes, np.isnan(values))
        column.refuse(bad, "is no whole number or month, so the period cannot be made of it")

    parts = [_part_named(column.header) for column in columns]
    if any(mentions(column.header, _FISCAL) for column in columns):
        # The weeks and months of a fiscal year are not those of the calendar.
        parts = [part if part == "year" else "period" for part in parts]
    distinct, of_row = np.unique(numbers.astype(int), axis=0, return_inverse=True)
    for order, spelling in _LABEL_FORMATS.items():
        if sorted(order) == sorted(parts):
            ordered = distinct[:, [parts.index(part) for part in order]]
            ordered[:, 0] = [full_year(f"{year:02}") for year in ordered[:, 0]]
            return np.array([spelling.format(*row) for row in ordered], dtype=object)[of_row]
    return of_row + 1


def _holds_years(column: Column) -> bool:
    """Whether a column holds several years from 1900 to 2099, whatever it is called."""
    years = (re.fullmatch(rf"(19|20)\d\d{_ZERO_DECIMALS}", text) for text in column.texts)
    return len(column.texts) > 1 and all(years)


def _part_named(header: str) -> str:
    """The first part that a header names, as in "day of month", or else "period"."""
    said = [part for word in words(header) for part in PARTS if word in PARTS[part]]
    is_weekday = "day" in said and "week" in said  # which does not say in what week it lies
    return said[0] if said and not is_weekday else "period"


def _part_numbers(column: Column) -> Any:
    """Each row's value as a number, or NaN. "Mar" is 3, "Q1" is 1, and "FY2024" is 2024."""
    texts = pd.Series(column.texts, dtype=object).str.lower()
    values = texts.str.extract(rf"^[a-z ]*(\d{{1,9}}){_ZERO_DECIMALS}$")[0].astype(float)
    if _part_named(column.header) == "month":
        named = texts.str.extract(r"^([a-z]{3})[a-z]*\.?$")[0].map(_MONTHS).astype(float)
        values = values.fillna(named)
    return values.to_numpy()[column.codes]


def _columns_of_part(table: Table, layout: Layout, part: str) -> list[int]:
    """The other columns that hold this part of the period, such as its year.

    A column that never changes within a product, such as the vintage of a wine, describes the
    product and not the period, so it is passed over.
    """
    spots = [spot for spot in layout.others(table) if _part_named(table.header[spot]) == part]
    spots = [spot for spot in spots if table.header[spot].casefold() in PARTS[part]] or spots
    if part == "year" and not spots and _part_named(table.header[layout.period[0]]) != "period":
        spots = [spot for spot in layout.others(table) if _holds_years(Column(table, spot))]
    found = []
    for spot in spots:
        values = pd.Series(_part_numbers(Column(table, spot)))
        if layout.product is not None and values.nunique() > 1:
            by_product = values.groupby(Column(table, layout.product).codes).nunique()
            if by_product.max() == 1 and table.cells[layout.period[0]].duplicated().any():
                continue
        if values.notna().mean() >= 0.5:
            found.append(spot)
    return found


def _note_missing_year(column: Column, seen: Any) -> None:
    """Warn if the numbers `seen` run 11, 12, 1, 2 with no year, since sorting breaks that order."""
    if len(seen) > 2 and (np.diff(seen) < 0).sum() == 1 and seen[-1] < seen[0] and seen.min() == 1:
        text = f"{column.header!r} runs from {seen[0]} to {seen[-1]}, and is sorted by number"
        column.table.doubt(f"{text}. If a new year starts in it, add a column for the year")

"""Dates, times and durations, on the proleptic Gregorian calendar with a year 0 and no last year."""

from __future__ import annotations

import calendar
import re
from datetime import date
from decimal import ROUND_FLOOR, Decimal
from typing import NamedTuple

from atlas.rdf.xsd.numbers import EXACT, spell_decimal

DAY_SECONDS = 86_400
# A moment with no time zone may lie this far either side of the same clock reading in UTC.
ZONE_REACH_SECONDS = 14 * 3600

# The calendar repeats every 400 years, so `datetime` serves for any year.
_CYCLE_YEARS, _CYCLE_DAYS = 400, 146_097
_EPOCH = date(1970, 1, 1).toordinal()

ZONE_FORM = r"Z|[+-](?:(?:0[0-9]|1[0-3]):[0-5][0-9]|14:00)"
_FIELDS = {
    "year": r"(?P<year>-?(?:[1-9][0-9]{4,999}|[0-9]{4}))",
    "month": r"(?P<month>[0-9]{2})",
    "day": r"(?P<day>[0-9]{2})",
    "time": r"(?P<hour>[0-9]{2}):(?P<minute>[0-5][0-9]):(?P<second>[0-5][0-9])(?P<fraction>\.[0-9]+)?",
}
LAYOUTS = {
    "dateTime": "{year}-{month}-{day}T{time}",
    "date": "{year}-{month}-{day}",
    "time": "{time}",
    "gYear": "{year}",
    "gYearMonth": "{year}-{month}",
    "gMonth": "--{month}",
    "gMonthDay": "--{month}-{day}",
    "gDay": "---{day}",
}
_FORMS = {
    name: re.compile(f"{form.format(**_FIELDS)}(?P<zone>{ZONE_FORM})?") for name, form in LAYOUTS.items()
}
_DURATION = re.compile(
    r"(-)?P(?=.)(?:(#)Y)?(?:(#)M)?(?:(#)D)?(?:T(?=.)(?:(#)H)?(?:(#)M)?(?:(#(?:\.[0-9]+)?)S)?)?".replace(
        "#", "[0-9]{1,1000}"
    )
)


class Fields(NamedTuple):
    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: Decimal


class Duration(NamedTuple):
    months: int
    seconds: Decimal

    def negated(self) -> Duration:
        return Duration(-self.months, EXACT.minus(self.seconds))


class Moment(NamedTuple):
    """A date or a time.

    `clock` is seconds since 1970 as read in its own zone, which is in minutes east of UTC.
    """

    clock: Decimal
    zone: int | None

    @property
    def instant(self) -> Decimal:
        """Seconds since 1970 in UTC, taking a missing zone for UTC."""
        return EXACT.subtract(self.clock, self.zone * 60) if self.zone else self.clock

    @property
    def fields(self) -> Fields:
        whole = self.clock.to_integral_value(ROUND_FLOOR)
        days, seconds = divmod(int(whole), DAY_SECONDS)
        cycles, day = divmod(days + _EPOCH - 1, _CYCLE_DAYS)
        civil = date.fromordinal(day + 1)
        second = EXACT.add(seconds % 60, EXACT.subtract(self.clock, whole))
        year = civil.year + cycles * _CYCLE_YEARS
        return Fields(year, civil.month, civil.day, seconds // 3600, seconds // 60 % 60, second)

    def plus(self, duration: Duration) -> Moment:
        """Add a duration: months first, keeping to the last day of a shorter month, and then seconds."""
        clock = self.clock
        if duration.months:
            year, month, day, *_ = self.fields
            new_year, new_month = divmod(year * 12 + month - 1 + duration.months, 12)
            new_day = min(day, calendar.monthrange(2000 + new_year % _CYCLE_YEARS, new_month + 1)[1])
            moved = _days(new_year, new_month + 1, new_day) - _days(year, month, day)
            clock = EXACT.add(clock, moved * DAY_SECONDS)
        return Moment(EXACT.add(clock, duration.seconds), self.zone)


def _days(year: int, month: int, day: int) -> int:
    cycles, within = divmod(year - 1, _CYCLE_YEARS)
    return date(within + 1, month, day).toordinal() - _EPOCH + cycles * _CYCLE_DAYS


def read_moment(text: str, layout: str) -> Moment | None:
    found = _FORMS[layout].fullmatch(text)
    if not found:
        return None
    part = found.groupdict().get
    try:
        # 1972 is a leap year, so --02-29 exists.
        days = _days(int(part("year", 1972)), int(part("month", 1)), int(part("day", 1)))
    except ValueError:
        return None
    seconds = int(part("hour", 0)) * 3600 + int(part("minute", 0)) * 60 + int(part("second", 0))
    fraction = Decimal(part("fraction") or 0)
    if (seconds, fraction) > (DAY_SECONDS, 0) or len(text) > 2_000:
        return None
    if layout == "time":
        seconds %= DAY_SECONDS
    return Moment(EXACT.add(days * DAY_SECONDS + seconds, fraction), _read_zone(found["zone"]))


def _read_zone(text: str | None) -> int | None:
    if text is None:
        return None
    return 0 if text == "Z" else int(text[:3]) * 60 + int(text[0] + text[4:])


def spell_zone(zone: int | None) -> str:
    if not zone:
        return "" if zone is None else "Z"
    return f"{'-' if zone < 0 else '+'}{abs(zone) // 60:02}:{abs(zone) % 60:02}"


def spell_moment(moment: Moment, layout: str) -> str:
    year, month, day, hour, minute, second = moment.fields
    return LAYOUTS[layout].format(
        year=f"{'-' * (year < 0)}{abs(year):04}",
        month=f"{month:02}",
        day=f"{day:02}",
        time=f"{hour:02}:{minute:02}:{'0' * (second < 10)}{spell_decimal(second)}",
    ) + spell_zone(moment.zone)


def read_duration(text: str, layout: str) -> Duration | None:
    found = _DURATION.fullmatch(text)
    if not found or len(text) > 2_000:
        return None
    sign, years, months, days, hours, minutes, seconds = found.groups()
    if layout == "dayTimeDuration" and (years or months):
        return None
    if layout == "yearMonthDuration" and (days or hours or minutes or seconds):
        return None
    whole = int(days or 0) * DAY_SECONDS + int(hours or 0) * 3600 + int(minutes or 0) * 60
    duration = Duration(int(years or 0) * 12 + int(months or 0), EXACT.add(whole, Decimal(seconds or 0)))
    return duration.negated() if sign else duration


def spell_duration(duration: Duration, layout: str) -> str:
    if duration.months < 0 or duration.seconds < 0:
        return "-" + spell_duration(duration.negated(), layout)
    if not any(duration):
        return "P0M" if layout == "yearMonthDuration" else "PT0S"
    years, months = divmod(duration.months, 12)
    all_minutes, seconds = EXACT.divmod(duration.seconds, 60)
    all_hours, minutes = divmod(int(all_minutes), 60)
    days, hours = divmod(all_hours, 24)
    day_part, time_part = _counted("YMD", years, months, days), _counted("HMS", hours, minutes, seconds)
    return f"P{day_part}T{time_part}".removesuffix("T")


def _counted(units: str, *counts: int | Decimal) -> str:
    return "".join(spell_decimal(Decimal(n)) + unit for n, unit in zip(counts, units, strict=True) if n)

"""Times of day, alone or after a date, with their time zones."""

import datetime
import re

from dateutil import tz

CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]\.?m\b\.?)?"

_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt"), "UTC"),
    **dict.fromkeys(("et", "est", "edt"), "America/New_York"),
    **dict.fromkeys(("ct", "cdt"), "America/Chicago"),
    **dict.fromkeys(("cet", "cest"), "Europe/Berlin"),
    **{"bst": "Europe/London", "jst": "Asia/Tokyo", "hkt": "Asia/Hong_Kong", "sgt": "Asia/Singapore"},
}
_TIME = re.compile(rf"(?<![\d:+]){CLOCK} ?(?:(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?|([a-z]+(?:/\w+)?))?", re.I)
_SERIAL = re.compile(r"[2-7]\d{4}[.,]\d+")
_UNIX = re.compile(r"\d{9,19}(?:\.\d*)?|\d\.\d+[eE]\+?[01]?\d")
_SECONDS_PER_DAY = 86_400


def parse_time(text: str) -> datetime.time | None:
    """Return the time of day in a cleaned string, or None.

    Midnight is how a day with no time is stored, so it counts as none.
    """
    found = _stored_time(text) if _SERIAL.fullmatch(text) or _UNIX.fullmatch(text) else _written_time(text)
    return found if found and (found.hour or found.minute or found.second) else None


def _stored_time(text: str) -> datetime.time | None:
    number, zone = float(text.replace(",", ".")), None
    if number < 80_000:
        seconds = round(number % 1 * _SECONDS_PER_DAY)
    else:
        scaled = (number / per_second for per_second in (1, 10**3, 10**6, 10**9))
        seconds, zone = int(next((value for value in scaled if 3e8 < value < 5e9), 0)), datetime.UTC
    return datetime.time(seconds // 3600 % 24, seconds // 60 % 60, seconds % 60, tzinfo=zone)


def _written_time(text: str) -> datetime.time | None:
    if not (found := _TIME.search(text)):
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        hour = hour % 12 + 12 * (found[4][0].lower() == "p")
    zone: datetime.tzinfo | None = None
    try:
        if found[5]:
            offset = datetime.timedelta(hours=int(found[6]), minutes=int(found[7] or 0))
            zone = datetime.timezone(-offset if found[5] == "-" else offset)
        elif found[8] and ("/" in found[8] or found[8].lower() in _ZONES):
            zone = tz.gettz(_ZONES.get(found[8].lower(), found[8]))
        return datetime.time(hour, minute, second, tzinfo=zone)
    except ValueError:
        return None

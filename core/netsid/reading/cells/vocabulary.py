"""The words that exports use for the roles of columns and the states of cells."""

import re
import unicodedata
from functools import lru_cache

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME_UNITS = {
    word: unit
    for unit, words in {
        "ns": "ns nsec nanos nanoseconds",
        "us": "us usec μs micros microseconds",
        "ms": "ms msec millis millisec millisecond milliseconds millitm",
        "s": "s sec secs second seconds sek sekunden",
        "min": "min mins minute minutes minuten",
        "h": "h hr hrs hour hours std stunden",
        "d": "d day days",
    }.items()
    for word in words.split()
}
_DATE_WORDS = _set("date yyyymmdd datetime datum fecha dato дата 日期 日時 日付")
_TIME_WORDS = _DATE_WORDS | _set(
    "time times timestamp timestamps tstamp epoch elapsed unixtime tout zeit uhrzeit zeitstempel temps heure "
    "horodatage tiempo hora tempo tijd tid czas aika время 时间 時間 時刻 시간 hhmm hhmmss"
)
_ANY_TIME_WORD = re.compile("|".join([r"^ts?(?![a-z])", *_TIME_WORDS]))  # a quick test, for very many names
_TIME_FILLERS = _set(
    "stamp string utc gmt local unix posix excel serial matlab iso rel relative abs absolute sample log "
    "measurement sim simulation test system source event in and of since start end stop lst standard"
)
_TAG_NAMES = _set(
    "tag tagname tagid tagindex tagpath name varname variable variablename var channel channelname signal "
    "signalname sensor sensorname sensorid point pointname pointid item itemid field measurement metric "
    "parameter series key id nodeid entityid topic"
)
_VALUE_NAMES = _set("value values val varvalue tagvalue realvalue reading wert messwert valeur valor valore")
_QUALITY = re.compile(r"(?P<of>.*?)(quality|qualität|qualite|validity|valid|status|good|qc)(code|flag)?")
_UNIT_NAMES = _set("unit units uom engunits einheit")

ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONES |= {"eet": 2, "eest": 3, "msk": 3, "awst": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
ZONES |= {"nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
ZONES |= {"pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10}
"""Hours ahead of UTC."""
# In a name, only capitals are a zone, and only those that are no word.
ZONE_IN_NAME = re.compile(
    rf"(?<![A-Za-z])({'|'.join(ZONES.keys() - {'z', 'wet', 'west', 'utc', 'gmt'}).upper()})(?![A-Za-z])"
)
_ZONE_NAMES = _set("tz tzcd tzcode tzname tzoffset timezone timezoneoffset zeitzone utcoffset gmtoffset")
_CALENDAR_PARTS = {
    word: part
    for part, words in {
        "year": "year yr yyyy yy jahr",
        "month": "month mo mon monat",
        "day": "day dy dd daymonth",
        "day of year": "doy yday jday julian julianday dayyear yearday",
        "h": "hour hours hh hr stunde",
        "min": "minute minutes min mn mm",
        "s": "second seconds sec ss sekunde",
        "clock": "hourminute hourmin hrmin hrmn hhmm hhmmss",
    }.items()
    for word in words.split()
}

BOOLEANS = dict.fromkeys(
    _set("true on yes open running active wahr vrai verdadero vero waar ja ein oui"), 1.0
) | dict.fromkeys(_set("false off no closed stopped inactive falsch faux falso onwaar nein aus non"), 0.0)

_MISSING = re.compile(
    r"[-?*#_./\u2013\u2014]+|[+-]?(1\.#\w+|inf|infinity|∞|nan(\(\w*\))?)|#[\w/]+[!?]|#n/?[avbd]|<na>|\\n|n[./]?a\.?|"
    r"n\.?[dv]\.?|nat|null|nil|none|missing|undefined|unknown|invalid|err(or)?|fault|fail(ed|ure)?|"
    r"bad([ _].*)?|(i/o )?time ?out|no (good )?(data|value|sample|result)|(comm|calc|scan) (fail(ed)?|off)|"
    r"(intf )?shut(down)?|pt created|not connect(ed)?|configure|(over|under) ?(range|flow)|offline|"
    r"unavailable|out of serv(ice)?|arc off-line"
)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|count)\b.*")
_GOOD = re.compile(r"good.*|ok(ay)?|valid|true|yes|normal|gut|g|192|0x0*c0")
_BAD = re.compile(r"(bad|uncertain|questionable|suspect|stale|substituted|schlecht|not ?ok).*|false|no|b|u")
_FAULT = re.compile(r"down|disabled|fatal.*|faulty|broken|disconnected|(sensor|comm) ?(fault|error|fail).*")
_STATUS_FLAGS = re.compile(r"\{([^{}]*)\}( ?@ ?\w+)?")
_UNIT = re.compile(
    r"[\[(].*[\])]|.{0,2}[°%].{0,4}|[\w^*·]{1,4}/[\w^*·/]{1,6}|-|deg(rees?)? ?[cfk]?|"
    r"[kmμunhcdg]?(w|wh|v|va|var|a|pa|bar[ag]?|g|m[23]?|l|n|nm|j|hz|s|k|ohm)|"
    r"[cfth]|sec(onds)?|min|ts|rn|volts?|amps?|watts?|rpm|psi[ag]?|pp[mb]|gpm|lpm|cfm|ft|in|mmhg|rad|lu?x|"
    r"percent|celsius|kelvin|bool|utc|units?|[ymdhs:/. -]{8,}"
)


def plain(text: str) -> str:
    """Text as it is compared with the words here."""
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _key(name: str) -> str:
    return "'" if name.startswith("'") else re.sub(r"[\W_]", "", plain(name))


@lru_cache(maxsize=2**14)
def _words(name: str) -> tuple[str, ...]:
    """Without a zone or a pattern such as (hh:mm)."""
    name = re.sub(r"(?i)(gmt|utc)\s*[+-][\d:]+|[(\[][ymdhs:/. -]{5,}[)\]]", " ", ZONE_IN_NAME.sub(" ", name))
    return tuple(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def is_time_name(name: str) -> bool:
    """Whether a name says time and nothing else, as "Time (sec)" does and "Residence time" does not."""
    if name.startswith("'") or (name[-1:].isdigit() and ":" not in name and "+" not in name):
        return False
    words = _words(name)
    rest = [word for word in words if word not in _TIME_FILLERS and word not in _TIME_UNITS]
    return bool(rest) and all(word in _TIME_WORDS for word in rest)


def may_be_time_name(name: str) -> bool:
    """Whether a name is that of a time only if its column keeps rising, as "t" or "seconds"."""
    if name.startswith("'") or name[-1:].isdigit():
        return False
    words = _words(name)
    if len(words) == 1:
        return name in ("t", "T", "ts", "X_Value") or (len(name) > 3 and words[0] in _TIME_UNITS)
    return name == "X_Value" or (len(words) == 2 and words[0] in ("t", "ts") and words[1] in _TIME_UNITS)


def time_stem(name: str, channel: str = "") -> frozenset[str] | None:
    """The words of a name that speaks of time, without numbering and the channel's; None for another name."""
    if name.startswith("'") or not (_ANY_TIME_WORD.search(name.lower()) or may_be_time_name(name)):
        return None
    found = [word.rstrip("0123456789") for word in _words(name)]
    is_short = found[:1] in (["t"], ["ts"]) and not name.startswith("T")
    if not (is_short or may_be_time_name(name) or _TIME_WORDS.intersection(found)):
        return None
    return frozenset(word for word in found if len(word) > 1) - {*_words(channel), *_TIME_UNITS}


def names_a_source(stem: frozenset[str]) -> bool:
    """Whether a time's name says whose it is, as "kiln time" does and "local time" does not."""
    return bool(stem - _TIME_WORDS - _TIME_FILLERS)


def hints_at_time(name: str) -> bool:
    """Whether any word of a name fits a time, as in "t_stamp" and "created_at"."""
    hints = _TIME_WORDS | {"stamp", "ts", "dt", "at", "utc", "unix", "posix", "created", "updated", "logged"}
    return not hints.isdisjoint(_words(name)) or any(word in plain(name) for word in ("stamp", "epoch"))


def calendar_part(name: str) -> str | None:
    """The part of a date or clock that a column holds, as "year", "day of year" or "min"."""
    if name.startswith("'"):
        return None
    key = "".join(word for word in _words(name) if word not in _TIME_FILLERS and word != "rtm")
    return "clock" if ZONE_IN_NAME.fullmatch(name) else _CALENDAR_PARTS.get(key)


def is_zone_name(name: str) -> bool:
    return _key(re.sub(r"\s*[(\[].*", "", name)) in _ZONE_NAMES


def is_date_name(name: str) -> bool:
    return any(word in _DATE_WORDS or word in ("excel", "serial") for word in _words(name))


def time_unit(text: str) -> str | None:
    """The unit of time that a name or a units row states."""
    found = reversed(_words(re.sub(r"(?i)of[ _]?day", "", text)))
    return next((_TIME_UNITS[word] for word in found if word in _TIME_UNITS), None)


def is_tag_name(name: str) -> bool:
    return not name[-1:].isdigit() and _key(name) in _TAG_NAMES


def is_value_name(name: str) -> bool:
    return _key(re.sub(r"\s*[(\[].*", "", name)) in _VALUE_NAMES


def is_unit_name(name: str) -> bool:
    return _key(name) in _UNIT_NAMES


def quality_of(name: str) -> str | None:
    """For a quality column, the start of its name ("t1" for "T1 Quality", "" for "Quality")."""
    match = None if name[-1:].isdigit() else _QUALITY.fullmatch(_key(name))
    return None if match is None else re.sub(r"^(data|opc|is|tag|var)$", "", match["of"])


def names_channel(start: str, name: str) -> bool:
    """Whether the start of a quality column's name is this channel's."""
    return _key(re.sub(r"\s*[(\[].*", "", name)) in (start, start + "value")


@lru_cache(maxsize=1024)
def is_missing_word(text: str) -> bool:
    value, status = split_status(text)
    return bool(_MISSING.fullmatch(plain(text))) or bool(value and status and not is_good(status))


def split_status(cell: str) -> tuple[str, str]:
    """A value, and the flags in braces after it, as in "21.5 {ok}"."""
    value, brace, rest = cell.partition("{")
    return (value.strip(), brace + rest) if _STATUS_FLAGS.fullmatch(brace + rest) else (cell, "")


def is_summary_word(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(plain(text)))


def is_good(quality: str) -> bool | None:
    """What a word in a quality column says; None for a word that is not known."""
    word = plain(quality).rstrip(".")
    if flags := _STATUS_FLAGS.fullmatch(word):  # flags such as "alarm" do not make a value wrong
        return False not in map(is_good, re.findall(r"\w+", flags[1]))
    if _GOOD.fullmatch(word):
        return True
    return False if _BAD.fullmatch(word) or _FAULT.fullmatch(word) or _MISSING.fullmatch(word) else None


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(plain(text)))


def needs_apostrophe(name: str) -> bool:
    """Whether a channel's name, written bare, could be taken for a formula, a value or a role."""
    return (
        not name[:1].isalpha()
        or name != name.strip()
        or name.lower().startswith(("sep=", "par1", "pk", "matlab", "bzh"))
        or (not name[-1].isdigit() and (plain(name) in BOOLEANS or is_missing_word(name)))
        or bool(re.search(r"\d\D+\d", name))
        or is_time_name(name)
        or may_be_time_name(name)
        or is_tag_name(name)
        or quality_of(name) is not None
        or plain(name) in _TIME_UNITS
        or (not name[-1].isdigit() and calendar_part(name) in ("year", "month", "day of year"))
        or time_stem(name) == frozenset({"time"})
    )


def unescape(name: str) -> str:
    """The name that was marked as plain text with apostrophes, as `write_csv` and spreadsheets do."""
    if "'" not in name:
        return name
    name = re.sub(r"(?<=[;\t\r\n])'(?=['\s\"]*[=+\-@])", "", name)
    return name[1:] if name.startswith("'") and needs_apostrophe(name[1:]) else name

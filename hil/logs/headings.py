"""Column headings: their units, and which spellings count as the same name."""

import re
import unicodedata

# In order of preference, as `plain` spells them.
TIME_NAMES = (
    "time", "tout", "elapsedtime", "elapsed", "timestamp", "datetime", "zeit", "temps", "tiempo", "tempo",
    "tijd", "czas", "время", "时间", "時間", "時刻", "시간",
    "seconds", "secs", "sec", "millis", "ms", "micros", "t",
)  # fmt: skip
TICKS_PER_SECOND = {
    "s": 1.0,
    "ms": 1e3,
    "us": 1e6,
    "ns": 1e9,
    "min": 1 / 60,
    "h": 1 / 3600,
    "days": 1 / 86400,
}
_TIME_UNITS = {
    "s": ("s", "sec", "secs", "second", "seconds", "с", "сек", "秒", "초"),
    "ms": ("ms", "msec", "millis", "millisec", "millisecond", "milliseconds", "мс", "毫秒"),
    "us": ("us", "μs", "usec", "μsec", "micros", "microsec", "microsecond", "microseconds", "微秒"),
    "ns": ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "days": ("day", "days"),
}
_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^\d()\[\]][^()\[\]]*)[)\]]")
_WIDE_MARKS = str.maketrans("（）［］【】〔〕／＿\u3000", "()[][][]/_ ")  # as East Asian keyboards type them
_SUFFIXED = re.compile(r"(.+?)(?:\s*/\s*| in |[_ ])([^\W_]+)")
_MATLAB_NAME_CHARACTERS = 63
_MATLAB_KEYWORDS = (
    "break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for", "function", "global",
    "if", "otherwise", "parfor", "persistent", "return", "spmd", "switch", "try", "while",
)  # fmt: skip
# A CSV file has no metadata, so there an estimated velocity must not pass for a measured one by its name.
ESTIMATE_SUFFIX = "_est"


def folded(name: str) -> str:
    """`name` whatever its letter case."""
    return unicodedata.normalize("NFKC", name.translate(_WIDE_MARKS)).strip().casefold()


def plain(name: str) -> str:
    """`name` whatever its letter case, spaces and underscores, so that `X [1]` is `x_1`."""
    return re.sub(r"[\s_()\[\]]", "", folded(name))


def split_unit(heading: str) -> tuple[str, str]:
    """The name and unit in `angle (rad)` or `angle [rad]`. The unit is empty where there is none."""
    heading = heading.translate(_WIDE_MARKS)
    match = _BRACKETED.fullmatch(heading.strip())
    return (match[1], match[2].strip()) if match else (heading.strip(), "")


def time_unit(spelling: str) -> str | None:
    """The key of TICKS_PER_SECOND that `spelling` stands for, if any."""
    spelling = folded(spelling).strip("()[] ")
    return next((unit for unit, spellings in _TIME_UNITS.items() if spelling in spellings), None)


def split_time_unit(heading: str) -> tuple[str, str]:
    """As `split_unit`, and also `t_ms`, `time / s`, `Zeit in ms` and `millis`."""
    name, unit = split_unit(heading)
    if unit:
        return name, unit
    if (match := _SUFFIXED.fullmatch(name)) and time_unit(match[2]):
        return match[1], match[2]
    return name, name if time_unit(name) and len(name) > 1 else ""


def is_time_heading(heading: str) -> bool:
    return plain(split_time_unit(heading)[0]) in TIME_NAMES


def is_plainly_time(heading: str, unit: str = "") -> bool:
    """Enough so to overrule a time that the file has of its own. A T may as well be a temperature."""
    name, written = split_time_unit(heading)
    doubtful = name == "T" or (name == "t" and bool(written or unit))
    return is_time_heading(heading) and (not doubtful or time_unit(written or unit) is not None)


def matlab_name(name: str) -> str:
    """`name` as MATLAB allows it: ASCII letters, digits and _, starting with a letter."""
    spelt = re.sub(r"[^\x00-\x7f]", lambda match: f"u{ord(match[0]):04x}", name)
    spelt = re.sub(r"\W+", "_", re.sub(r"\W+$", "", spelt))
    allowed = spelt[:1].isalpha() and spelt not in _MATLAB_KEYWORDS
    return (spelt if allowed else f"x{spelt}")[:_MATLAB_NAME_CHARACTERS]

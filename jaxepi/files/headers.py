"""What a column's header says of its values. Only English words are known."""

import re

_PERCENT = r"(?:%|％|(?<![a-z])(?:per ?cent(?:age)?s?|pct|perc)(?![a-z]))"
# A percentile, or the 95% of an interval, is in the units of the thing measured.
_SAYS_PERCENT = re.compile(rf"(?<![\d.])(?<!\d ){_PERCENT}", re.IGNORECASE)
_PERCENT_MARK = re.compile(rf"[(\[][^()\[\]]*{_PERCENT}[^()\[\]]*[)\]]|(?:\bin )?{_PERCENT}", re.IGNORECASE)
_PER_MANY = re.compile(r"‰|(per|/|in) ?(10[0, .]*0k?\b|hundred|thousand|mill[ei])|thousands|millions")
_COUNTED = r"(case|death|dose|count|admission|infection|test|birth|hospitali[sz]ation|notification)s?"
_COUNTS = re.compile(rf"(\w+ )*({_COUNTED}|population|people)")
_LABEL = r"(scenario|label|name|id|group|note|comment|description|remark)s?"
_NUMBERED = r"(scenario|run|case|sim|simulation|experiment|variant|trial|replicate|set|row|index|option)"
_LABELS = re.compile(rf"{_LABEL}|{_NUMBERED}( ?(no|nr|num|number))?|no|nr|number|(\w+ )+id")
_KINDS = (
    r"(\w+ )?(region|country|nation|state|province|county|district|city|town|area|place|location|site|entity|geo"
    r"|jurisdiction|iso ?3?c?|fips|sex|gender|age|vaccine|antigen|product|manufacturer|pathogen|disease|strain"
    r"|variant|setting|indicator|measure|metric|variable|category|type|scenario)"
    r"( (name|code|id|group|band|type))?|dose( (number|no|type))?"
)
_UNLIKE = r"(\w+ )?(indicator|measure|metric|variable|statistic|quantile|scenario)( (name|code|id|type))?"
# Words that tell the two indices of a matrix apart. The first is the one who is infected, or who travels.
_FIRST = r"from|origin|source|part(icipant)?|respondent|contactor|row|i|infectee|infected|susceptible"
_SECOND = r"to|dest(ination)?|target|contact(ee|ed)?|cnt|col(umn)?|j|infector|infectious"
_RUNNING = r"\b(cum|cumul\w*|kumul\w*|running|so far|to date)\b|^total (?!pop)|^(people|persons) .*vaccinated"

_UNIT = r"(year|month|week|day)"
_UNITS = rf"({_UNIT}s?|yrs?)"
_CALENDAR = re.compile(rf"(calendar |epi ?|iso ?)?(dates?|datetime|timestamp|t|times?|{_UNIT})( .*)?")
_SINCE_ENTRY = re.compile(
    r"(since|after|post|from|of) (the |last |first )*(vacc|dos|inf|onset|birth|entry|age|rec)"
)
_OF_CALENDAR = r"(calendar|epi|epidemiological|iso|mmwr|cdc|report|reporting|onset|event|current)"
_PARTS = {
    "day": "day|dd",
    "week": "week|wk|kw|woche|semana|semaine|settimana",
    "month": "month|mon|mm",
    "year": "year|yr|yyyy|jahr|ano|año|année|anno",
}
# From the surest to the least sure.
_IN_UNITS = rf"( (in )?({_UNITS}|[ydwm]|mo|wks?))?"
_AGES = (
    rf"ages?{_IN_UNITS}|age ?(at|of|since|from|start|low|lower|min|mid|midpoint|group|grp|band|class|\d)\b.*"
    rf"|(?!.*\b(mean|median|average|by|per|with|at|for) ages?\b)(\w+ )+ages?{_IN_UNITS}",
    rf"(time|{_UNITS}){_IN_UNITS} (since|after|post|from|elapsed|vaccinated|infected)\b.*",
    rf"(a|t|times?|time ?points?){_IN_UNITS}|{_UNITS}",
)
_STARTS_AS_AGE = re.compile(rf"(age|time|{_UNIT})s?(?![a-z])")
_OF_A_VALUE = re.compile(r"\b(specific|dependent|varying|adjusted|weighted|related|standardi[sz]ed|rate)\b")


def _words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def says_percent(header: str) -> bool:
    return bool(_SAYS_PERCENT.search(header[:200]))


def without_percent(header: str) -> str:
    """'coverage' of 'coverage (%)'."""
    return _PERCENT_MARK.sub("", header).strip(" _,.-/") if says_percent(header) else header


def says_per_many(header: str) -> bool:
    """Such as 'deaths per 1,000'."""
    return bool(_PER_MANY.search(header[:200].lower().replace("_", " ")))


def says_counts(header: str) -> bool:
    return bool(_COUNTS.fullmatch(_words(header)))


def says_label(header: str) -> bool:
    """Whether numbers under it only name the rows."""
    return header == "#" or bool(_LABELS.fullmatch(_words(header)))


def says_kind(header: str) -> bool:
    """Whether it stands above places, ages or kinds of thing, by which a long table is divided."""
    return bool(re.fullmatch(_KINDS, _words(header)))


def says_unlike_things(header: str) -> bool:
    """Whether its values name quantities or alternatives, which unlike places are no parts of a whole."""
    return bool(re.fullmatch(_UNLIKE, _words(header)))


def side_of_pair(header: str) -> int:
    """-1 if it names the first index of a matrix, 1 if it names only the second, and else 0."""
    words = re.findall(r"[a-z]+", _words(header))
    is_first, is_second = (any(re.fullmatch(side, word) for word in words) for side in (_FIRST, _SECOND))
    return -1 if is_first else int(is_second)


def says_running_total(header: str) -> bool:
    return bool(re.search(_RUNNING, _words(header)))


def says_order(header: str) -> bool:
    """Whether numbers under it may say which group a row is for, as a lower limit of age does."""
    is_limit = re.search(r"\b(ages?|lower|upper|from|start|band|group|order|rank)\b", _words(header))
    return says_label(header) or (bool(is_limit) and age_rank(header) >= 0)


def says_calendar(header: str) -> bool:
    """True of 'time' and 'week', but not of 'weeks' or 'time since vaccination'."""
    words = _words(header)
    if _SINCE_ENTRY.search(words) or _OF_A_VALUE.search(words) or words.startswith("time to "):
        return False
    return bool(
        _CALENDAR.fullmatch(words) or re.search(r"\b(calendar|date)\b|since (\d|start|the start)", words)
    )


def age_rank(header: str) -> int:
    """How surely it names ages: 2 to 4 if it does, 1 if it only starts so, 0 if not, and -1 if it names values."""
    words = _words(header)
    for rank, pattern in zip((4, 3, 2), _AGES, strict=True):
        if re.fullmatch(pattern, words) and not re.search(r"^\W*/|1 ?/|%|-1|⁻", header):
            return rank
    return -1 if _OF_A_VALUE.search(words) else int(bool(_STARTS_AS_AGE.match(words)))


def stated_unit(header: str) -> str | None:
    """'month' of 'age (months)', 'months since dose' and 'month'."""
    found = re.search(rf"^{_UNIT}s?\b|\b{_UNIT}s?$", _words(header))
    return found and (found[1] or found[2])


def says_sunday_weeks(header: str) -> bool:
    return bool(re.search(r"\b(mmwr|cdc)", _words(header)))


def says_iso_weeks(header: str) -> bool:
    return bool(re.search(r"\biso", _words(header)))


def says_epidemiological_weeks(header: str) -> bool:
    """Such weeks start on Sunday in the Americas, and on Monday in most other places."""
    return bool(re.search(r"\bepi", _words(header)))


def says_date(header: str) -> bool:
    return "date" in _words(header).split()


def without_remark(header: str) -> str:
    """'protection' of 'protection (years)'."""
    return re.sub(r" ?\([^()]*\)$", "", header[:200])


def period(header: str) -> str | None:
    """Whether it speaks of weeks or months, whose numbers follow the year's in codes such as 202411."""
    words = _words(header)
    if re.search(r"week|semana|semaine|settimana|woche|\b(wk|kw|yyyyww)\b", words):
        return "week"
    return "month" if re.search(r"month|\byyyymm\b", words) else "year" if words == "year" else None


def calendar_part(header: str) -> str | None:
    """The part of a date that a column holds, where several columns make one: 'year', 'month', 'week' or 'day'."""
    words = re.sub(r"^(iso|epi|mmwr)(?=[a-z])", r"\1 ", _words(header))
    for part, pattern in _PARTS.items():
        if re.fullmatch(
            rf"({_OF_CALENDAR} )*({pattern})( (no|nr|num|number|of (the )?(year|month)))?", words
        ):
            return part
    return None

"""The labels of groups, which people and programs spell in many ways."""

import re
import unicodedata

_NUMBER = r"[0-9]{1,9}(?:\.[0-9]{1,9})?"
_INTERVAL = re.compile(rf"([\[(])\s*({_NUMBER})\s*[,;]\s*({_NUMBER}|\+?inf|∞)\s*([\])])", re.IGNORECASE)
_UNIT = r"_?(?:y|yrs?|years?(?:old)?)?"
_AGE = r"(?:pop(?:ulation)?_?)?(?:age[ds]?_?|y_?|a(?=\d\d))?"
# The spellings of a band, once case and spaces are gone, and the form that each is given.
_BANDS = [
    (f"{_AGE}(?:{pattern}){_UNIT}", form)
    for pattern, form in (
        (rf"({_NUMBER})(?:-a?|_|_?to_?)({_NUMBER})", "{:.15g}-{:.15g}"),
        (
            rf"({_NUMBER}){_UNIT}(?:\+|plus|[-_]inf|(?:and|or)_?(?:over|older|above))|(?:>=|≥|ge)({_NUMBER})",
            "{:.15g}+",
        ),
        (rf"(?:<|under_?|lt)({_NUMBER})", "<{:.15g}"),
    )
]


def as_band(label: str) -> str:
    """An interval without its brackets and comma, which a subscript cannot hold. Other labels stay as they are.

    >>> [as_band(label) for label in ("[0,5)", "[65, Inf)", "[0,0.5)", "old")]
    ['0-4', '65+', '0-0.5', 'old']
    """
    if not (found := _INTERVAL.fullmatch(label.strip())):
        return label
    opening, low, high, closing = found.groups()
    if not high[0].isdigit():
        return f"{int(low) + (opening == '(') if low.isdigit() else low}+"
    if not (low + high).isdigit():
        return f"{low}-{high}"
    first, last = int(low) + (opening == "("), int(high) - (closing == ")")
    return f"{first}-{last}" if first != last else str(first)


def folded(label: str) -> str:
    """Labels are told apart neither by case nor by spaces, nor by the kind of a dash."""
    text = unicodedata.normalize("NFKC", as_band(label))
    return re.sub("[–—−]", "-", re.sub(r"\s+", "", text)).casefold()


def loosely(label: str) -> str:
    """What the spellings of a number or of a band of ages have in common.

    >>> {loosely(label) for label in ("0-4", "00_04", "0 to 4 years", "[0,5)")}
    {'0-4'}
    """
    # 00 05, once its _ is a space.
    text = folded(re.sub(r"(?<![\d.,])(\d\d?) (\d\d?)(?!\d)", r"\1-\2", label))
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?(e[-+]?[0-9]+)?", text):
        return f"{float(text):.15g}"
    for pattern, form in _BANDS:
        if found := re.fullmatch(pattern, text):
            return form.format(*(float(limit) for limit in found.groups() if limit))
    return text.replace("_", "")

"""One page that holds all that a colleague needs of a run. It loads nothing, and runs no script."""

import base64
import html
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxepi.causes import remedy_for
from jaxepi.equations.describe import describe
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.plots.source import Source
from jaxepi.results.record import RECORD
from jaxepi.results.summary import counted, plain

_MOST_POINTS = 50
_MOST_INPUTS = 8
_MOST_RECORD_BYTES = 2_000_000
_MOST_CHARACTERS = 300  # of one setting
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 56em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
pre { background: #f5f5f5; padding: .8em; font-size: 13px; white-space: pre-wrap }
figure { display: inline-block; vertical-align: top; margin: 1em 1em 1em 0; break-inside: avoid }
img { max-width: 100% }
figcaption { color: #666; font-size: 13px; text-align: center }
table { border-collapse: collapse; font-size: 14px; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: .25em 1em .25em 0; border-bottom: 1px solid #e5e5e5 }
"""

Image = tuple[str, str, bytes, float]  # its name, media type, content, and width in inches


class Markup(str):
    """HTML that `_tag` made. Any other text is escaped on its way into a page."""


def _tag(name: str, /, *content: object, **attributes: object) -> Markup:
    given = "".join(f' {key.replace("_", "-")}="{html.escape(str(x))}"' for key, x in attributes.items())
    inside = "".join(part if isinstance(part, Markup) else _escaped(part) for part in content)
    return Markup(f"<{name}{given}>" + ("" if name in ("img", "meta") else f"{inside}</{name}>"))


def _escaped(value: object) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    return html.escape("\n".join(map(plain, text.split("\n"))))


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Markup:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", name) for name in header)), *body)


def _inline(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def report(source: Source, images: Sequence[Image]) -> bytes:
    model, name = source.sweep["model"], source.folder.name
    sections = {
        "Summary": [_tag("pre", source.summary().replace(str(source.folder), name))],
        "Pictures": map(_figure, images),
        "Points that are not ok": _faults(source),
        "Equations": _equations(model),
        "The sweep": [
            _tag("p", "A value that is swept or solved for replaces the model's default above."),
            _table(("section", "key", "value"), _settings(source.sweep)),
        ],
        "To repeat the run": _repeating(source),
    }
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", name),
        _tag("style", Markup(_STYLE)),
    )
    body = _tag(
        "body",
        _tag("h1", name),
        _tag("p", f"{counted(source.count)} of the model {model['name']}. {model.get('description', '')}"),
        *(_tag("section", _tag("h2", title), *parts) for title, parts in sections.items()),
    )
    return f"<!DOCTYPE html>\n{_tag('html', head, body, lang='en')}\n".encode(errors="replace")


def _figure(image: Image) -> Markup:
    name, kind, content, inches = image
    picture = _tag("img", src=_inline(kind, content), alt=name.replace("_", " "), width=round(89 * inches))
    return _tag("figure", picture, _tag("figcaption", name))


def _faults(source: Source) -> list[Markup]:
    inputs = [name for factor in source.factors for name in factor.names][:_MOST_INPUTS]
    rows = source.faults(inputs, _MOST_POINTS + 1)
    if not rows:
        return [_tag("p", "There are none.")]
    causes = dict.fromkeys(row.get(source.cause or "") for row in rows)
    remedies = [f"{cause}: {remedy_for(cause)}" for cause in causes if cause and remedy_for(cause)]
    note = f"These are the first {_MOST_POINTS}. The summary counts them all." * (len(rows) > _MOST_POINTS)
    table = _table([*rows[0]], (row.values() for row in rows[:_MOST_POINTS]))
    return [table, *(_tag("p", text) for text in (note, *remedies) if text)]


def _equations(model: Mapping[str, Any]) -> list[Markup]:
    try:
        return [_tag("pre", describe(Model.from_dict(model)))]
    except InputError:
        listing = [
            *map(_short, model["flows"]),
            *(f"{k} = {_short(x)}" for k, x in model["parameters"].items()),
        ]
        note = "The equations cannot be written from what is stored, as when a model holds Python functions."
        return [_tag("p", note, " These are its flows and parameters."), _tag("pre", "\n".join(listing))]


def _short(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + " …"


def _settings(sweep: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    return [
        (f"[{section}]", key, _short(value))
        for section, entries in sweep.items()
        if section not in ("model", "labels", "units")
        for key, value in entries.items()
    ]


def _repeating(source: Source) -> list[Markup]:
    path, record = source.folder / RECORD, source.record
    if path.stat().st_size <= _MOST_RECORD_BYTES:
        first = (
            "Save ",
            _tag("a", RECORD, href=_inline("application/json", path.read_bytes()), download=RECORD),
        )
    else:
        first = "Ask the sender for the result folder's ", _tag("code", RECORD)
    used = [
        "; ".join(f"{name} {number}" for name, number in one.items()) for one in record.get("versions", ())
    ]
    return [
        _tag(
            "p",
            *first,
            ". It holds the sweep, the model and the data. A Python function is not in it. Then run:",
        ),
        _tag("pre", f"jaxepi run {RECORD} --out repeated\njaxepi plot repeated"),
        *(_tag("p", f"Computed in {record['precision']}, with {versions}.") for versions in used),
    ]

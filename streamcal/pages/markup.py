"""Small pieces of HTML. A plain string is always escaped; only `Html` goes in as it is."""

import base64
import html
import math
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from streamcal.figures import canvas


class Html(str):
    __slots__ = ()


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    """Attributes lose a trailing underscore, as in `class_`."""
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(
        f"<{name}{written}>" + ("" if name in ("img", "input", "meta") else f"{join(content)}</{name}>")
    )


def note(*content: str) -> Html:
    return tag("p", *content, class_="note")


def with_code(text: str) -> Html:
    """What stands between backticks is set as code."""
    return join(tag("code", part) if index % 2 else part for index, part in enumerate(text.split("`")))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str) -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scroll")


def picture(figure: Figure, title: str, caption: str) -> Html:
    source = "data:image/png;base64," + base64.b64encode(canvas.png(figure)).decode()
    image = tag("img", src=source, alt=title, width=f"{100 * figure.get_figwidth():.0f}")
    return tag("figure", tag("figcaption", tag("b", f"{title}. "), caption), image)


def decimal(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:.{digits}f}" if abs(value) < 1e4 else f"{value:.3g}"

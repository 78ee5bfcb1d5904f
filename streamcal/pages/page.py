"""A store as one HTML page, with no script and nothing to fetch."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import resources

import pyarrow as pa

from streamcal.errors import StreamcalWarning
from streamcal.exports import CREATOR
from streamcal.model.poor_fit import explain
from streamcal.pages import detail, trends
from streamcal.pages.markup import Html, decimal, note, picture, table, tag, with_code
from streamcal.pages.plane import focal_plane, natural
from streamcal.pages.sample import Residuals
from streamcal.pages.trends import Point
from streamcal.solution import Solution
from streamcal.store.counts import Counts
from streamcal.store.history import MAX_BINS, History, newest_solutions, sampled_solutions
from streamcal.store.reader import Reader
from streamcal.windows import advice

_MAX_UNITS = 3000
_MAX_ROWS, _MAX_IMAGES = 10, 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    """Make it, `choose` the units to show in detail, add each with `draw`, and `render`."""

    def __init__(self, store: Reader, history: History) -> None:
        self._store, self._history, self._instrument = store, history, store.instrument
        newest = {solution.unit: Point.of(solution) for solution in newest_solutions(store, history)}
        self._newest = dict(sorted(newest.items(), key=lambda item: natural(item[0])))
        self._solutions: dict[str, Solution] = {}
        self._points: dict[str, list[Point]] = {}
        self._links: dict[str, str] = {}
        self._details: list[Html] = []

    def choose(self, patterns: Sequence[str], in_input: Mapping[str, int]) -> list[str]:
        if patterns:
            names = detail.matching_units(list(self._newest), patterns)
        else:
            names = detail.telling_units(self._instrument, self._history, self._newest, in_input)
        if len(names) > detail.MAX_CHOSEN:
            warnings.warn(
                f"--units matches {len(names):,} units, of which the first {detail.MAX_CHOSEN} are shown in "
                "detail. Narrow the pattern to see others.",
                StreamcalWarning,
                stacklevel=2,
            )
            names = names[: detail.MAX_CHOSEN]
        for solution in sampled_solutions(self._store, self._history, names):
            self._solutions[solution.unit] = solution
            self._points.setdefault(solution.unit, []).append(Point.of(solution))
        return names

    def draw(self, name: str, residuals: Mapping[str, Residuals] | None, sources: pa.Table | None) -> None:
        """`residuals` is None where no windows were given."""
        solution = self._solutions[name]
        parts = detail.solution_parts(self._instrument, self._history, solution, self._points[name])
        if sources is not None:
            parts += detail.source_parts(name, sources)
        if residuals is not None:
            parts += detail.window_parts(solution, residuals.get(name))
            parts += detail.shape_parts(self._store, name, residuals.get(name))
        self._links[name] = f"unit-{len(self._links) + 1}"
        self._details.append(tag("section", tag("h2", name), *parts, id=self._links[name], class_="unit"))

    def render(self, images: pa.Table | None) -> str:
        sections = {"Rejections": _rejections(self._store.counts)}
        if self._newest:
            sections = {"Units": self._units(), "Over time": self._over_time(), **sections}
        if images is not None:
            sections = {"Images": _images(images), **sections}
        anchors = {title: title.lower().replace(" ", "-") for title, content in sections.items() if content}
        links = [
            tag("a", title, href=f"#{anchor}") for title, anchor in [*anchors.items(), *self._links.items()]
        ]
        title = self._store.path.resolve().name
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
            tag("title", f"{title} · streamcal"),
            tag("style", Html((resources.files("streamcal.pages") / "page.css").read_text("utf-8"))),
        )
        main = tag(
            "main",
            self._header(title),
            *(
                tag("section", tag("h2", name), *sections[name], id=anchor)
                for name, anchor in anchors.items()
            ),
            *self._details,
            tag("footer", CREATOR),
        )
        return "<!doctype html>\n" + tag("html", head, tag("body", tag("nav", *links), main), lang="en")

    def _header(self, title: str) -> Html:
        counts, history = self._store.counts, self._history
        figures = {
            "windows read": counts.read,
            "used": counts.used,
            "reserved": counts.reserved,
            "rejected": counts.rejected.total(),
            "units": len(self._newest),
            "solutions": history.statuses.total(),
        }
        about = f"Instrument {self._instrument.name}, basis {self._store.manifest['basis']}. "
        if self._newest:
            statuses = ", ".join(f"{count:,} {name}" for name, count in history.statuses.most_common())
            about += (
                f"Time ({self._instrument.time_unit}) {history.start:.10g} to {history.stop:.10g}. "
                f"Solutions: {statuses}."
            )
        else:
            about += "The store holds no solution yet."
        cards = (tag("div", tag("b", f"{value:,}"), name) for name, value in figures.items())
        return tag("header", tag("h1", title), note(about), tag("div", *cards, class_="cards"))

    def _units(self) -> list[Html]:
        def trouble(name: str) -> tuple[int, float]:
            point = self._newest[name]
            verdict = "poor" if point.poor_fit and point.status != "borrowed" else point.status
            rank = ["failed", "poor", "weak", "ok", "borrowed"].index(verdict)
            return rank, -point.chi2 if math.isfinite(point.chi2) else 0.0

        worst = sorted(self._newest, key=trouble)
        shown = set(worst[:_MAX_UNITS])
        tiled = {name: point for name, point in self._newest.items() if name in shown}
        parts = [focal_plane(self._instrument, tiled, self._links)]
        if len(worst) > _MAX_UNITS:
            parts.append(note(f"The tiles show the worst {_MAX_UNITS:,} of {len(worst):,} units."))
        if len(worst) > _MAX_ROWS:
            parts.append(tag("h3", f"The {_MAX_ROWS} worst: failed, poor fits, weak, then by χ²/dof"))
        rows = (
            [
                self._linked(name),
                point.verdict,
                f"{point.n_used:,}",
                decimal(point.chi2),
                decimal(point.reserved_chi2),
                decimal(100 * point.misfit, 1),
                *(decimal(width, 2) for width in [*point.fwhm, math.nan][:2]),
            ]
            for name in worst[:_MAX_ROWS]
            for point in [self._newest[name]]
        )
        headings = [
            "Unit",
            "Status",
            "Windows",
            "χ²/dof",
            "Reserved χ²/dof",
            "Misfit (%)",
            "FWHM AL",
            "FWHM AC",
        ]
        return [*parts, table(headings, rows, "numbers"), *self._poor_fits()]

    def _poor_fits(self) -> list[Html]:
        causes = Counter(point.poor_fit for point in self._newest.values() if point.poor_fit)
        rows = (
            [tag("code", name), f"{count:,}", with_code(explain(name))]
            for name, count in causes.most_common()
        )
        return [tag("h3", "Poor fits"), table(["Likely cause", "Units", "Cure"], rows, "causes")] * bool(
            causes
        )

    def _over_time(self) -> list[Html]:
        history, parts = self._history, []
        if len(history.bins) > 1:
            resets = sorted(
                {time for name in self._newest for time in self._instrument.require_unit(name).resets}
            )
            marks = trends.Marks(
                self._instrument.time_unit, resets, sorted({time for _, time in history.changes})
            )
            count = len(self._store.numbers)
            caption = f"{count:,} intervals{f', in {MAX_BINS} bins' if count > MAX_BINS else ''}."
            parts.append(picture(trends.overall(history.bins, marks), "All units", caption))
        if latest := list(history.changes)[-_MAX_ROWS:]:
            more = (
                f": the latest {len(latest)} of {history.n_changes:,}"
                if history.n_changes > len(latest)
                else ""
            )
            rows = ([self._linked(name), f"{time:.10g}"] for name, time in latest)
            parts += [tag("h3", f"Flagged changes{more}"), table(["Unit", "Time"], rows, "numbers brief")]
        return parts

    def _linked(self, name: str) -> str:
        return tag("a", name, href=f"#{self._links[name]}") if name in self._links else name


def _images(images: pa.Table) -> list[Html]:
    def number(value: float | None, digits: int, factor: float = 1) -> str:
        return decimal(math.nan if value is None else factor * value, digits)

    shown = sorted(images.to_pylist(), key=lambda row: not row["doubts"])[:_MAX_IMAGES]
    rows = (
        [
            row["name"],
            row["status"] or "no PSF",
            f"{row['n_used'] or 0:,}",
            number(row["fwhm"], 2),
            number(row["misfit"], 1, 100),
            number(row["chi2"], 2),
        ]
        for row in shown
    )
    about = "The misfit and χ²/dof are cross-validated, on the brightest stars. "
    about += "Below, AL is the image's y and AC its x, unless it is a scan along x."
    about += f" These are {len(shown)} of {len(images):,}, the doubtful first." * (len(shown) < len(images))
    doubts = [note(tag("b", f"{row['name']}: "), doubt) for row in shown for doubt in row["doubts"]]
    headings = ["Image", "Status", "Stars", "FWHM", "Misfit (%)", "χ²/dof"]
    return [note(about), table(headings, rows, "numbers"), *doubts]


def _rejections(counts: Counts) -> list[Html]:
    if not (reasons := (+counts.rejected).most_common()):
        return [note("No window was rejected.")]
    rows = (
        [
            tag("code", name),
            f"{count:,}",
            f"{100 * count / counts.read:.3g} %",
            tag("span", class_="bar", style=f"width:{100 * count / reasons[0][1]:.1f}%"),
            with_code(advice(name)),
        ]
        for name, count in reasons
    )
    return [table(["Reason", "Windows", "Share", "", "Cause and cure"], rows, "reasons")]

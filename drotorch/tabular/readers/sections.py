"""Finds dated tables among prose, as data libraries publish them: several to a file, each under a title."""

import re
from dataclasses import dataclass, field

import numpy as np

from drotorch.tabular import cells
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.table import ReadOptions

_PLAIN = r'[-+\d.,;|\t "%e]*'
_DATED = re.compile(
    r'[ \t"]*((?:1[89]|2[01])\d\d(?:[-/]?\d\d){0,2}|\d\d?[-/.]\d\d?[-/.]\d{4})(?: 00:00:00)?[ "]*[,;|\t ]'
    rf"{_PLAIN}(?:n(?:a|ull){_PLAIN})*",
    re.IGNORECASE,
)
_MARKS = ",;|\t"
_BLANK = f'{_MARKS}" '
_HEADER_START = re.compile(r'[\s,;|]|"?(date|""|observation_date)', re.IGNORECASE)
MOST_LINES_BETWEEN = 12
MOST_TITLE_LINES = 36


@dataclass
class _Section:
    """Places in the list of lines. Titles start at `top`, and data at `first`."""

    top: int
    header: int
    first: int
    last: int
    dates: set[str] = field(default_factory=set)


def chosen_lines(lines: Lines, options: ReadOptions) -> tuple[range, int | None, list[str]]:
    """The places of the table to read and of its header, if this layout shows it, and notes."""
    sections = _sections(lines)
    titles = [
        " ".join(lines[s.header - 1].strip(f'{_MARKS}" ').split()) if s.top < s.header else ""
        for s in sections
    ]
    place = _chosen(titles or [""], options.table)
    if not sections or (len(sections) == 1 and not _HEADER_START.match(lines[sections[0].header])):
        return range(len(lines)), None, []
    section, notes = sections[place], []
    start = 0 if options.skip_rows and place == 0 else section.top
    below = list(lines.between(section.last + 1))
    # Anything that may be data stays, for the reader to take or refuse.
    has_footer = (
        bool(below) and _is_blank(below[0]) and not any(re.search(r"[,;|\t] *-?\d*\.\d", t) for t in below)
    )
    stop = section.last + 1 if has_footer or place < len(sections) - 1 else len(lines)
    if len(sections) > 1:
        notes.append(
            f"The file holds {len(sections)} tables: {_menu(titles)}. Read table {place + 1}, in lines "
            f"{section.header + 1} to {section.last + 1}; --table chooses another."
        )
    elif not all(map(_is_blank, [*lines.between(0, start), *lines.between(stop)])):
        notes.append(
            f"Read the table in lines {section.header + 1} to {stop}, and left out the text around it."
        )
    return range(start, stop), section.header, notes


def _chosen(titles: list[str], given: str | None) -> int:
    if given is None:
        return 0
    if given.isdecimal() and 1 <= int(given) <= len(titles):
        return int(given) - 1
    matches = [place for place, title in enumerate(titles) if cells.folded(given) in cells.folded(title)]
    if len(matches) != 1 or given.isdecimal():
        raise ValueError(
            f"--table {cells.shown(given)} must be the number or title of one table: {_menu(titles)}"
        )
    return matches[0]


def _menu(titles: list[str]) -> str:
    return ", ".join(
        f"{place} {title[:60]!r}" if title else str(place) for place, title in enumerate(titles[:12], 1)
    )


def _is_blank(line: str) -> bool:
    return not line.strip(_BLANK)


def _may_have_sections(lines: Lines) -> bool:
    """The first table starts soon after a blank line or the top, so a long file needs few looks."""
    blanks, seen = lines.matching(f"^[{_BLANK}]*\n", f"{_BLANK}\n".encode()), 0
    for start in [0, *np.flatnonzero(blanks).tolist()]:
        stop = start + MOST_TITLE_LINES + 3
        if any(map(_DATED.fullmatch, lines.between(max(start, seen), stop))):
            return True
        seen = stop
    return False


def _sections(lines: Lines) -> list[_Section]:
    if not _may_have_sections(lines):
        return []
    sections: list[_Section] = []
    for place, line in enumerate(lines.between()):
        if (match := _DATED.fullmatch(line)) is None:
            continue
        current = sections[-1] if sections else None
        if current is None or (place > current.last + 2 and _starts_anew(lines, current, place, match[1])):
            floor = 0 if current is None else current.last + 1
            header = next(
                (above for above in range(place - 1, floor - 1, -1) if not _is_blank(lines[above])), None
            )
            if header is None:
                return []
            top = header
            while top > floor and not _is_blank(lines[top - 1]):
                top -= 1
            if header - top > MOST_TITLE_LINES or re.search(
                r"[,;|\t] *-?\d*\.\d+ *([,;|\t]|$)", lines[header]
            ):
                return []  # Rows of another shape, so this is no such file.
            sections.append(current := _Section(top, header, place, place))
        current.last = place
        current.dates.add(match[1])
    return sections


def _starts_anew(lines: Lines, current: _Section, place: int, date: str) -> bool:
    """False for a header that a page break repeats, and for stray rows."""
    between = list(lines.between(current.last + 1, place))
    texts = [line for line in between if not _is_blank(line)]
    if not texts or len(texts) > MOST_LINES_BETWEEN or any(re.search(r"\d\.\d|^\d", text) for text in texts):
        return False
    if texts[-1].split() == lines[current.header].split():
        titled = len(texts) > 1
        return len(date) != len(next(iter(current.dates))) or (titled and date in current.dates)
    names = re.findall(r"[^\s,;|]+", texts[-1])
    return len(texts) < len(between) and len(names) > 1 and any(map(str.isalpha, texts[-1]))

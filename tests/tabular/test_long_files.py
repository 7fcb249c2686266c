"""A long file, read in bulk, gives what it gives row by row: the same values, notes and messages."""

import random
import sys

import numpy as np
import pytest

from drotorch.tabular import cells
from drotorch.tabular.readers import delimited, grid, parse_table
from drotorch.tabular.table import ReadOptions

HEADER = ["size", "count", "town", "grade", "name", "y"]
ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        "n/a",
        "-",
        "oops",
        "True",
        "inf",
        "1e999",
        "007",
        "1.000",
        "1.234",
        "-999",
        "1e3",
        "1_0",
    ),
    *(
        '"1,5"',
        "12345678901234567890123",
        "$5",
        "5%",
        "2024-01-31",
        "−1",
        "\xa0",
        "日本",
        '" 2"',
        '""',
        "\t3",
    ),
    *(
        '5"',
        '5"" x',
        '"a""b"',
        '"two\nlines"',
        '"two\n\nlines" x',
        '"a"b"',
        ' "a,b"',
        '"open',
        "\ufeff1",
        "+.5",
    ),
]
ODD_LINES = [
    *(
        "",
        "  ",
        ",,,,,",
        '"","",,,,\u3000',
        "1.5,2",
        "1.5,2,a,1,b,0,,",
        "1.5,2,a,1,b,0,,x",
        "1.5,2,a,1,b,0, ",
    ),
    *(",".join(HEADER), '"size", count,town,grade,name,y', "Total,5,,,,", "The end"),
]


def rows(count=260):
    draw = random.Random(0)
    return [
        [
            repr(draw.gauss(0, 9)),
            str(draw.randrange(10**5)),
            draw.choice(["a", "Saint-Étienne", "Saint-Étienne-du-Bois"]),
            str(i % 4),
            f"n{i}",
            str(i % 2),
        ]
        for i in range(count)
    ]


def outcome(text, options):
    try:
        table = parse_table(text.encode(), options)
    except ValueError as error:
        return str(error)
    found = {"lines": table.lines.tolist()}
    for name in table.columns:
        try:
            numbers = repr((table.numbers(name) + 0.0).tolist())
        except ValueError as error:
            numbers = str(error)
        codes, texts = table.spellings(name)
        found[name] = numbers, table.words(name).tolist(), [texts[code] for code in codes]
    return found, table.notes


@pytest.fixture
def compare(monkeypatch):
    # A sample that misses most cells.
    monkeypatch.setattr(grid, "SAMPLE_CELLS", 20)

    def run(lines, **options):
        outcomes = []
        for fewest in (0, sys.maxsize):
            monkeypatch.setattr(delimited, "FEWEST_LINES", fewest)
            outcomes.append(outcome("\n".join(lines), ReadOptions(**options)))
        assert outcomes[0] == outcomes[1]
        return outcomes[0]

    return run


@pytest.mark.parametrize("cell", ODD_CELLS)
def test_an_odd_cell_past_the_sample(compare, cell):
    body = rows()
    for place in range(6):
        body[210 + 7 * place][place] = cell
    compare(joined([HEADER, *body]))


def joined(table, mark=","):
    return [mark.join(row) for row in table]


@pytest.mark.parametrize("place", [230, 261])
@pytest.mark.parametrize("line", ODD_LINES)
def test_an_odd_line_past_the_sample(compare, line, place):
    lines = joined([HEADER, *rows()])
    lines.insert(place, line)
    compare(lines)


@pytest.mark.parametrize("mark", [";", "\t", "   ", ", "])
def test_other_delimiters(compare, mark):
    found, _ = compare(["A title", "", *joined([HEADER, *rows()], mark), ""])
    assert found["lines"] == list(range(4, 264))


@pytest.mark.parametrize("cell", ["NA", "1.234", "1.5", "-999"])
@pytest.mark.parametrize("options", [{}, {"missing": ["-999"]}, {"not_missing": ["NA"]}, {"decimal": ","}])
@pytest.mark.parametrize("decimal", ".,")
def test_decimal_marks_and_flags(compare, decimal, options, cell):
    body = [[text.replace(".", decimal) for text in row] for row in rows()]
    body[240][0] = body[241][1] = cell
    compare(joined([HEADER, *body], ";"), **options)


@pytest.mark.parametrize("mark", [",", ", ", " ", "\t"])
def test_odd_lines_in_later_blocks_leave_the_rest_to_pyarrow(monkeypatch, mark):
    body = rows(30_000)
    body[25_000][4] = '"two\nlines"'
    body[300].append("")
    body[29_000].append("")
    lines = joined([HEADER, *body[:20_000], [], HEADER, *body[20_000:], ["End"]], mark)
    monkeypatch.delattr(grid, "tabulate")
    table = parse_table("\n".join(lines).encode(), ReadOptions())
    assert table.numbers("size").tolist() == [float(row[0]) for row in body]
    assert table.columns["name"].tolist() == [row[4].strip('"') for row in body]
    assert table.lines.tolist() == [*range(2, 20_002), *range(20_004, 25_005), *range(25_006, 30_005)]


def test_a_cell_past_the_limit(compare):
    assert "line 262" in compare([*joined([HEADER, *rows()]), f"1,2,{'x' * 140_000},1,b,0"])


def test_many_texts_are_read_as_each_alone():
    texts = [
        *ODD_CELLS,
        "1.234",
        "0.234",
        "-12.345",
        "1234.567",
        "(3)",
        "3-",
        "1 000",
        " É  b. ",
        "\u0301a",
        "∞",
    ]
    for given in (texts, [*texts, "a\1b"]):
        words = np.array(cells.all_folded(given), object)
        numbers = cells.read_numbers(words)
        assert words.tolist() == list(map(cells.folded, given))
        np.testing.assert_equal(
            list(zip(*numbers, strict=True)), [tuple(cells.read_number(t)) for t in given]
        )
        assert cells.categories(words, numbers, {"na"}).tolist() == [cells.category(t, {"na"}) for t in given]

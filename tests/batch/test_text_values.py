"""Text on its way in from a command line, and out to a spreadsheet."""

import csv

import pytest

import jaxis as jx
from jaxis._batch import records, values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Lloyd's,O'Hare,Aon", ["Lloyd's", "O'Hare", "Aon"]),
        ('5",6",7"', ['5"', '6"', '7"']),
        ("the '80s,the '90s", ["the '80s", "the '90s"]),
        ("'t Hooft,O'Hare", ["'t Hooft", "O'Hare"]),
        ("""'a,b', "Lloyd's, London",c""", ["a,b", "Lloyd's, London", "c"]),
        (r"'it\'s, so',b", ["it's, so", "b"]),
        ("['a,]', 'b'],{'c,': 1}", [["a,]", "b"], {"c,": 1}]),
        ("a),b),c", ["a)", "b)", "c"]),
    ],
)
def test_a_sweep_is_split_outside_quotes_that_enclose_a_value(text, expected):
    assert values.assignments("--sweep", [f"name={text}"]) == {"name": expected}


def test_an_apostrophe_guards_only_what_a_spreadsheet_would_misread():
    plain = ["Éire", "東京", "Αθήνα", "_draft", "(none)", "¿qué?", "/data/run1", "[1, 2]", "x=1"]
    misread = ["=1+1", "＝1", "-a", "@x", "\t=1", " 1", "007", "１２", ".5", "€5", "(5)", "#N/A", "'a", "TRUE", "Mar 1"]
    points = [jx.batch.Point({"note": text}, None, "failed") for text in plain + misread]
    rows = csv.DictReader(records.comma_separated(points).splitlines())
    assert [row["note"] for row in rows] == plain + ["'" + text for text in misread]

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from heprefprior._notes import NOT_CONVERGED, Note, as_note
from tests.results import made

NOTE = Note(
    "moved", "Moved by {shift:.1%}", ["sample 't#bar{t}'"], "See {toys:,} {toy}",
    numbers={"shift": np.float64(0.25), "toys": np.int64(2000)},
)  # fmt: skip


def test_the_text_is_made_from_the_parts_and_other_braces_stay():
    assert NOTE == "Moved by 25.0%: sample 't#bar{t}'. See 2,000 {toy}."
    assert Note("whole", "One sentence.") == "One sentence."
    assert Note("nowhere", "A problem", treatment="A remedy") == "A problem. A remedy."


def test_ten_places_are_listed_and_the_rest_counted():
    note = Note("many", "Odd", map(str, range(13)))
    assert note == "Odd: 0; 1; 2; 3; 4; 5; 6; 7; 8; 9; and 3 more."
    assert len(note.places) == 13


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda note: pickle.loads(pickle.dumps(note))])
def test_a_prefix_and_a_copy_keep_the_parts(copied):
    note = copied(NOTE.prefixed("method1").prefixed("For '300'"))
    assert note == f"For '300': method1: {NOTE}"
    assert (note.kind, note.places) == ("moved", ("sample 't#bar{t}'",))
    assert note.numbers == {"shift": 0.25, "toys": 2000}
    assert note.unprefixed() == NOTE


def test_plain_text_is_of_the_kind_other():
    assert (as_note("Text."), as_note("Text.").kind) == ("Text.", "other")
    assert as_note(NOTE) is NOTE


@pytest.mark.parametrize("make", [made.expected, made.coverage, made.mass_scan, made.robustness])
def test_a_study_has_converged_unless_a_warning_is_of_that_kind(make):
    named = Note("odd", "Odd", ["sample 'NOT CONVERGED'"])
    assert replace(make(), warnings=(named,)).converged
    assert not replace(make(), warnings=(named, Note(NOT_CONVERGED, "Too few draws."))).converged

"""Text files read the same however they were saved."""

import pytest

import heprefprior as hrp
from heprefprior.readers.io.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_the_encoding_and_the_line_ends_change_nothing(tmp_path, encoding):
    (tmp_path / "file").write_bytes("name: σ\r\nunit: pb\r".encode(encoding))
    assert read_text(tmp_path / "file")[0] == "name: σ\nunit: pb\n"


def test_a_latin_1_comment_leaves_the_utf_8_of_other_lines_alone(tmp_path):
    (tmp_path / "file").write_bytes("# Genève\n".encode("latin-1") + "name: σ\n".encode())
    assert read_text(tmp_path / "file")[0] == "# Genève\nname: σ\n"


def test_binary_and_missing_files_are_named(tmp_path):
    (tmp_path / "file").write_bytes(b"root\0\0\1\2")
    with pytest.raises(hrp.InputError, match="file is not a text file"):
        read_text(tmp_path / "file")
    with pytest.raises(hrp.InputError, match=r"cannot read .*absent"):
        read_text(tmp_path / "absent")


SHAPES = """channel,process,systematic,bin,sum_w,sum_ww
sr,data_obs,nominal,0,100,0
sr,sig,nominal,0,1.5,0
sr,bkg,nominal,0,102.5,0
"""
SHAPES_CARD = """shapes * * shapes.CSV $CHANNEL:$PROCESS:nominal,sum_w:sum_ww
bin sr
observation -1
bin sr sr
process sig bkg
process 0 1
rate -1 -1
"""


@pytest.mark.parametrize(
    "text",
    [SHAPES.replace(",", ";").replace(".", ",")]
    + [start + SHAPES for start in ("sep=,\n", "Table 1\n\n", "# ", "# yields, by hand\n")],
    ids=["decimal commas", "sep", "title", "header after #", "comment"],
)
def test_a_cards_table_is_read_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "shapes.CSV").write_text(text)
    (tmp_path / "card.txt").write_text(SHAPES_CARD)
    assert hrp.load(tmp_path / "card.txt").expected(1) == pytest.approx([104])

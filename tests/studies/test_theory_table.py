"""Theory tables as spreadsheets and scripts save them."""

import random

import pytest

import heprefprior as hrp
from heprefprior._notes import Notes
from heprefprior.studies.scan.theory import read_table
from tests.readers.mangling import mangled

TABLES = {
    "semicolons and decimal commas": "mass;xsec\n200;9,25\n300;2,67",
    "three decimals": "mass;xsec\n200;9,250\n300;2,670",
    "quoted decimal commas": 'mass,xsec\n200,"9,25"\n300,"2,67"',
    "blanks and decimal commas": "200 9,25\n300 2,67",
    "a declared delimiter": "sep=,\nmass,xsec\n200,9.25\n300,2.67",
    "numpy's header": "# mass err xsec\n200 0.5 9.25\n300 0.2 2.67",
    "a title": "Table 1\nmass,xsec\n200,9.25\n300,2.67",
    "a title over blanks": "Table 1\n13 TeV\nmass xsec\n200 9.25\n300 2.67",
    "a title with a comma": "Cross section, NNLO\nmass,xsec\n200,9.25\n300,2.67",
    "units": "mass [GeV],xsec [pb],unc [%]\n200,9.25,5\n300,2.67,5",
    "units between blanks": "mass [GeV] unc [%] xsec [fb]\n200 5 9250\n300 5 2670",
    "femtobarns": "mass [GeV],cross_section [fb]\n200,9250\n300,2670",
    "a unit as a suffix": "mass_GeV,xsec_nb\n200,0.00925\n300,0.00267",
    "a unit in words": "Mass,Cross section in fb\n200,9250\n300,2670",
    "a row of units": "mass,xsec\nGeV,fb\n200,9250\n300,2670",
    "an unknown heading with a unit": "m,prediction (fb)\n200,9250\n300,2670",
    "thousands": "mass;xsec [fb]\n200;9.250,0\n300;2.670,0",
    "sigma as the error": "mass,xs,sigma\n200,9.25,0.5\n300,2.67,0.2",
    "row numbers": ",m,xsec\n0,200,9.25\n1,300,2.67",
    "a margin": ";;;\n;mass;xsec;\n;200;9.25;\n;300;2.67;",
    "aligned tabs": "mass\txsec\n200\t\t9.25\n300\t\t2.67",
    "an empty cell between tabs": "mass\terr\txsec\n200\t\t9.25\n300\t1\t2.67",
    "comments": "mass,xsec # NNLO\n200,9.25# ours\n# 250,4\n300,2.67 # theirs",
}


def read(text, unit="pb"):
    notes = Notes()
    _, table = read_table(text, "theory.csv", ["mass"], lambda: unit, notes)
    return table, [note.kind for note in notes.messages()]


@pytest.mark.parametrize("form", TABLES)
def test_every_form_gives_the_same_values_without_a_warning(form):
    assert read(TABLES[form]) == (pytest.approx({200: 9.25, 300: 2.67}), [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('mass,xsec\n200,"9,250"', "line 2: the comma in '9,250' is ambiguous"),
        ("mass;xsec\n200;9,25\n1.000;2", "line 2: .*also has '1.000'"),
        ("mass,xsec,xs\n200,1,2", "line 1: any of 'xsec', 'xs'"),
        ("mass,xsec [fb/GeV]\n200,1", "cannot be converted"),
        ("mass,xsec [10^-3 pb]\n200,1", "cannot be converted"),
        ("mass,xsec (fb) NNLO\n200,1", "cannot be converted"),
        ("mass,xsec\n200,9x\n300,2", "line 2: '9x' is not a finite number"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(text, message):
    with pytest.raises(hrp.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", ["mass;xsec\n200;1.900,5\n1.400;2", 'mass,xsec\n200,"1,900.5"\n"1,400",2.0']
)
def test_one_clear_mark_for_thousands_settles_the_others(text):
    assert read(text) == ({200: 1900.5, 1400: 2}, [])


def test_doubtful_units_and_columns_are_pointed_out():
    assert read("# in fb, for 139 fb-1\n200 9") == ({200: 9}, ["theory-unit"])
    assert read("# for 139 fb^-1\n200 9") == ({200: 9}, [])
    assert read("mass,xsec [pb]\n200,9", unit="") == ({200: 9}, ["theory-unit"])
    assert read("mass,value,sigma\n200,9,1") == ({200: 1}, ["theory-column"])


def test_a_scan_converts_the_table_to_the_unit_of_its_analysis_file(project, tmp_path):
    (tmp_path / "fb.csv").write_text(TABLES["femtobarns"])
    path = project / "examples/mass_scan.yaml"
    result = hrp.scan(path, mass=200, theory=tmp_path / "fb.csv", asimov=True, blind=True)
    assert result.points[0].theory == pytest.approx(9.25)


def test_a_mangled_table_gives_values_or_an_input_error():
    rng, read_well = random.Random(0), 0
    words = [*";,\"#\t|[]()'", "", "sep=;", "xsec", "mass", "[fb]", "1e999", "1,5", "-1", "nan"]
    for _ in range(4000):
        text = mangled(rng.choice(list(TABLES.values())).replace(",", " , "), words, rng)
        try:
            table, _ = read(text.replace(" , ", ","))
        except hrp.InputError:
            continue
        assert all(0 < value < float("inf") for value in table.values())
        read_well += 1
    assert read_well > 100

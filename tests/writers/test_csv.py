import csv
import math
from dataclasses import replace

import pytest
from scipy import stats

import heprefprior as hrp
from tests.results import made


@pytest.fixture
def rows(tmp_path):
    def written(results, **options):
        hrp.write(tmp_path / "t.csv", results, **options)
        with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as stream:
            return list(csv.DictReader(stream))

    return written


def test_every_kind_of_result_goes_into_one_rectangle(rows):
    results = made.one_of_each() | made.after_the_fit()
    found = rows(results)
    assert {row["result"] for row in found} == set(results)
    assert not any(None in (*row, *row.values()) for row in found)
    limits = [row for row in found if row["table"] == "scan"]
    assert [float(row["observed"]) for row in limits] == [
        p.observed for p in results["scan"].points
    ]
    assert {(row["cl"], row["unit"], row["converged"]) for row in limits} == {
        ("0.95", "pb", "True")
    }


def test_numbers_keep_all_their_digits_and_errors_have_columns(rows):
    fit = made.postfit()
    own = [row for row in rows(fit, table="bins") if row["sample"] == "$PROCESS"]
    columns = ("postfit", "postfit_std", "postfit_error", "postfit_std_error")
    for column, values in zip(columns, vars(fit.samples["$PROCESS"]).values(), strict=True):
        assert [float(row[column]) for row in own] == values.tolist()
    assert [float(row["prefit"]) for row in own] == [2, 4, 6, 8, 10, 12, 14, 16]
    data = [row["postfit"] for row in rows(fit, table="yields") if row["role"] == "data"]
    assert data == ["68.0", "242.0", "52.0"]
    pairs = rows(fit, table="correlations")
    assert len(pairs) == math.comb(len(fit.names), 2)
    for row in pairs:
        at = fit.names.index(row["name"]), fit.names.index(row["other"])
        assert float(row["correlation"]) == fit.correlation[at]


def test_a_share_stands_for_a_standard_deviation(rows):
    spreads = [float(row["std"]) for row in rows(made.postfit(), table="breakdown")]
    assert spreads == pytest.approx([0.8 * 4.5**0.5, 0, 0.5 * 4.5**0.5], rel=1e-5)


def test_the_summary_has_the_levels_asked_for(rows):
    (row,) = rows(made.sampled(converged=False), table="summary", cl=0.9)
    assert float(row["upper_limit"]) == pytest.approx(stats.gamma(4.5).ppf(0.9), rel=1e-5)
    assert (row["cl"], row["mean_error"], row["converged"]) == ("0.9", "0.015", "False")


def test_names_stay_text_and_are_no_formulas(rows):
    plain, formulas = ["<b>", "$x", 'a,"b"\nc', "σ\\"], ["=1+1", "-x", "+x", "@x", "'x"]
    found = rows(made.postfit([*plain, *formulas]), table="yields")
    assert [row["sample"] for row in found[:9]] == [*plain, *(f"'{name}" for name in formulas)]


def test_a_coordinate_may_be_named_like_another_column(rows):
    scan = replace(made.patch_scan(), coordinate_names=("unit", "=m"))
    assert [rows(scan)[4][key] for key in ("unit", "unit_", "'=m")] == ["", "200.0", "25.0"]

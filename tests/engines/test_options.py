"""The run options, which are declared once for all the functions that take them."""

import inspect

import pytest

import heprefprior as hrp

RUNS = ("posterior", "posteriors", "prior", "joint_posterior", "postfit", "evidence")
STUDIES = ("expected", "coverage", "robustness", "scan")


@pytest.mark.parametrize("name", [*RUNS, *STUDIES])
def test_a_misspelled_option_is_a_type_error_that_names_the_function(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\).*'precison'.*'precision'"):
        getattr(hrp, name)(None, precison=0.1)


@pytest.mark.parametrize(("name", "option"), [("prior", "sampler"), ("posterior", "workers")])
def test_an_option_of_another_function_is_refused(name, option):
    with pytest.raises(TypeError, match=option):
        getattr(hrp, name)(None, **{option: None})


def test_what_a_function_says_of_an_option_replaces_the_common_text():
    assert "on the significance" in inspect.getdoc(hrp.evidence)
    assert "on the 95% limit" in inspect.getdoc(hrp.posterior)
    assert "on the 95% limit" not in inspect.getdoc(hrp.evidence)

"""Printed equations, the summary, and their HTML."""

import json
import math
from dataclasses import asdict, replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from pysindy_lct import Check, DistributedDelaySINDy, FitWarning, datasets
from pysindy_lct._equation.text import interval_text, number_text
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role
from tests import reference

T, X = reference.logistic()


def fitted(name="x"):
    model = DistributedDelaySINDy(mean_delay=4, chain_length=10, history="first", refine=False)
    return model.fit(pd.Series(X[:, 0], T, name=name))


def amended(model, **changes):
    known = model._result
    model._adopt(known.dataset, known.problem, replace(known.fit, **changes))
    return model


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (27.9934, "27.993"),
        (0.5, "0.500"),
        (-0.000243, "-0.000243"),
        (0.099996, "0.100"),
        (3.14159e-9, "3.14e-09"),
        (-2e12, "-2.00e+12"),
    ],
)
def test_numbers_keep_significant_digits(value, text):
    assert number_text(value) == text


def test_a_narrow_interval_shows_its_width():
    assert interval_text((3.99981, 4.00022)) == "3.9998 to 4.0002"
    assert interval_text((8.123, math.inf)) == "8.12 to inf"
    assert interval_text((-1.33, -0.0)) == "-1.33 to 0"


def test_print_gives_the_equations_and_then_the_delay(capsys):
    fitted().print()
    assert capsys.readouterr().out == (
        "(x)' = 0.500 x + -0.0100 x x_tau\nx_tau: mean delay 4, chain length 10\n"
    )
    fitted().print(["dx/dt"], precision=1, end="|")
    assert capsys.readouterr().out.startswith("dx/dt = 0.5 x + -0.01 x x_tau|")


def test_a_candidate_is_readable():
    (winner,) = fitted().candidates_
    assert winner.equations == ("(x)' = 0.500 x + -0.0100 x x_tau",)
    assert "x_tau: mean 4, chain length 10" in str(winner)


@pytest.mark.parametrize("longest", [40, math.inf])
def test_the_summary_says_when_a_discrete_delay_fits_as_well(longest):
    data = datasets.logistic(noise=0.1, step=0.5)
    model = DistributedDelaySINDy(memory="variables").fit(data.x, data.t)
    intervals = {Key(Role.MEAN, 0): (3.9, 4.1), Key(Role.SHAPE, 0): (6, longest)}
    known = model._result.fit.uncertainty
    quantiles = {key: np.repeat(ends, [200, 201]) for key, ends in intervals.items()}
    summary = amended(
        model, uncertainty=replace(known, quantiles=known.quantiles | quantiles)
    ).summary()
    assert model.delays_[0].chain_length_interval == (6, longest)
    for form in (summary, summary._repr_html_()):
        assert "3.9 to 4.1" in form
        assert ("a discrete delay fits as well" in form) == (longest == math.inf)


def test_serious_checks_warn_and_all_are_reported():
    checks = Check("a", "Mild.", "Wait."), Check("b", "Grave.", "Act.", serious=True)
    with pytest.warns(FitWarning) as caught:
        model = amended(fitted(), checks=checks)
    assert [str(warning.message) for warning in caught] == ["Grave. Act."]
    assert model.summary().endswith("Warning: Grave. Act.\n  Note: Mild. Wait.")


@pytest.mark.parametrize("name", ["x", "<script>alert(1)</script>", r"$\alpha$ & {0}", "a^2 (b"])
def test_a_notebook_shows_typeset_equations_with_names_as_text(name):
    markup = fitted(name)._repr_mimebundle_()["text/html"]
    page = ElementTree.fromstring(markup.replace("&thinsp;", " "))
    assert "".join(page.find("div").itertext()) == f"{name}′ = 0.500 {name} − 0.0100 {name} {name}τ"
    assert [element.text for element in page.iter("i")] == [name] * 4
    assert not list(page.iter("script"))


def test_an_unfitted_model_shows_its_settings():
    bundle = DistributedDelaySINDy(mean_delay=4)._repr_mimebundle_()
    assert bundle == {"text/plain": "DistributedDelaySINDy(mean_delay=4)"}


def test_a_check_can_be_written_as_json():
    check = Check("rival", "Seen.", "Do.", serious=np.float64(1.5) < 2)
    assert json.loads(json.dumps(asdict(check)))["serious"] is True

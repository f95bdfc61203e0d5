"""Any pointwise library becomes expressions that give the library's own names and numbers."""

import pickle

import numpy as np
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from pysindy.feature_library.base import BaseFeatureLibrary, x_sequence_or_item

from pysindy_lct import Between, HillLibrary, LCTFeatureLibrary, ParametricLibrary
from pysindy_lct._pysindy.parts import fresh_copy
from pysindy_lct._pysindy.terms import library_terms

NAMES = ["x", "u", "x_tau"]
SAMPLE, OTHER = np.random.default_rng(0).uniform(0.5, 2, (2, 40, 3)) * [[[1]], [[-3]]]


def gate(x):
    return np.where(x > 1, x, 0.0)


def saturate(x, y):
    return np.tanh(x) / (1 + np.square(y))


class Mapped(BaseFeatureLibrary):
    """A user's own library: one function of the whole array."""

    def __init__(self, function):
        self.function = function

    @x_sequence_or_item
    def fit(self, x_full, y=None):
        self.n_features_in_ = self.n_output_features_ = x_full[0].shape[-1]
        return self

    @x_sequence_or_item
    def transform(self, x_full):
        return [self.function(np.asarray(x)) for x in x_full]

    def get_feature_names(self, input_features=None):
        return [f"g({name})" for name in input_features]


LIBRARIES = {
    "polynomial": lambda: ps.PolynomialLibrary(3),
    "no interaction": lambda: ps.PolynomialLibrary(3, include_interaction=False),
    "identity": ps.IdentityLibrary,
    "fourier": lambda: ps.FourierLibrary(2),
    "custom": lambda: ps.CustomLibrary([saturate, gate], include_bias=True),
    "own": lambda: Mapped(np.exp),
    "own with a branch": lambda: Mapped(gate),
    "sum": lambda: ps.PolynomialLibrary(1) + HillLibrary(1.5, 3),
    "product": lambda: ps.PolynomialLibrary(1) * ps.FourierLibrary() * Mapped(np.exp),
    "generalized": lambda: ps.GeneralizedLibrary(
        [ps.PolynomialLibrary(2), ps.FourierLibrary()], [[1, 1]], [[0, 2], [2, 2]], [1]
    ),
    "parameterized": lambda: ps.ParameterizedLibrary(num_features=2, num_parameters=1),
}


def read(library, delayed_library=None):
    return library_terms(library, delayed_library, NAMES, 2, SAMPLE)


def is_symbolic(terms):
    return [all(node.op != "opaque" for node in form.walk()) for form in terms.expressions]


@pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)
def test_terms_match_the_library_away_from_the_sample_and_after_pickling(make):
    terms = pickle.loads(pickle.dumps(read(make())))
    library = make().fit(SAMPLE)
    assert list(terms.names) == library.get_feature_names(NAMES)
    both = np.vstack([SAMPLE, OTHER])
    assert_allclose(terms.evaluate(both, [1.5, 3] * 3), library.transform(both), rtol=1e-12)


def test_only_terms_with_branches_lack_a_symbolic_form():
    assert all(is_symbolic(read(ps.FourierLibrary() + Mapped(np.exp))))
    assert is_symbolic(read(ps.CustomLibrary([saturate, gate]))) == [True] * 3 + [False] * 3


def test_a_term_with_no_symbolic_form_knows_which_inputs_it_reads():
    assert np.array_equal(read(Mapped(gate)).uses_input, np.eye(3))


def test_a_delayed_library_sees_only_the_copies_and_one_bias_is_kept():
    terms = read(ps.PolynomialLibrary(1), ps.PolynomialLibrary(2))
    assert terms.names == ("1", "x", "u", "x_tau", "x_tau^2")


def test_a_delayed_library_adds_nothing_when_nothing_is_delayed():
    terms = library_terms(ps.PolynomialLibrary(1), HillLibrary(), ["x"], 1, SAMPLE[:, :1])
    assert (terms.names, terms.constants) == (("1", "x"), ())


def test_different_terms_of_one_name_are_numbered():
    delayed = ps.CustomLibrary([gate]) + ps.CustomLibrary([lambda x: x**3])
    terms = read(ps.IdentityLibrary(), delayed + HillLibrary(1, 2) + HillLibrary(1, 4))
    assert terms.names[2:] == ("f0(x_tau)", "f0(x_tau) #2", "hill(x_tau)", "hill2(x_tau)")


def test_products_share_the_constants_of_their_factor():
    parts = [ps.IdentityLibrary(), HillLibrary(n=Between(1, 8))]
    terms = read(ps.GeneralizedLibrary(parts, [[1, 1]], [[0], [2]]))
    assert terms.names == ("x", "hill(x_tau)", "x hill(x_tau)")
    assert [(c.name, c.unknown) for c in terms.constants] == [("K", None), ("n", Between(1, 8))]
    assert_allclose(terms.evaluate(np.array([3.0, 0, -4]), [2, 2]), [3, 0.2, 0.6])


def test_a_library_that_pysindy_has_fitted_still_sees_every_input():
    library = (ps.IdentityLibrary() * ps.CustomLibrary([gate])).fit(SAMPLE[:, :1])
    terms = pickle.loads(pickle.dumps(read(library)))
    assert len(terms) == 9
    assert library.inputs_per_library == [[0], [0]]


def test_a_fresh_copy_keeps_keyword_settings_and_shares_nothing():
    method = ps.SmoothedFiniteDifference(smoother_kws={"window_length": 7}, order=4)
    copy = fresh_copy(method)
    copy.smoother_kws["window_length"] = 9
    assert (copy.order, method.smoother_kws["window_length"]) == (4, 7)


@pytest.mark.parametrize(
    ("library", "message"),
    [
        (ps.PolynomialLibrary(400), "limit is 5,000"),
        (ps.PolynomialLibrary(7) * ps.PolynomialLibrary(7), "14,400 terms"),
        (ps.IdentityLibrary() + ps.PDELibrary(), "pointwise"),
        (ps.WeakPDELibrary(spatiotemporal_grid=np.arange(100.0), K=2), "weak-form"),
        (ps.IdentityLibrary() * LCTFeatureLibrary(mean_delay=1, chain_length=1, t=1), "plain"),
        (Mapped(lambda x: np.cumsum(x, axis=0)), "other rows"),
        (ps.GeneralizedLibrary([ps.IdentityLibrary()], inputs_per_library=[[3]]), "sees only 3"),
        (HillLibrary(K=-1), "K of hill must be positive"),
        (HillLibrary(n=[1, 2]), "param_grid"),
        (ParametricLibrary("f", "z / (a + b)", {"a": 1}), "exactly one variable"),
        (ParametricLibrary("f", "z", {"a": 1}), "does not appear"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_library_is_refused_with_the_cause(library, message):
    with pytest.raises(ValueError, match=message):
        read(library)


def test_a_parametric_term_works_in_plain_pysindy():
    t = np.linspace(0, 1, 50)
    x = 1 + 900 * t[:, None]
    library = ParametricLibrary("ricker", "z * exp(-z / N0)", {"N0": None})
    with pytest.raises(ValueError, match=r"N0 of ricker.*DistributedDelaySINDy"):
        ps.SINDy(feature_library=library).fit(x, t)
    model = ps.SINDy(feature_library=library.set_params(N0=500))
    model.fit(x, t, x_dot=3 * x * np.exp(-x / 500), feature_names=["N"])
    assert model.get_feature_names() == ["ricker(N)"]
    assert_allclose(model.coefficients(), [[3]])

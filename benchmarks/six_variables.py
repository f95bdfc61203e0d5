"""Six variables, three of them delayed. The default quadratic library has 91 terms for them."""

from benchmarks.systems import System


def _ring(x, z, _):
    """Lorenz's 1996 ring, whose chaos excites every term, with three delayed feedbacks."""
    a, b, c, d, e, f = x
    a_tau, c_tau, e_tau = z
    return [
        (b - e) * f - a + 8,
        (c - f) * a - b + 8 - 0.8 * e_tau,
        (d - a) * b - c + 8,
        (e - b) * c - d + 8 + 0.9 * a_tau,
        (f - c) * d - e + 8,
        (a - d) * e - f + 8 - 0.3 * b * c_tau,
    ]


SIX = System(
    _ring,
    (1.0, 5.0, -2.0, 3.0, 7.0, 0.5),
    ((0, 0.4, 4), (2, 0.7, 12), (4, 1.2, 30)),
    1999 * 0.025,
    0.025,
    {
        "a": {"1": 8.0, "a": -1.0, "b f": 1.0, "e f": -1.0},
        "b": {"1": 8.0, "b": -1.0, "a c": 1.0, "a f": -1.0, "e_tau": -0.8},
        "c": {"1": 8.0, "c": -1.0, "b d": 1.0, "a b": -1.0},
        "d": {"1": 8.0, "d": -1.0, "c e": 1.0, "b c": -1.0, "a_tau": 0.9},
        "e": {"1": 8.0, "e": -1.0, "d f": 1.0, "c d": -1.0},
        "f": {"1": 8.0, "f": -1.0, "a e": 1.0, "d e": -1.0, "b c_tau": -0.3},
    },
)

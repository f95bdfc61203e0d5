"""`DelayEquation`: a model with memory, to simulate, analyse and take elsewhere."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pysindy_lct._model.kernels.kernels import GammaKernel
from pysindy_lct._model.results import Delay
from pysindy_lct._util.numbers import finite_number, whole_number
from pysindy_lct._util.typing import Complexes, Floats

from . import arguments
from .building import written_system
from .export.chains import MAX_STAGES, ChainedSystem, chains_of
from .export.latex import system_latex
from .export.linear import Plant
from .export.storage import load_system, save_system
from .simulation.runs import run
from .simulation.simulator import Simulator
from .stability.boundary import (
    DEFAULT_CHAIN_LENGTHS,
    StabilityBoundary,
    choose_feedback,
    find_boundary,
)
from .stability.equilibria import find_equilibria, read_box
from .stability.spectrum import LinearSystem, linearise, polished, rightmost_roots
from .steps import written_out
from .system import System, check_pulsed_terms
from .text import equation_text, flow_formulas, system_lines
from .versions import Versions

_MAX_ROOTS = 1000
# A chain that only approximates its kernel has at most so many stages, by default.
_MOST_STAGES = 1000


class _Constants(dict[str, float]):
    """A dict that refuses changes, since they would never reach the equation."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "An equation's constants cannot be changed. Use equation.replace({'k': 1}), which "
            "returns a new equation."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class DelayEquation:
    """A system of equations x' = f(x, u, z, t) with distributed delays.

    Here x are the states and u are the controls (inputs). Each z is a *delayed copy*: the average
    of the past values of a state, a control or a flow, weighted by a kernel.

    A fitted model has such a system as ``equation_``. You can also write one yourself, to simulate
    or analyse a known model. It cannot be changed, but `replace` returns a changed copy.

    Parameters
    ----------
    equations : dict
        For each state, its derivative: a formula such as ``"0.5 * x * (1 - x_tau / 50)"``, or terms
        with their coefficients, such as ``{"x": 0.5, "x x_tau": -0.01}``. Formulas may use
        ``+ - * / **``, ``pi``, and abs, sign, sqrt, exp, log, sin, cos, tan, arctan, sinh, cosh,
        tanh, minimum and maximum. Put a name in backticks if it has spaces or other special
        characters. ``t`` is the time, unless you give that name to something else. The dict may be
        empty if ``flows`` has an entry.
    delays : dict, optional
        For each delayed state, control or flow, a `GammaKernel`, a `MixtureKernel`, a number for a
        discrete delay, or a list of these. The copies of ``x`` are named ``x_tau``, ``x_tau2`` and
        so on. To name a copy ``z`` instead, write the entry as ``"z": ("x", kernel)``.
    flows : dict, optional
        Named formulas, such as ``{"births": "8 * N * exp(-N / 500)"}``, which equations and other
        flows use by name. ``births_tau`` is the weighted average of the past values of ``births``.
    controls : list of str or dict, optional
        The names of the inputs. A dict also gives the kind of each input: ``"smooth"`` (the
        default), ``"held"``, ``"totals"`` or ``"pulses"``. `DistributedDelaySINDy` explains the
        kinds.
    constants : dict, optional
        Numbers that the formulas use by name.
    time_unit : str, optional
        The unit of the delays and rates. It is only a label.
    data_range : dict, optional
        ``(low, high)`` for each variable. By default `equilibria` searches this range.

    Examples
    --------
    >>> from pysindy_lct import DelayEquation, GammaKernel
    >>> logistic = DelayEquation({"x": "0.5 * x - 0.01 * x * x_tau"}, {"x": GammaKernel(4, 2)})
    >>> print(logistic)
    (x)' = 0.500 x + -0.0100 x x_tau
    x_tau: mean delay 4, chain length 2
    >>> logistic.simulate([10], [0, 500]).round(3)
    array([[10.], [50.]])
    >>> logistic.equilibria(box=(0, 100))
    array([[ 0.], [50.]])
    >>> bool(logistic.roots([50])[0].real < 0)  # stable
    True
    >>> logistic.stability_boundary([50], chain_length=2).mean_delay.round(6)
    array([8.])
    >>> logistic.to_sympy()
    {x: -0.01*x*x_tau + 0.5*x}
    """

    __slots__ = ("_simulator", "_staged", "_system")
    _simulator: Simulator
    _system: System
    # The same with its steps not yet written out, so that its keys can be replaced again.
    _staged: Versions | None

    def __init__(
        self,
        equations: Mapping[str, str | Mapping[str, float]],
        delays: Mapping[str, Any] | None = None,
        *,
        flows: Mapping[str, str] | None = None,
        controls: Sequence[str] | Mapping[str, str | None] | None = None,
        constants: Mapping[str, float] | None = None,
        time_unit: str | None = None,
        data_range: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self._hold(
            written_system(equations, delays, controls, constants, time_unit, data_range, flows)
        )

    def _hold(self, system: System, staged: Versions | None = None) -> None:
        object.__setattr__(self, "_system", system)
        object.__setattr__(self, "_staged", staged)
        object.__setattr__(self, "_simulator", Simulator(system.term_set, system.sources))

    @classmethod
    def _of(cls, system: System, staged: Versions | None = None) -> DelayEquation:
        equation = cls.__new__(cls)
        equation._hold(system, staged)
        return equation

    @classmethod
    def _of_version(cls, versions: Versions, row: int) -> DelayEquation:
        if not versions.steps:
            return cls._of(versions.system_of(row))
        staged = versions.only([row])
        return cls._of(written_out(staged).system_of(0), staged)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The states, in the order of ``x0`` and of the simulated columns."""
        return self._system.states

    @property
    def control_names(self) -> tuple[str, ...]:
        """The controls, in the order of the columns of ``u``."""
        return self._system.controls

    @property
    def control_kinds(self) -> dict[str, str]:
        """The kind of each control, which is "smooth", "held", "totals" or "pulses"."""
        pairs = zip(self._system.controls, self._system.kinds, strict=True)
        return {name: kind.name for name, kind in pairs}

    @property
    def flows(self) -> dict[str, str]:
        """Each flow's formula, in the order of the columns that ``simulate(flows=True)`` adds."""
        return flow_formulas(self._system)

    @property
    def delays(self) -> tuple[Delay, ...]:
        """Each delayed copy, with its name and kernel."""
        return self._system.delays

    @property
    def constants(self) -> Mapping[str, float]:
        """The named numbers inside terms. Fitted ones have names such as ``hill(P_tau).K``."""
        return _Constants(self._system.constants)

    @property
    def time_unit(self) -> str | None:
        """The unit of the delays and rates, if it is known."""
        return self._system.time_unit

    @property
    def data_range(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each variable in the fitted data."""
        return {name: (low, high) for name, low, high in self._system.data_range}

    def get_feature_names(self) -> list[str]:
        """Return the names of the terms that have a nonzero coefficient in some equation."""
        return list(self._system.term_set.names)

    def coefficients(self) -> Floats:
        """Return the coefficients, as an array of shape (n_states, n_terms)."""
        return self._system.parameters.coefficients.copy()

    def equations(self, precision: int = 3) -> list[str]:
        """Each right-hand side as text, with at least ``precision`` significant digits."""
        names = self._system.term_set.factors
        return [equation_text(row, names, precision) for row in self.coefficients()]

    def replace(self, changes: Mapping[Any, Any], since: float | None = None) -> DelayEquation:
        """Return a new equation in which some parameters have other values.

        ``changes`` maps each parameter's key to a number, or to a function that takes the old value
        and returns the new one. The keys are the same as for a `Posterior`:

        - ``"k"`` is a named constant.
        - ``"x_tau"`` is the mean of that delay, and ``("x_tau", "chain_length")`` is its shape.
        - ``("x", "x x_tau")`` is the coefficient of the term ``x x_tau`` in the equation of x.
        - ``("hill(P_tau)", "K")`` is a constant inside a term.

        If ``since`` is given, the old values hold before that time and the new values from then on.
        """
        time = None if since is None else finite_number(since, "since")
        versions = self._staged or Versions(self._system)
        equation = self._of_version(versions.replaced(changes, time), 0)
        equation._system.check()
        return equation

    def rhs(self, x: Any, z: Any = None, u: Any = None, *, t: Any = None) -> Floats:
        """Return the derivatives for the states ``x``, delayed copies ``z`` and controls ``u``.

        The result has the shape (..., n_states). ``z`` has a column for each of `delays`. Without
        ``z``, each delayed copy equals the present value of its variable, as in a steady state.
        ``t`` is the time, which is needed only if the equation depends on it.
        """
        system = self._system
        parts = [arguments.read_columns(x, system.states, "x"), np.zeros(len(system.controls))]
        if arguments.needs_controls(system, u):
            parts[1] = arguments.read_columns(u, system.controls, "u")
        parts.append(arguments.read_clock(system, t))
        if z is not None:
            parts.append(arguments.read_columns(z, system.input_names[system.n_present :], "z"))
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        inputs = np.concatenate([np.broadcast_to(p, (*rows, p.shape[-1])) for p in parts], axis=-1)
        return system.rates(system.at_rest(inputs) if z is None else inputs)

    def simulate(
        self,
        x0: Any,
        t: ArrayLike,
        u: Any = None,
        history: Any = None,
        *,
        rtol: float | None = None,
        flows: bool = False,
    ) -> Floats:
        """Solve the equations, and return the states as an array of shape (len(t), n_states).

        Parameters
        ----------
        x0 : array-like, dict or None
            The states at ``t[0]``. With None they are taken from ``history``. Pass None also if the
            equation has only flows and no states.
        t : array-like
            The times at which to return the solution, as numbers. They do not affect the accuracy.
        u : array-like, callable or (t, u) pair, optional
            The controls. Give a row for each time in ``t``, constants, or a function of time. For
            samples at other times, give a (t, u) pair or a pandas object with an index of floats.

            `control_kinds` says how the rows, and any NaN in them, are read. A constant or a
            function always gives the control's rate, whatever its kind. Before its first row, or
            before ``t[0]`` for a function, a control keeps its first value and has no pulses. If
            you pass one subject's rows from `read_events`, their resets and steady-state doses
            apply too.
        history : callable, (t, x) pair or array-like, optional
            The states before ``t[0]``, optionally followed by columns for the controls. By default
            the states are constant at ``x0``.
        rtol : float, optional
            The relative error allowed in each step. The default is 1e-9. It is 1e-6 if ``u`` has
            more than 256 samples, because the error of interpolating them is then much larger.
        flows : bool
            Whether to add a column for each of `flows`, after the states.

        Raises
        ------
        BlowUpError
            If the solution cannot be continued. The message gives the time.
        """
        if rtol is not None and not 1e-13 <= finite_number(rtol, "rtol") <= 0.1:
            raise ValueError(f"rtol must lie between 1e-13 and 0.1, but got {rtol!r}.")
        if not isinstance(flows, bool | np.bool_):
            raise TypeError(f"flows must be True or False, but got {flows!r:.40}.")
        system, parameters = self._system, self._system.parameters
        amounts, parts = [slot for slot, kind in enumerate(system.kinds) if kind.amounts], []
        for scenario in arguments.read_simulation(system, x0, t, u, history, flows):
            check_pulsed_terms(system.term_set, parameters, system.sources, scenario.pulsed)
            scenario = replace(scenario, rtol=rtol)
            parts.append(run(self._simulator, parameters, scenario, amounts if flows else None))
        return np.vstack(parts)

    def equilibria(self, box: Any = None, *, u: Any = None) -> Floats:
        """Return the steady states as an array of shape (n_equilibria, n_states).

        ``u`` gives constant values of the controls. The steady states do not depend on the kernels.

        ``box`` is the region to search: ``(low, high)``, such a pair for each state, or a dict of
        pairs by name. The default is the range of the data, widened by 5% but not past 0.
        """
        self._system.require_steady("equilibria")
        controls = arguments.steady_controls(self._system, u)
        return find_equilibria(self._system, controls, read_box(self._system, box))

    def roots(self, equilibrium: Any, n: int = 6, *, u: Any = None) -> Complexes:
        """Return the ``n`` characteristic roots with the largest real parts, largest first.

        The roots are the eigenvalues of the equation linearised at ``equilibrium``, with the
        constant controls ``u``. The equilibrium is stable if all roots have a negative real part.
        The kernels are treated exactly. One extra root is returned if that completes a complex
        conjugate pair, and fewer than ``n`` if no more exist.
        """
        return rightmost_roots(self._linearise(equilibrium, u), whole_number(n, "n", _MAX_ROOTS))

    def stability_boundary(
        self,
        equilibrium: Any,
        chain_length: ArrayLike | None = None,
        *,
        delay: str | None = None,
        u: Any = None,
    ) -> StabilityBoundary:
        """Find the mean delays at which an ``equilibrium`` gains or loses stability.

        The kernel of one delay is replaced by a gamma kernel of each ``chain_length`` in turn. The
        default chain lengths are 0.5 to 1024, and infinity. If the equation has several delays,
        ``delay`` names the one to vary, such as ``"x_tau"``. ``u`` gives constant controls.
        """
        lengths = DEFAULT_CHAIN_LENGTHS if chain_length is None else np.ravel(chain_length)
        shapes = np.array([GammaKernel(1, length).chain_length for length in lengths.tolist()])
        if not len(shapes):
            raise ValueError("chain_length is empty. Pass at least one.")
        linear = self._linearise(equilibrium, u)
        return find_boundary(linear, choose_feedback(linear, delay), shapes)

    def _linearise(self, equilibrium: Any, u: Any) -> LinearSystem:
        self._system.require_steady("equilibrium whose stability could be found")
        state = arguments.read_vector(equilibrium, self.state_names, "equilibrium")
        return linearise(self._system, state, arguments.steady_controls(self._system, u))

    def to_sympy(self, *, integrals: bool = False) -> Any:
        """Return a dict from each state's SymPy ``Symbol`` to its derivative.

        The expressions are ready for ``sympy.lambdify``. Controls, delayed copies and the time
        ``t`` are symbols with the same names, and each flow is replaced by its formula. With
        ``integrals=True``, the result is instead a list of ``Eq`` in functions of ``t``, which also
        defines each flow, and each delayed copy as an integral. A term that cannot be written as a
        formula raises ValueError.
        """
        from .export import symbolic  # sympy is slow to import.

        return (symbolic.integral_equations if integrals else symbolic.right_sides)(self._system)

    def to_latex(self, precision: int = 4, *, names: bool = False) -> str:
        """Return the equations, flows and kernels as LaTeX for math mode.

        Numbers have ``precision`` significant digits. With ``names=True``, the constants appear by
        name, and their values are listed below the equations.
        """
        return system_latex(self._system, precision, names)

    def to_ode(
        self, u: Any = None, *, max_stages: int = _MOST_STAGES, doses: bool = False
    ) -> tuple[Callable[..., Floats], ...]:
        """Convert to ordinary differential equations, by the linear chain trick.

        The result is ``(rhs, initial)``, for use as ``solve_ivp(rhs, span, initial(x0))``. The
        vector of the ODE holds the states, followed by the stages of each delay's chain.
        ``initial(x0, t0=0)`` assumes that the states and controls were constant before ``t0``.
        ``u`` gives the controls as constants, a function of time or a ``(t, u)`` pair.

        A fractional chain length or a discrete delay has no exact chain. It is approximated by a
        chain of at most ``max_stages`` stages, and a warning describes the difference.

        A pulse is a jump, which the right-hand side of an ODE cannot express, so ``u`` must be 0
        for controls that are pulses. With ``doses=True``, the result has a third function,
        ``give(t, y, amounts)``, which returns the vector ``y`` just after a pulse. ``amounts`` is a
        number, or a dict by name. If all controls are pulses, you can then leave ``u`` out.
        """
        system = self._system
        if doses and u is None and system.kinds and all(kind.impulsive for kind in system.kinds):
            u = dict.fromkeys(system.controls, 0.0)
        controls = arguments.controls_at_a_time(system, u)
        chains = chains_of(system, whole_number(max_stages, "max_stages", MAX_STAGES))
        chained = ChainedSystem(system, chains, controls)
        return (chained.rhs, chained.initial, chained.give)[: 2 + bool(doses)]

    def frequency_response(self, omega: ArrayLike, equilibrium: Any, u: Any = None) -> Complexes:
        """Return the transfer function from controls to states, linearised at an ``equilibrium``.

        The result is complex, with the shape (n_frequencies, n_states, n_controls). The kernels are
        treated exactly. ``omega`` is in radians per unit time. ``u`` gives the constant controls at
        the equilibrium.
        """
        frequencies = arguments.read_columns(omega, ["omega"], "omega").ravel()
        return self._plant(equilibrium, u).frequency_response(frequencies)

    def to_state_space(self, equilibrium: Any, u: Any = None) -> Any:
        """Linearise at an ``equilibrium``, and return a ``scipy.signal.StateSpace``.

        Its inputs are the controls, and its outputs are the states. Its state vector holds the
        states, followed by the stages of the chains, as in `to_ode`. ``u`` gives the constant
        controls at the equilibrium.
        """
        return self._plant(equilibrium, u).state_space(chains_of(self._system, _MOST_STAGES))

    def _plant(self, equilibrium: Any, u: Any) -> Plant:
        system = self._system
        system.require_steady("equilibrium around which it could be linearised")
        if not system.controls:
            raise ValueError("This equation has no controls, so it has no response to them.")
        state = arguments.read_vector(equilibrium, self.state_names, "equilibrium")
        controls = arguments.steady_controls(system, u)
        return Plant(system, polished(system, state, controls), controls)

    def to_sbml(self, x0: Any) -> str:
        """Return the model as the text of an SBML Level 3 document.

        The model starts at time 0 from ``x0``, with a constant past. Delays become chains of
        stages, as in `to_ode`. Each control becomes a parameter with the value 0, which stands for
        the control's rate. Names are kept as SBML ids where they are valid ids. This method needs
        the optional dependencies of ``pysindy-lct[sbml]``.
        """
        from .export.sbml import sbml_text

        system = self._system
        system.require_symbolic("written as SBML")
        chains = chains_of(system, _MOST_STAGES)
        start = ChainedSystem(system, chains, lambda _: np.zeros(len(system.controls))).initial(x0)
        return sbml_text(system, chains, start)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equation to ``path`` as JSON. A failed write leaves an existing file as it was.

        A term that cannot be written as a formula raises ValueError.
        """
        save_system(self._system, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> DelayEquation:
        """Read an equation that `save` wrote to ``path``. No code in the file is run.

        A damaged file, or a file in a newer format, raises ValueError.
        """
        return cls._of(load_system(path))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            "A DelayEquation is immutable. Use its method replace, which returns a changed copy."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._system, self._staged)

    def __eq__(self, other: object) -> bool:
        return self._system == other._system if isinstance(other, DelayEquation) else NotImplemented

    def __hash__(self) -> int:
        return hash((self._system.input_names, self._system.delays))

    def __str__(self) -> str:
        return "\n".join(system_lines(self._system, 3))

    def __repr__(self) -> str:
        return f"<DelayEquation {'; '.join(system_lines(self._system, 3))}>"

    def _repr_latex_(self) -> str:
        return f"$$\n{self.to_latex()}\n$$"

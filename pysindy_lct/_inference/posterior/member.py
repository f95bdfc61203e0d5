"""One fitted model of the posterior, in the least that it can be rebuilt from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysindy_lct._inference.components.free_function import beside_free_functions
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.spacing import Spacing
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.sampling.samples import Samples
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.terms.expression import Expression, defined_values
from pysindy_lct._util.typing import Floats

from .profile import Trace

# The values among which a flow is inverted.
_INVERSE_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Member:
    """``traces`` has its profiles. The equations of its ``loose`` states have a free function.

    ``weak`` has the key of a term that was added, and the spread of its prior.
    """

    problem: Problem
    samples: Samples
    spacing: Spacing
    model: Model
    probability: float = 1.0
    traces: tuple[Trace, ...] = ()
    loose: tuple[int, ...] = ()
    weak: tuple[Key, float] | None = None

    @classmethod
    def of(cls, mesh: Mesh, model: Model) -> Member:
        return cls(mesh.problem, mesh.samples, mesh.spacing, model)

    def mesh(self, known: Mesh | None = None) -> Mesh:
        """The ``known`` one if that is its own, which spares the work and the memory."""
        is_own = known and known.problem is self.problem and known.samples is self.samples
        if known and is_own and known.spacing == self.spacing:
            return known
        return Mesh(self.problem, self.samples, self.spacing)

    def laplace(self, plain: Laplace | None = None) -> Laplace:
        """``plain`` is that of its model alone, if that is at hand."""
        own = plain or Laplace(self.mesh(), self.model)
        own = own.with_prior(*self.weak) if self.weak else own
        return beside_free_functions(own, self.loose) if self.loose else own

    @property
    def term_probabilities(self) -> Floats:
        """(states, terms). A free function can draw any term, so beside it the record is silent.

        Each of the model's terms is then as likely false as true, and the other terms that it could
        have had share the probability that is left.
        """
        problem, support = self.problem, self.model.support
        unused = problem.reads[:, ~problem.used_copies(support)].any(axis=1)
        own = 1.0 * support
        for state in self.loose:
            chosen, absent = (
                support[state] & ~problem.required[state],
                problem.open[state] & ~support[state] & ~unused,
            )
            own[state, chosen] = 0.5
            own[state, absent] = 0.5 * min(max(chosen.sum(), 1) / max(absent.sum(), 1), 1.0)
        return own

    def states_past(self, record: int) -> Signal | None:
        """The likeliest past of one record's states, up to its start, unless that is constant."""
        model = self.model
        if not model.past_scale or model.pasts is None or model.trajectory is None:
            return None
        mesh = self.mesh()
        segment = mesh.first_segment(record)
        values = np.vstack([model.pasts[segment], model.trajectory[mesh.firsts[segment]]])
        t = mesh.times(segment)[0] + mesh.step * np.arange(1 - len(values), 1)
        return Signal(t, values[:, : mesh.n_dynamic]) if len(t) > 1 else None

    def control_pasts(self, record: int) -> dict[int, Signal]:
        """The likeliest past of each control of one record, where that was estimated."""
        problem, model = self.problem, self.model
        if not problem.remembers[problem.used_copies(model.support), problem.n_states :].any():
            return {}
        linear, pasts = self.laplace().linear, {}
        segment = linear.mesh.first_segment(record)
        # A control's own copies come first, and say more of it than a flow does.
        for past, sizes in reversed(linear.recalled.unseen):
            copy = next(iter(past.shapes))
            t, values = past.likeliest(linear.at.sources[copy], sizes, segment)
            for control in past.controls:
                if linear.mesh.driving.is_unknown(control, model.held_past)[
                    linear.mesh.firsts[segment]
                ]:
                    if flow := problem.flow_of(copy):
                        values = _giving(
                            values, flow.expression, problem.n_states + control, linear, segment
                        )
                    pasts[control] = Signal(t, values)
                    break
        return pasts

    def path(self, record: int) -> tuple[Floats, Floats]:
        """(rows, states): one record's path, and its variance with that of the parameters."""
        laplace = self.laplace()
        linear, mesh = laplace.linear, laplace.mesh
        moves = linear.path_slopes() @ laplace.own_roots[record]
        variances = linear.path_variances + np.sum(moves**2, axis=2)

        def at(segment: int, t: Floats) -> Floats:
            own = variances[mesh.nodes(segment)].T
            return np.column_stack([np.interp(t, mesh.times(segment), each) for each in own])

        return mesh.at_rows(linear.states_at)[record], mesh.at_rows(at)[record]


def _giving(
    values: Floats, flow: Expression, index: int, linear: Linearisation, segment: int
) -> Floats:
    """The values of one input at which a flow is nearest to these, with the others as at first."""
    inputs: list[Any] = list(linear.at.inputs[linear.mesh.firsts[segment]])
    seen = linear.at.inputs[:, index]
    tried = np.linspace(seen.min() - seen.std(), seen.max() + seen.std(), _INVERSE_POINTS)
    # Of two that give the same, the one nearer the usual value comes first.
    inputs[index] = tried = tried[np.argsort(np.abs(tried - seen.mean()))]
    gaps = np.abs(defined_values(flow, inputs, linear.at.constants) - values[:, None])
    return tried[np.argmin(gaps, axis=1)]

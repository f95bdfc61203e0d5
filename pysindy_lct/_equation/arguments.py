"""The arguments of a `DelayEquation`'s methods, as arrays and functions of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pysindy_lct._data.controls.driving import (
    Drive,
    after_past,
    drive_of,
    drive_of_function,
    read_earlier,
    read_signals,
    signals_for_run,
    steady_signals,
)
from pysindy_lct._data.controls.kinds import ControlKind
from pysindy_lct._data.inputs.clock import Clock
from pysindy_lct._data.inputs.frames import as_pandas
from pysindy_lct._data.inputs.functions import UserFunction
from pysindy_lct._model.kernels.signal import Signal, splice
from pysindy_lct._util.typing import Floats, TimeFunction

from .system import System

_NUMBERS = Clock("numbers", None)


def _numbers(values: Any, what: str, gaps: bool = False) -> Floats:
    try:
        array = np.asarray(values)
        numbers = array.astype(float) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        numbers = None
    if numbers is None:
        raise ValueError(f"{what} must be an array of real numbers, but got {values!r:.60}.")
    if np.isinf(numbers).any() or (np.isnan(numbers).any() and not gaps):
        raise _not_finite(what)
    return numbers


def _not_finite(what: str) -> ValueError:
    return ValueError(f"{what} holds NaN or infinity. Fill or drop those values.")


def read_columns(values: Any, names: Sequence[str], what: str, gaps: Sequence[str] = ()) -> Floats:
    """A (..., names) array. A dict, a frame or a labelled row is matched by name.

    Only the columns named in ``gaps`` may hold NaN.
    """
    values = as_pandas(values)
    labels = list(values.keys()) if hasattr(values, "keys") else []
    if any(isinstance(label, str) for label in labels):
        missing = [name for name in names if name not in labels]
        if missing:
            raise ValueError(f"{what} lacks {missing}. It needs {list(names)}.")
        columns = [_numbers(values[name], what, name in gaps) for name in names]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    array = _numbers(values, what, bool(gaps))
    if len(names) == 1 and (array.ndim == 0 or (array.ndim == 1 and len(array) != 1)):
        array = array[..., None]
    if array.shape[-1:] != (len(names),):
        if not names:
            raise ValueError(f"{what} must be empty for this equation, but got {values!r:.60}.")
        raise ValueError(
            f"{what} needs a value for each of {list(names)}, but has shape {array.shape}."
        )
    if gaps and np.isnan(array[..., [name not in gaps for name in names]]).any():
        raise _not_finite(what)
    return array


def read_vector(values: Any, names: Sequence[str], what: str) -> Floats:
    """One value for each name."""
    array = read_columns(values, names, what)
    if array.size != len(names):
        raise ValueError(
            f"{what} needs one value for each of {list(names)}, but has {array.size} values."
        )
    return array.ravel()


def read_times(t: Any, what: str = "t") -> Floats:
    """Times in order."""
    if np.asarray(t).dtype.kind in "mMO":
        raise ValueError(
            f"{what} must hold plain numbers, in the equation's time_unit. To simulate at dates, "
            "use the fitted DistributedDelaySINDy."
        )
    times = _numbers(t, what)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"{what} must be a flat array of times, but has shape {times.shape}.")
    backward = np.flatnonzero(times[1:] < times[:-1])
    if len(backward):
        row = backward[0] + 1
        raise ValueError(
            f"{what} must increase, but t[{row}] = {times[row]:g} follows t[{row - 1}] = "
            f"{times[row - 1]:g}. A model with memory runs only forward."
        )
    return times


def read_clock(system: System, t: Any) -> Floats:
    """The (..., 1) time, or no column at all if it is not an input."""
    if t is None and system.depends_on_time:
        raise ValueError("This equation depends on the time. Pass it as t.")
    return _numbers(0.0 if t is None else t, "t")[..., None][..., : int(system.timed)]


def needs_controls(system: System, u: Any, flows: bool = False) -> bool:
    """Whether ``u`` is to be read. Raise if the terms or ``flows`` lack it, or it means nothing."""
    if u is None and system.is_driven(flows):
        raise ValueError(f"This equation is driven by {list(system.controls)}. Pass them as u.")
    if u is not None and not system.controls:
        raise ValueError("This equation has no controls, so u must be None.")
    return u is not None


def steady_controls(system: System, u: Any) -> Floats:
    """One value for each control."""
    if needs_controls(system, u):
        return read_vector(u, system.controls, "u")
    return np.zeros(len(system.controls))


def controls_at_a_time(system: System, u: Any) -> Callable[[float], Floats]:
    """From constants, a function or samples at their own times."""
    u = _with_own_times(u)
    flows = any(source >= system.n_present for source in system.sources)
    if needs_controls(system, u, flows) and callable(u):
        return lambda time: read_vector(u(time), system.controls, "u(t)")
    if _is_pair(u):
        signals = read_signals(
            system.kinds, system.controls, *_samples(system, u, system.controls, "u")
        )
        controls, pulsed = drive_of(system.kinds, signals)
        if pulsed:
            raise ValueError(
                f"The control {system.controls[pulsed[0]]!r} is pulses, which an ODE solver would "
                "step over. Use simulate, or pass 0 for it here and restart the solver at each "
                "pulse, with the jump that it causes."
            )
        return lambda time: controls(np.array([time], dtype=float))[0]
    values = steady_controls(system, u)
    steady_signals(system.kinds, system.controls, values, 0.0)  # Refuses constant pulses.
    return lambda time: values


def read_run(
    system: System, x0: Any, times: Floats, u: Any, history: Any, flows: bool = False
) -> tuple[Floats, Drive | None, TimeFunction | None]:
    """The starting state, the controls at any time, and the states before the start."""
    n_states, start = len(system.states), times[:1]
    u, history = as_pandas(u), as_pandas(history)
    driven = needs_controls(system, u, flows)
    if x0 is None and not n_states:
        x0 = []
    state = None if x0 is None else read_vector(x0, system.states, "x0")
    if history is None or (isinstance(history, str) and history == "first"):
        if state is None:
            raise ValueError("x0 is required, unless history gives it.")
        return state, _drive(system, u, times) if driven else None, None

    drive = None
    if callable(history):
        # The trial stays within the shortest delay, where any history must be defined.
        recent = min((delay.mean for delay in system.delays), default=0.0)
        past = _vectorised(history, start[0] - recent, start[0], "history")
        width = past(start).shape[1]
        if width not in (n_states, n_states + len(system.controls)):
            raise ValueError(
                f"history must give a value for each of {list(system.states)}, but gave {width}."
            )
        states = past if width == n_states else lambda when: past(when)[:, :n_states]
        if driven:
            drive = _drive(system, u, times)
            drive = drive._replace(controls=after_past(drive.controls, start[0], past, n_states))
    else:
        t, values = _history_samples(system, history, start)
        states = Signal(*_reaching(t, values[:, :n_states], start, state))
        if driven:
            drive = _drive(system, u, times, _earlier(system, t, values[:, n_states:], start[0]))
    return states(start)[0] if state is None else state, drive, states


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) == 1


def _with_own_times(u: Any) -> Any:
    """A pandas object on real times as a pair. Whole numbers in an index may only count rows."""
    is_timed = hasattr(u, "to_numpy") and hasattr(u, "index") and u.index.dtype.kind == "f"
    return (u.index, u) if is_timed else u


def _samples(system: System, pair: Any, names: Sequence[str], what: str) -> tuple[Floats, Floats]:
    t = read_times(pair[0], f"The times of {what}")
    values = np.atleast_2d(read_columns(pair[1], names, what, _with_gaps(system)))
    if values.shape[:-1] != t.shape:
        raise ValueError(
            f"{what} has {len(values)} rows for {len(t)} times. Give one row for each."
        )
    return t, values


def _with_gaps(system: System) -> list[str]:
    """The controls whose kind says what a missing value means."""
    return [name for name, kind in zip(system.controls, system.kinds, strict=True) if kind.steps]


def _vectorised(function: Any, first: float, last: float, what: str) -> UserFunction:
    return UserFunction(function, _NUMBERS, first, last, what)


def _drive(system: System, u: Any, times: Floats, earlier: Sequence[Signal | None] = ()) -> Drive:
    """The controls at any time: ``u``, and before the start what the history knows of each."""
    kinds, earlier = system.kinds, earlier or [None] * len(system.kinds)
    if callable(u):
        function = _vectorised(u, times[0], times[-1], "u")
        read_vector(function(times[:1]), system.controls, "u(t)")
        return drive_of_function(kinds, earlier, function, times)
    columns = zip(kinds, earlier, _signals(system, u, times), strict=True)
    return drive_of(kinds, [_joined(*column, times[0]) for column in columns])


def _joined(kind: ControlKind, before: Signal | None, signal: Signal, start: float) -> Signal:
    if before is None:
        return signal
    # Up to the start, a smooth control's history counts for more than any earlier rows of u.
    if signal.knots[0] < start and not kind.steps:
        signal = splice(start, Signal([start], signal(start)), signal)
    return kind.join(before, signal)


def _signals(system: System, u: Any, times: Floats) -> list[Signal]:
    kinds, names, u = system.kinds, system.controls, _with_own_times(u)
    if not _is_pair(u):
        values = read_columns(u, names, "u", _with_gaps(system))
        if values.ndim == 1:
            return steady_signals(kinds, names, values, times[0])
        u = times, values
    return signals_for_run(kinds, names, *_samples(system, u, names, "u"), times, _NUMBERS)


def _earlier(system: System, t: Floats, rows: Floats, start: float) -> list[Signal | None]:
    """Each control in the rows of a history, which may have none."""
    if not rows.size:
        return []
    signals = read_earlier(system.kinds, system.controls, t, rows)
    # A smooth control is held from the history's last row up to the start.
    return [
        signal if signal is None or kind.steps else splice(start, signal, signal)
        for kind, signal in zip(system.kinds, signals, strict=True)
    ]


def _history_samples(system: System, history: Any, start: Floats) -> tuple[Floats, Floats]:
    if hasattr(history, "to_numpy") and not isinstance(history.index[0], str):
        history = history.index, history
    if not _is_pair(history):
        return start, read_vector(history, system.states, "history, if not a (t, x) pair,")[None]
    present = (*system.states, *system.controls)
    rows = history[1]
    has_controls = np.shape(rows)[1:] == (len(present),)
    if hasattr(rows, "keys"):
        has_controls = all(name in rows for name in present)
    t, values = _samples(system, history, present if has_controls else system.states, "history")
    if t[0] > start[0]:
        raise ValueError(
            f"history starts at {t[0]:g}, after the simulation does, at {start[0]:g}. "
            "It must give the times before t[0]."
        )
    return t, values


def _reaching(
    t: Floats, states: Floats, start: Floats, state: Floats | None
) -> tuple[Floats, Floats]:
    """Samples that end before the start are joined to the starting state."""
    if start[0] - t[-1] <= 1e-9 * (start[0] - t[0]):
        return t, states
    if state is None:
        raise ValueError(
            f"history ends at {t[-1]:g}, before t starts at {start[0]:g}, so x0 is required."
        )
    return np.r_[t, start], np.vstack([states, state])

"""Records that begin some rows after their system left a constant past."""

from dataclasses import replace

from benchmarks import systems

from .polynomial import as_trial

NOISE = 0.08
OFFSETS = (0, 1, 2, 4, 40)
_OTHERS = systems.OTHER_FIELDS
SYSTEMS = (
    systems.logistic(6, 0.5, 79.5),
    replace(systems.hes1(), length=600, step=3.0),
    replace(_OTHERS["predator and prey"], length=50, step=0.3),
    replace(_OTHERS["red blood cells"], length=160, step=1.0),
    replace(_OTHERS["two neurons"], length=32, step=0.2),
)


def late_start(offset, seed):
    system = SYSTEMS[seed % len(SYSTEMS)]
    return as_trial(system, [system.draw(NOISE, [seed, offset])[offset:]], system.t[offset:])

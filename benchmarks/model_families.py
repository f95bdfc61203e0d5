"""Four families of model, as people publish them. Each writes a random member into a `Draft`."""

import numpy as np

from .stated_solver import MEAN, Statement


class Draft:
    """A model being written. Its slow rates are 1 to 10 times ``pace``, the unit of rates."""

    def __init__(self, chance, stiff):
        self.chance, self.stiff = chance, stiff
        self.pace = self.between(1e-4, 10)
        self.equations, self.flows, self.constants, self.initial, self.doses = {}, {}, {}, {}, {}
        self.fast_constants = set()
        self.delay = self.length = None
        # The state that such an experiment is about, which is always measured.
        self.readout = None

    def between(self, low, high):
        return float(np.exp(self.chance.uniform(np.log(low), np.log(high))))

    def happens(self, probability):
        return self.chance.random() < probability

    def unit(self):
        """A typical amount, in some unit."""
        return self.between(1e-3, 1e5)

    def rate(self, fast=False):
        return self.pace * (self.between(300, 1e6) if fast else self.between(1, 10))

    def declare(self, fast=False, **constants):
        self.constants |= {name: rounded(value) for name, value in constants.items()}
        if fast:
            self.fast_constants |= set(constants)

    def state(self, name, equation, start=0):
        self.equations[name] = equation
        self.initial[name] = start if isinstance(start, str) else rounded(start)

    def statement(self):
        parts = self.equations, self.flows, self.constants, self.initial, self.doses, self.delay
        return Statement(*parts)


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def chain(draft):
    """First-order and saturating steps in a row, with side losses."""
    n, amount, pulsed = int(draft.chance.integers(2, 9)), draft.unit(), draft.happens(0.4)
    fast = draft.chance.choice(n - 1, 1 + (n > 4), replace=False) + 1 if draft.stiff else []
    inflow, transit = "dose" if pulsed else "", 0
    for i in range(1, n + 1):
        rate = draft.rate(i in fast)
        if i not in fast and draft.happens(0.3):
            half = amount * draft.between(0.05, 0.5)
            draft.declare(**{f"Vmax{i}": rate * (half + amount / 4), f"Km{i}": half})
            outflow = f"Vmax{i} * X{i} / (Km{i} + X{i})"
        else:
            draft.declare(i in fast, **{f"k{i}": rate})
            outflow = f"k{i} * X{i}"
        equation = f"{inflow} - {outflow}".strip()
        if i < n and draft.happens(0.3):
            draft.declare(i in fast, **{f"loss{i}": max(draft.pace, rate * draft.between(0.1, 1))})
            equation += f" - loss{i} * X{i}"
        draft.state(f"X{i}", equation, amount * (i == 1 and not pulsed))
        inflow, transit = outflow, transit + 1 / rate
    draft.readout, draft.length = f"X{n}", transit * draft.between(2, 4)
    if pulsed:
        doses, interval = int(draft.chance.integers(1, 5)), rounded(transit * draft.between(0.7, 2))
        draft.doses = {rounded(i * interval, 4): rounded(amount) for i in range(doses)}
        draft.length += (doses - 1) * interval


def _bind(draft, first, second, amount):
    """Reversible mass action, whose affinity is near the amount. It gives the rate of release."""
    release = draft.rate(draft.stiff)
    draft.declare(draft.stiff, kon=release / (amount * draft.between(0.2, 2)), koff=release)
    draft.flows["binding"] = f"kon * {first} * {second} - koff * C"
    return release


def _induced_fit(draft, amount):
    _bind(draft, "A", "B", amount)
    draft.declare(kf=draft.rate(), kr=draft.pace * draft.between(1, 3))
    draft.state("A", "-binding", amount)
    draft.state("B", "-binding", amount * draft.between(0.3, 3))
    draft.state("C", "binding - kf * C + kr * D")
    draft.state("D", "kf * C - kr * D")
    draft.readout, draft.length = "D", draft.between(1, 2) / draft.pace


def _receptor(draft, amount):
    _bind(draft, "L", "R", amount)
    decay = draft.rate()
    draft.declare(kel=draft.rate(), ksyn=decay * amount, kdeg=decay, kint=draft.rate())
    ligand, tissue = "-binding - kel * L", draft.happens(0.3)
    if tissue:
        ligand += " - k12 * L + k21 * T"
    draft.state("L", ligand, amount * draft.between(2, 10))
    draft.state("R", "ksyn - kdeg * R - binding", amount)
    draft.state("C", "binding - kint * C")
    if tissue:
        draft.declare(k12=draft.rate(), k21=draft.rate())
        draft.state("T", "k12 * L - k21 * T")
    draft.readout, draft.length = "L", draft.between(1.5, 3) / draft.pace


def _enzyme(draft, amount):
    _bind(draft, "E", "S", amount)
    enzyme, turnover = amount * draft.between(0.1, 0.5), 3 * draft.rate()
    draft.declare(kcat=turnover, kp=draft.pace * draft.between(1, 2))
    draft.state("S", "-binding", amount * draft.between(1, 3))
    free = "kcat * C - binding"
    if draft.happens(0.5):
        draft.declare(kinact=draft.pace * draft.between(1, 2))
        free += " - kinact * E"
    draft.state("E", free, enzyme)
    draft.state("C", "binding - kcat * C")
    draft.state("P", "kcat * C - kp * P")
    draft.readout, draft.length = "P", draft.between(2, 5) / draft.pace


def binding(draft):
    """Two-step binding, a ligand and a receptor that turns over, or an enzyme and its substrate."""
    scheme = draft.chance.choice([_induced_fit, _receptor, _enzyme])
    scheme(draft, draft.unit())


def _drug(draft):
    """Write a drug's disposition. It gives the state that acts, and its rough peak."""
    amount = draft.unit()
    draft.declare(ke=draft.rate())
    fast_site = draft.stiff and draft.happens(0.5)
    fast_depot = draft.stiff and not fast_site
    if fast_depot or draft.happens(0.5):
        draft.declare(fast_depot, ka=draft.rate(fast_depot))
        draft.state("depot", "-ka * depot", amount)
        draft.state("C", "ka * depot - ke * C")
    else:
        draft.state("C", "-ke * C", amount)
    if fast_site or draft.happens(0.2):
        draft.declare(fast_site, keo=draft.rate(fast_site))
        draft.state("Ce", "keo * (C - Ce)")
        return "Ce", amount / 2
    return "C", amount / 2


def turnover(draft):
    """An indirect response: a drug speeds or slows the making or the loss of something."""
    (site, peak), level, loss = _drug(draft), draft.unit(), draft.rate()
    draft.declare(kin=loss * level, kout=loss, C50=peak * draft.between(0.05, 0.5))
    if draft.happens(0.5):
        draft.declare(Emax=draft.between(1, 6))
        draft.flows["effect"] = f"1 + Emax * {site} / (C50 + {site})"
    else:
        draft.declare(Imax=draft.between(0.6, 0.95))
        draft.flows["effect"] = f"1 - Imax * {site} / (C50 + {site})"
    at_rest, made, lost = draft.happens(0.6), "kin", "kout * R"
    if draft.happens(0.5):
        lost += " * effect"
    elif draft.happens(0.6):
        made += " * effect"
    else:
        release, made = draft.rate(), "kp * P * effect"
        draft.declare(kp=release)
        draft.state("P", f"kin - {made}", "kin / kp" if at_rest else loss * level / release)
    draft.state("R", f"{made} - {lost}", "kin / kout" if at_rest else level * draft.between(0.5, 2))
    draft.readout = "R"
    draft.length = (1 / draft.constants["ke"] + 1 / loss) * draft.between(3, 6)


def feedback(draft):
    """A Goodwin loop: the last of a row of products represses the first."""
    n = int(draft.chance.integers(2 + draft.stiff, 6))
    fast = draft.chance.integers(2, n) if draft.stiff else None
    levels, repressor, cycle = [draft.unit() for _ in range(n)], f"X{n}", 0
    if draft.happens(0.4):
        draft.delay = repressor, int(draft.chance.integers(2, 7))
        repressor, cycle = f"{repressor}_tau", 3 / draft.rate()
        draft.declare(**{MEAN: cycle})
    draft.declare(K=levels[-1], h=draft.between(2, 8))
    for i, level in enumerate(levels, 1):
        decay = draft.rate(i == fast)
        if i == 1:
            made, gain = f"s1 / (1 + ({repressor} / K)^h)", level * draft.between(2, 6)
        else:
            made, gain = f"s{i} * X{i - 1}", level / levels[i - 2]
        draft.declare(i == fast, **{f"s{i}": decay * gain, f"d{i}": decay})
        draft.state(f"X{i}", f"{made} - d{i} * X{i}", level * draft.between(0.05, 0.5))
        cycle += 1 / decay
    draft.readout, draft.length = f"X{n}", cycle * draft.between(3, 7)


FAMILIES = chain, binding, turnover, feedback

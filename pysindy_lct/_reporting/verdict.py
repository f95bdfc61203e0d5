"""How far to trust a fit, in plain words."""

from __future__ import annotations

from .fitted import Fitted
from .formatting import chance_text


def verdict(fitted: Fitted) -> str | None:
    """None for a fit that was not refined, and so was not challenged."""
    uncertainty = fitted.fit.uncertainty
    if uncertainty is None:
        return None
    if serious := [check for check in fitted.fit.checks if check.serious]:
        more = f" See summary() for {len(serious) - 1} more." * (len(serious) > 1)
        return f"Do not rely on this fit yet. {serious[0]}{more}"
    claims = []
    chosen = fitted.of_library(fitted.fit.parameters.coefficients) != 0
    if chosen.any() and uncertainty.term_probabilities is not None:
        least = float(fitted.of_library(uncertainty.term_probabilities)[chosen].min())
        claims.append(f"each term is {'at least ' * (least <= 0.99)}{chance_text(least)} sure")
    problem = fitted.problem
    if set(fitted.used_copies()) - set(problem.copies_in_use(problem.required)):
        claims.append("the delay beats its challengers")
    elif problem.open.any() and not fitted.delays():
        claims.append("no delay is needed")
    if problem.required.any() or not claims:
        claims.append("the fit takes what was stated as true")
    return f"No serious doubt: {', '.join(claims[:-1]) + ', and ' * (len(claims) > 1)}{claims[-1]}."


def verdict_lines(fitted: Fitted) -> list[str]:
    """The verdict as ``print`` ends with it."""
    text = verdict(fitted)
    return [] if text is None else [f"Verdict: {text}"]

"""Say in a few lines what a result holds, and what to change if points are left without a label."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

import xarray as xr

from jaxscan.errors import listing
from jaxscan.regime import ADVICE, Reason, Regime
from jaxscan.results import attractors, retry
from jaxscan.store import Record, reader

_FAILURES = {Reason.UNDEFINED, Reason.MAX_STEPS, Reason.STIFF, Reason.LONG_HISTORY}
_FAILURES |= {Reason.TWO_SURFACES, Reason.CHATTER, Reason.RETRIGGER, Reason.COARSE_CLOCK}
_FAILURES |= {Reason.CONSTRAINT, Reason.OVERSHOT}
_LONGEST_TOTAL = 40  # In characters. A longer sum is cut short.
_MOST_TOTALS = 3  # Any further ones are only counted.


def _advice(reason: Reason, record: Record) -> str:
    if reason == Reason.STIFF and (record.traits.delayed or record.traits.noisy):  # No stiff solver takes it.
        return "the orbit is stiff, which holds the steps too short. Raise max_steps, or slow its fastest process."
    limited = reason == Reason.LONG_CYCLE and record.settings.get("max_period", "auto") != "auto"
    return "the orbit " + (ADVICE[reason].replace("max_duration", "max_period") if limited else ADVICE[reason])


def warnings(reasons: Mapping[Reason, int], record: Record, at_start: str, only_start: bool) -> Iterator[str]:
    """A line for each reason that calls for a change in the model or the solver, and not only for more time.

    `at_start` explains the points at whose start the model is undefined, and `only_start` says that no others failed.
    """
    for reason, n in reasons.items():
        if n and (reason in _FAILURES or reason == Reason.BALANCED):
            outcome, advice = "failed" if reason in _FAILURES else "are undecided", f": {_advice(reason, record)}"
            if reason == Reason.UNDEFINED and at_start:
                advice = f". {at_start}" if only_start else f"{advice} {at_start}"
            yield f"{n:,} point(s) {outcome} with the reason {reason.name.lower()}{advice}"


def audit(record: Record) -> str:
    """What the audit found, and what to change if it refuted labels."""
    points, held, unfinished, refuted = (record.audit.get(name, 0) for name in ("points", "held", "open", "refuted"))
    if not points:
        return "The audit could check no label within its budget. To check some, use verify."
    line = f"In the audit, {held} of {points} labels held with other numerics"
    line += f", and {unfinished} more points got none in its time." if unfinished else "."
    if not refuted:
        return line
    fixes = ["Raise transient and duration"] + ["tighten rtol and atol"] * record.traits.adaptive
    fixes += ["use float64"] * (record.settings.get("dtype") == "float32")
    return f"{line} No border or second attractor explains {refuted} of the changes. {', or '.join(fixes)}."


def structure(record: Record) -> str:
    """What the scan found out about the equations, in one line. It is empty if that is nothing."""
    found = record.found or {}
    totals, unread, constraints = found.get("totals", []), found.get("unread", []), found.get("constraints", 0)
    sums = ", ".join(textwrap.shorten(total, _LONGEST_TOTAL, placeholder=" ...") for total in totals[:_MOST_TOTALS])
    sums += f" and {len(totals) - _MOST_TOTALS} more" * (len(totals) > _MOST_TOTALS)
    parts = {
        f"{sums} {'is' if len(totals) == 1 else 'are'} conserved": totals,
        f"nothing reads {listing(unread)}": unread,
        f"{constraints} constraint{'s hold' if constraints > 1 else ' holds'}": constraints,
        "the forcing has a period that was not declared": found.get("forcing_period"),
        "an input comes late or dies away, and the labels are those after it": found.get("late_input"),
        "some variables are slow": found.get("slow"),
    }
    return "; ".join(text for text, holds in parts.items() if holds)


def _counted(record: Record) -> str:
    """What the periods count."""
    counted, observe = record.traits.period_counts, record.settings.get("observe")
    if counted == "maxima" and observe:
        return f"Periods count the maxima of {observe} or, where it has none, of the first variable that oscillates."
    return f"Periods count {'crossings of the section' if counted == 'crossings' else counted}."


def _meaning(result: xr.Dataset, record: Record, counts: Mapping[Regime, int]) -> Iterator[str]:
    """What a reader must know to interpret the labels."""
    if found := structure(record):
        yield f"Structure: {found}."
    if counts[Regime.PERIODIC] and not record.traits.discrete:
        yield _counted(record)
    if n := attractors.conserving(result):
        yield f"Volume is conserved on {n:,} orbit(s), so they lie on no attractor."


def shares(result: xr.Dataset, command: Sequence[str] | None = None) -> list[str]:
    """A line for each regime that occurs, some on what they mean, one for the audit, and one for each reason.

    If more time would help, a store's summary ends with the scan that gives it. That is in Python, unless `command` has
    the words of the command that made the store, without its --out and --reuse.
    """
    counts, record = reader.regime_counts(result), Record.of(result.attrs)
    total = sum(counts.values())
    lines = [f"{regime.label:<14}{100 * n / total:7.2f} %{n:>14,}" for regime, n in counts.items() if n]
    lines += _meaning(result, record, counts)
    lines += [audit(record)] if record.audit else []
    reasons = {reason: n for reason, n in reader.reason_counts(result).items() if n and reason}
    lines += [f"{n:,} {r.name.lower()}: {_advice(r, record)}" for r, n in reasons.items()]
    if counts[Regime.FAILED] and not reasons:  # The result has no variable `reason`.
        lines.append("Failed points: the model is undefined or stiff there, or max_steps was used up.")
    if counts[Regime.UNDECIDED] and not reasons:
        lines.append("Undecided points: raise max_duration, or max_period if their largest exponent is negative.")
    if counts[Regime.PENDING]:
        lines.append("Pending points: run the same scan again to finish it.")
    elif "source" in result.encoding:
        causes = set(reasons) or ({Reason.UNSETTLED, Reason.LONG_CYCLE} if counts[Regime.UNDECIDED] else set())
        if changes := retry.budgets(record.settings, causes):
            which = "scan again" if record.follow else "compute only the points without a label again"
            again = retry.command(result, changes, command) if command else retry.call(result, changes)
            lines += [f"To {which}, with more time (exactly on a bifurcation, no time is enough):", f"  {again}"]
    return lines

"""The labels that a point can get, and the reasons why it may have none. Their codes are part of the store's format."""

import enum


class Regime(enum.IntEnum):
    """The codes in a result's `regime`, as in `result.regime == js.Regime.CHAOTIC`."""

    PENDING = 0
    FIXED_POINT = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    HYPERCHAOTIC = 5
    DIVERGED = 6
    UNDECIDED = 7
    FAILED = 8
    NOISY = 9

    @property
    def label(self) -> str:
        return self.name.lower()


# An orbit with one of these labels has reached an attractor. The only other label that is final is DIVERGED.
BOUNDED = (Regime.FIXED_POINT, Regime.PERIODIC, Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.HYPERCHAOTIC, Regime.NOISY)
CHAOS = (Regime.CHAOTIC, Regime.HYPERCHAOTIC)


class Reason(enum.IntEnum):
    """Why a point is `undecided` or `failed`."""

    NONE = 0
    UNSETTLED = 1
    UNDEFINED = 2
    MAX_STEPS = 3
    STIFF = 4
    TWO_SURFACES = 5
    CHATTER = 6
    RETRIGGER = 7
    BALANCED = 8
    LONG_CYCLE = 9
    WEAK_CHAOS = 10
    GROWING = 11
    REPELLING = 12
    NO_ZERO = 13
    UNKNOWN_FORCING = 14
    NEUTRAL = 15
    LONG_HISTORY = 16
    UNRESOLVED = 17
    VANISHED = 18
    SADDLES = 19
    LATE_INPUT = 20
    STRANGE = 21
    CONSTRAINT = 22
    DRIFT = 23
    COARSE_CLOCK = 24
    OVERSHOT = 25
    NO_EXPONENT = 26


# What happened, in words that complete "The orbit ...", and the one change that helps.
ADVICE = {
    Reason.UNSETTLED: "had not settled in the time allowed, as happens near a bifurcation. Raise max_duration.",
    Reason.UNDEFINED: "met a singularity, or the model returned NaN. Check that it is defined wherever its orbits go.",
    Reason.MAX_STEPS: "used up its steps, so raise max_steps.",
    Reason.STIFF: "is stiff, which holds the steps too short. Use a stiff solver such as Rodas5P or Kvaerno5.",
    Reason.TWO_SURFACES: "would slide along two surfaces at once, which has no one solution. "
    "Smooth one of the jumps with tanh.",
    Reason.CHATTER: "chatters: its switches or resets follow each other ever faster. "
    "Give the model a way to come to rest there, or smooth the jump with tanh.",
    Reason.RETRIGGER: "meets a reset that lands on its own trigger. Let the reset move the state off that surface.",
    Reason.COARSE_CLOCK: "switches at a difference of two times, which have grown too large to be resolved. "
    "Use float64, or keep the time since the event in a variable that the event resets to zero.",
    Reason.BALANCED: "is held on a surface by two opposite motions, and so its velocity is zero only on average. "
    "If that jump is meant to be a reset, write it as a js.Event.",
    Reason.LONG_CYCLE: "has the exponents of a cycle, but did not repeat. Raise max_duration.",
    Reason.WEAK_CHAOS: "stretches its neighbourhood, but too little to be sure of chaos. Raise max_duration.",
    Reason.GROWING: "has a variable that keeps growing. If that is a phase, declare it in angles=.",
    Reason.REPELLING: "is held on a point, a cycle or a subspace that repels. Move the start off it with initial=.",
    Reason.NO_ZERO: "stretches in a way that no smooth flow can, so the field has a jump that was not found. "
    "Write that jump with jnp.where.",
    Reason.UNKNOWN_FORCING: "can't be compared with itself, because the model depends on t with no known period. "
    "If it has one, give it as forcing_period.",
    Reason.NEUTRAL: "is noisy, with a largest exponent too near zero to be sure of its sign. Raise max_duration.",
    Reason.LONG_HISTORY: "takes so many steps within one delay that its history doesn't fit into memory. "
    "Raise rtol, or ask for fewer exponents.",
    Reason.UNRESOLVED: "comes closer to a rest or a saddle than the arithmetic resolves, and the error is magnified "
    "later. Lower rtol in a flow. If that is not enough, make the logarithm of that distance a variable.",
    Reason.OVERSHOT: "came closer to a saddle or a boundary than the arithmetic resolves, stepped over it, and was "
    "lost. Make the distance from that boundary a variable, and declare the model positive.",
    Reason.VANISHED: "has a variable that rounding sets to zero, although it would grow again. "
    "Write 1 - exp(-x) as -expm1(-x), or make the logarithm of that variable the state.",
    Reason.SADDLES: "stays ever longer near each of several saddles, as on a heteroclinic cycle, which has no period. "
    "A small inflow to each variable would give it one.",
    Reason.LATE_INPUT: "ended before a change in its input. Give a transient that lasts beyond the change.",
    Reason.STRANGE: "has the exponents of a torus, but its slope along the drive has no bound that could be found. "
    "It may be a strange nonchaotic attractor. If it is only wrinkled, a larger max_duration shows that.",
    Reason.CONSTRAINT: "leaves a constraint, such as a fixed total or length. "
    "Declare it in constraints=, and start where the equations keep it.",
    Reason.DRIFT: "has no attractor, and stretches no more than the solver's errors could explain. "
    "If its variables obey a constraint, declare it in constraints=. Otherwise lower rtol.",
    Reason.NO_EXPONENT: "meets a jump that changes a noisy variable or its noise, at a time that the noise doesn't set "
    "directly. That parts neighbours faster than any exponent, but the measurements hold. Coloured noise avoids it.",
}

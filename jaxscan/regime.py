"""The labels that a point can get. Their codes are part of the store's format."""

import enum


class Regime(enum.IntEnum):
    PENDING = 0
    FIXED_POINT = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    HYPERCHAOTIC = 5
    DIVERGED = 6
    UNDECIDED = 7
    FAILED = 8

    @property
    def label(self) -> str:
        return self.name.lower()

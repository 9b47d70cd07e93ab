"""What passes between the search for curves and either backend.

`fastcomp._nuisance.outcomes.curves.search` states the method. An *atom* is a simple function of one
variable. Between two knots every atom that a backend scores is a line, so its sum against any
column follows from that column's sums over the bins, times 1, x and x ** 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.memo import memoised

# Saved rules hold these names.
STEP_ABOVE = "step above"
STEP_BELOW = "step below"
LINE = "line"
HINGE_ABOVE = "hinge above"
HINGE_BELOW = "hinge below"
SQUARE = "square"


def atom_values(kind: str, knot: float, x: Floats) -> Floats:
    """Return an atom's values at these values of its standardised variable."""
    if kind == STEP_ABOVE:
        return (x > knot).astype(np.float64)
    if kind == STEP_BELOW:
        return (x < knot).astype(np.float64)
    if kind == HINGE_ABOVE:
        return np.maximum(x - knot, 0)
    if kind == HINGE_BELOW:
        return np.maximum(knot - x, 0)
    return x * x if kind == SQUARE else x


@dataclass(frozen=True)
class Bins:
    """The patients' m standardised variables, each cut at its knots. Arrays are C-contiguous."""

    values: Floats  # (m, n)
    ranks: NDArray[np.uint8]  # (m, n): how many of the variable's knots lie below each value
    knots: Floats  # (m, most knots), rising; those that a variable does not need are infinite
    starts: Ints  # (m + 1,): where each variable's bins begin, among those of all the variables
    two_valued: Bools  # (m,): such a variable has only steps
    # (m,): a kernel skips the patients who have this value, and gets their sums by subtraction.
    usual: Floats

    @property
    def most_atoms(self) -> int:
        """The most atoms that one variable can have."""
        return 4 * self.knots.shape[1] + 1

    @memoised
    def atoms(self, variable: int) -> list[tuple[str, float]]:
        """Return a variable's atoms, as kinds and knots, in the order that a backend numbers them.

        Of two atoms that tie, the earlier wins. So steps come first, and each kind begins with the
        atom that covers the fewest patients, whichever way the variable is signed.
        """
        n_knots = self.starts[variable + 1] - self.starts[variable] - 1
        rising = self.knots[variable, :n_knots].tolist()
        falling = rising[::-1]
        atoms = [(STEP_ABOVE, knot) for knot in falling]
        atoms += [(STEP_BELOW, knot) for knot in rising]
        if not self.two_valued[variable]:
            atoms.append((LINE, 0.0))
            atoms += [(HINGE_ABOVE, knot) for knot in falling]
            atoms += [(HINGE_BELOW, knot) for knot in rising]
        return atoms


class BestAtoms(NamedTuple):
    """The best atom of each variable, in each set of arms, times each of J parents."""

    statistics: Floats  # (m, sets, J): its squared score over that score's variance
    atoms: Ints  # (m, sets, J): its place in `Bins.atoms`

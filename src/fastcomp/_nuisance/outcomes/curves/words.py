"""Say what each term does, in the user's names and units.

A term of one atom is described by the whole fit along its variable, so that the words agree with a
plot. That is the linear predictor, averaged over the term's arms and the patients' other columns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import Encoder
from fastcomp._data.extremes import NO_BOUND
from fastcomp._engine.curve_records import (
    HINGE_ABOVE,
    HINGE_BELOW,
    LINE,
    SQUARE,
    STEP_ABOVE,
    STEP_BELOW,
    atom_values,
)
from fastcomp._nuisance.outcomes.curves.terms import Atom, CurvedBasis, Term, Variable
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import readable

# These only pick words.
_FLAT = 1 / 3  # a bend's side is flat with less than this share of the other's slope and its rise
_REACH = 0.5  # standard deviations over which a slope is taken, for two near knots make one corner
_POINTS = 201  # at which a square's turn is sought
_MISPLACED = 0.005  # of the patients; rounding a number may not pass more of them
_MOST_FIGURES = 15


def _moves(change: float) -> str:
    return "rises" if change > 0 else "falls"


def _bend_text(slopes: Floats, rises: Floats, place: str) -> str:
    """Return what a hinge does, from each side's slope near the knot, and its whole rise."""
    before, after = slopes
    is_flat = (np.abs(slopes) < _FLAT * np.abs(slopes[::-1])) & (rises < _FLAT * rises[::-1])
    if is_flat[1]:
        return f"{_moves(before)} up to {place}, and is flatter after that"
    if before * after < 0 and is_flat[0]:
        return f"{_moves(after)} above {place}"
    if before * after < 0:
        return f"turns from {'rising to falling' if before > 0 else 'falling to rising'} at {place}"
    pace = "faster" if abs(after) > abs(before) else "more slowly"
    return f"{_moves(after)} {pace} above {place}"


def _level_text(encoder: Encoder, atom: Atom) -> str:
    """Return the patients whom a step in a level, a flag or a two-valued number picks."""
    variable = atom.variable
    reading = variable.reading
    feature = reading.features[0]
    source = reading.source(encoder)
    name = encoder.names[source]
    levels = encoder.levels[source]
    is_on = atom.kind == STEP_ABOVE
    if feature in encoder.flags:
        return f"{name} missing" if is_on else f"{name} recorded"
    if levels is None:
        return f"{name} = {variable.high if is_on else variable.low:,.6g}"
    rank = 0 if reading.is_first_level else 1 + feature - encoder.own_features(source).start
    if is_on:
        return f"{name} {levels[rank]!r}"
    if len(levels) == 2 and reading.flag is None:
        return f"{name} {levels[1 - rank]!r}"
    return f"{name} other than {levels[rank]!r}"


@dataclass(frozen=True)
class _Describer:
    """One outcome's fitted regression, as seen in the arms of one of its terms."""

    cohort: Cohort
    basis: CurvedBasis
    coefficients: Floats  # (q,)

    def _name(self, variable: Variable) -> str:
        encoder = self.cohort.schema.encoder
        return encoder.names[variable.reading.source(encoder)]

    def _number(self, variable: Variable, standardised: float) -> str:
        """Return a place on a variable in its own units, as round as the patients there allow."""
        exact = variable.in_own_units(standardised)
        values = variable.reading(self.cohort.X)
        coarsest = -math.floor(math.log10(variable.scale))
        for decimals in range(coarsest, coarsest + _MOST_FIGURES):
            rounded = round(exact, decimals) + 0.0
            passed = (min(exact, rounded) <= values) & (values <= max(exact, rounded))
            if passed.mean() <= _MISPLACED:
                break
        return f"{rounded:,.12g}"

    def _place(self, variable: Variable, standardised: float) -> str:
        """Return a place on a variable, as in "age 71"."""
        return f"{self._name(variable)} {self._number(variable, standardised)}"

    def _roughly(self, variable: Variable, standardised: float) -> str:
        """Return a place that divides nobody, to about a tenth of the variable's deviation."""
        decimals = math.ceil(-math.log10(variable.scale / 5))
        return f"{round(variable.in_own_units(standardised), decimals) + 0.0:,.12g}"

    def _where(self, atom: Atom) -> str:
        """Return where an atom is large, as in "age above 71"."""
        variable = atom.variable
        name = self._name(variable)
        if variable.two_valued:
            return _level_text(self.cohort.schema.encoder, atom)
        if atom.kind == LINE:
            return f"higher {name}"
        if atom.kind == SQUARE:
            return f"{name} further from {self._roughly(variable, 0)}"
        side = "above" if atom.kind in (STEP_ABOVE, HINGE_ABOVE) else "below"
        further = "further " if atom.kind in (HINGE_ABOVE, HINGE_BELOW) else ""
        return f"{name} {further}{side} {self._number(variable, atom.knot)}"

    def _heights(self, variable: Variable, x: Floats) -> Floats:
        """Return the mean fit, but for a constant, at these standardised values of a number."""
        of_linear, of_terms = np.split(self.coefficients, [self.basis.linear.size])
        slope = self.basis.linear.to_user(of_linear)[1 + variable.reading.features[0]]
        heights = slope * variable.scale * x
        for term, coefficient in zip(self.basis.terms, of_terms, strict=True):
            own = [atom for atom in term.atoms if atom.variable == variable]
            if not (own and coefficient):
                continue
            others = [atom for atom in term.atoms if atom.variable != variable]
            partner = self.cohort.mean(others[0](self.cohort.X)) if others else 1
            heights += coefficient / term.scale * partner * atom_values(own[0].kind, own[0].knot, x)
        return heights

    def _hinge_text(self, hinge: Atom) -> str:
        variable = hinge.variable
        lengths = variable.standardise(np.array([variable.low, variable.high])) - hinge.knot
        reaches = lengths.clip(-_REACH, _REACH)
        at_knot = self._heights(variable, np.array([hinge.knot]))
        slopes = (self._heights(variable, hinge.knot + reaches) - at_knot) / reaches
        rises = np.abs(self._heights(variable, hinge.knot + lengths) - at_knot)
        return _bend_text(slopes, rises, self._place(variable, hinge.knot))

    def _step_text(self, step: Atom, coefficient: float) -> str:
        variable = step.variable
        x = variable.standardise(variable.reading(self.cohort.X))
        neighbours = np.array([x[x < step.knot].max(), x[x > step.knot].min()])
        below, above = self._heights(variable, neighbours)
        goes_up = (coefficient > 0) == (step.kind == STEP_ABOVE)
        place = self._place(variable, step.knot)
        if goes_up != (above > below):  # the line or other terms outweigh it
            return f"leaves a straight line above {place}"
        return f"steps {'up' if goes_up else 'down'} above {place}"

    def _square_text(self, variable: Variable) -> str:
        x = variable.standardise(np.linspace(variable.low, variable.high, _POINTS))
        heights = self._heights(variable, x)
        chord = np.linspace(heights[0], heights[-1], _POINTS)
        is_bowl = np.mean(heights - chord) < 0
        turn = heights.argmin() if is_bowl else heights.argmax()
        smaller, larger = sorted(np.abs(heights[[0, -1]] - heights[turn]))
        name = self._name(variable)
        if smaller > _FLAT**2 * larger:
            extreme = "lowest" if is_bowl else "highest"
            return f"is {extreme} near {name} {self._roughly(variable, x[turn])}"
        change = heights[-1] - heights[0]
        pace = "ever faster" if is_bowl == (change > 0) else "ever more slowly"
        return f"{_moves(change)} {pace} with {name}"

    def text(self, term: Term, coefficient: float) -> str:
        """Return what a term with this coefficient does."""
        atom, *others = term.atoms
        level = "higher" if coefficient > 0 else "lower"
        if others:
            both = " and ".join(self._where(each) for each in term.atoms)
            return f"with {both} together, is {level} than each alone would suggest"
        if atom.kind == LINE or atom.variable.two_valued:  # so it is for some arms only
            return f"with {self._where(atom)}, is {level} than the other arms would suggest"
        if atom.kind == SQUARE:
            return self._square_text(atom.variable)
        if atom.kind in (STEP_ABOVE, STEP_BELOW):
            return self._step_text(atom, coefficient)
        return self._hinge_text(atom)


def describe(cohort: Cohort, basis: CurvedBasis, coefficients: Floats) -> tuple[str, ...]:
    """Return what each term does to its outcome, from each arm's coefficients (arms, K, q).

    A term for all the arms speaks for those that have none of their own, unless it only supports
    the others'. Its sentence is then empty.
    """
    sentences = []
    for term in basis.terms:
        supported = {arm for other in basis.terms if term.supports(other) for arm in other.arms}
        arms = [arm for arm in term.arms if arm not in supported]
        if term.only_supports or not arms:
            sentences.append("")
            continue
        own = np.average(coefficients[arms, term.outcome], 0, cohort.arm_shares[arms])
        alike = [other.atoms == term.atoms for other in basis.terms]
        total = float(own[basis.linear.size :] @ alike)
        sentence = _Describer(cohort, basis, own).text(term, total)
        if len(arms) < cohort.n_arms:
            labels = " and ".join(repr(cohort.schema.arms[arm]) for arm in arms)
            sentence = f"under {labels}, {sentence}"
        sentences.append(sentence)
    return tuple(sentences)


def capped_columns(encoder: Encoder) -> tuple[str, ...]:
    """Return words for each end of a column at which wild values were moved to a bound."""
    return tuple(
        f"{encoder.names[source]} {side} {readable(bound)}"
        for source, *bounds in encoder.caps
        for side, bound in zip(("below", "above"), bounds, strict=True)
        if abs(bound) < NO_BOUND
    )

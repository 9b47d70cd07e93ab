"""Say what each term does, in the user's names and units.

A bend is described by the slopes on its two sides. Those are of the linear predictor, averaged over
the term's arms and over the patients' other covariates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import Encoder
from fastcomp._engine.curve_records import (
    HINGE_ABOVE,
    HINGE_BELOW,
    LINE,
    SQUARE,
    STEP_ABOVE,
    STEP_BELOW,
)
from fastcomp._outcomes.curves.terms import Atom, CurvedBasis, Term, Terms, Variable
from fastcomp._outcomes.interface import Report
from fastcomp._runtime.arrays import Floats

# One side of a bend is called level if it has less than this share of the other's slope or rise.
# It only picks a word.
_LEVEL = 1 / 3
# A side's slope is its mean over this many standard deviations, for two near knots make one corner.
_REACH = 0.5
_GRID = 201  # points at which slopes are taken


def _name(encoder: Encoder, variable: Variable) -> str:
    return encoder.names[variable.reading.source(encoder)]


def _number(variable: Variable, value: float) -> str:
    """Return a value in the variable's own units, to about a fiftieth of its deviation."""
    decimals = math.ceil(-math.log10(variable.scale / 50))
    return f"{round(value, decimals) + 0:,.12g}"


def _at(encoder: Encoder, variable: Variable, standardised: float) -> str:
    """Return a place on a variable, as in "age 71"."""
    return f"{_name(encoder, variable)} {_number(variable, variable.in_own_units(standardised))}"


def _level_text(encoder: Encoder, atom: Atom) -> str | None:
    """Return the patients whom a step in a level or a flag picks, or None if it is in a number."""
    reading = atom.variable.reading
    feature = reading.features[0]
    source = reading.source(encoder)
    name = encoder.names[source]
    levels = encoder.levels[source]
    is_on = atom.kind == STEP_ABOVE
    if feature in encoder.flags:
        return f"{name} missing" if is_on else f"{name} recorded"
    if levels is None:
        return None
    rank = 0 if reading.is_first_level else 1 + feature - encoder.own_features(source).start
    if is_on:
        return f"{name} {levels[rank]!r}"
    if len(levels) == 2 and reading.flag is None:
        return f"{name} {levels[1 - rank]!r}"
    return f"{name} other than {levels[rank]!r}"


def _atom_text(encoder: Encoder, atom: Atom) -> str:
    """Return where an atom is large, as in "age above 71"."""
    variable = atom.variable
    name = _name(encoder, variable)
    if level := _level_text(encoder, atom):
        return level
    if atom.kind == LINE:
        return f"higher {name}"
    if atom.kind == SQUARE:
        return f"{name} further from {_number(variable, variable.centre)}"
    knot = _number(variable, variable.in_own_units(atom.knot))
    side = "above" if atom.kind in (STEP_ABOVE, HINGE_ABOVE) else "below"
    further = "further " if atom.kind in (HINGE_ABOVE, HINGE_BELOW) else ""
    return f"{name} {further}{side} {knot}"


def _atom_slopes(atom: Atom, x: Floats) -> Floats:
    """Return an atom's derivative at these standardised values. A step has none."""
    if atom.kind == HINGE_ABOVE:
        return np.where(x > atom.knot, 1.0, 0.0)
    if atom.kind == HINGE_BELOW:
        return np.where(x < atom.knot, -1.0, 0.0)
    if atom.kind == SQUARE:
        return 2 * x
    return np.full(len(x), 1.0 if atom.kind == LINE else 0.0)


def _moves(slope: float) -> str:
    return "rises" if slope > 0 else "falls"


def _bend_text(slopes: Floats, rises: Floats, place: str) -> str:
    """Return what a hinge does, from each side's slope near the knot, and its whole rise."""
    before, after = slopes
    is_level = (np.abs(slopes) < _LEVEL * np.abs(slopes[::-1])) & (rises < _LEVEL * rises[::-1])
    if is_level[1]:
        return f"{_moves(before)} up to {place}, and then levels off"
    if before * after < 0 and is_level[0]:
        return f"{_moves(after)} above {place}"
    if before * after < 0:
        return f"turns from {'rising to falling' if before > 0 else 'falling to rising'} at {place}"
    pace = "faster" if abs(after) > abs(before) else "more slowly"
    return f"{_moves(after)} {pace} above {place}"


@dataclass(frozen=True)
class _Describer:
    """One outcome's fitted regression, as seen in the arms of one of its terms."""

    cohort: Cohort
    basis: CurvedBasis
    coefficients: Floats  # (q,)

    @property
    def _encoder(self) -> Encoder:
        return self.cohort.schema.encoder

    def _slopes(self, variable: Variable, x: Floats) -> Floats:
        """Return the mean slopes along a number, at these standardised values of it."""
        of_linear, of_terms = np.split(self.coefficients, [self.basis.linear.size])
        line = self.basis.linear.to_user(of_linear)[1 + variable.reading.features[0]]
        slopes = np.full(len(x), line * variable.scale)
        for term, coefficient in zip(self.basis.terms, of_terms, strict=True):
            own = [atom for atom in term.atoms if atom.variable == variable]
            if not (own and coefficient):
                continue
            others = [atom for atom in term.atoms if atom.variable != variable]
            partner = self.cohort.mean(others[0](self.cohort.X)) if others else 1
            slopes += coefficient / term.scale * partner * _atom_slopes(own[0], x)
        return slopes

    def _sides(self, hinge: Atom) -> tuple[Floats, Floats]:
        """Return the slopes just below and above a knot, and how far each whole side moves."""
        variable = hinge.variable
        lengths = variable.standardise(np.array([variable.low, variable.high])) - hinge.knot
        shares = (np.arange(_GRID) + 0.5) / _GRID

        def mean_slopes(reaches: Floats) -> Floats:
            return np.array(
                [self._slopes(variable, hinge.knot + r * shares).mean() for r in reaches]
            )

        return mean_slopes(lengths.clip(-_REACH, _REACH)), np.abs(mean_slopes(lengths) * lengths)

    def _square_text(self, variable: Variable) -> str:
        """Return what a square does between the ends of its variable."""
        x = variable.standardise(np.linspace(variable.low, variable.high, _GRID))
        slopes = self._slopes(variable, x)
        first, last = slopes[0], slopes[-1]
        heights = np.cumsum(slopes)
        turn = heights.argmin() if first < 0 else heights.argmax()
        smaller, larger = sorted(np.abs(heights[[0, -1]] - heights[turn]))
        if first * last < 0 and smaller > _LEVEL * larger:
            extreme = "lowest" if first < 0 else "highest"
            return f"is {extreme} near {_at(self._encoder, variable, x[turn])}"
        pace = "ever faster" if abs(last) > abs(first) else "ever more slowly"
        return f"{_moves(heights[-1])} {pace} with {_name(self._encoder, variable)}"

    def text(self, term: Term, coefficient: float) -> str:
        """Return what a term with this coefficient does."""
        encoder = self._encoder
        atom, *others = term.atoms
        variable = atom.variable
        for_all = len(term.arms) == self.cohort.n_arms
        level = "higher" if coefficient > 0 else "lower"
        if others:
            both = " and ".join(_atom_text(encoder, each) for each in term.atoms)
            return f"is {level} with {both} together"
        if atom.kind == LINE and for_all:
            ends = f"{_number(variable, variable.low)} to {_number(variable, variable.high)}"
            return (
                f"has another slope at the few values of {_name(encoder, variable)} outside {ends}"
            )
        if atom.kind == LINE or variable.two_valued:
            return f"is {level} with {_atom_text(encoder, atom)}"
        if atom.kind == SQUARE:
            return self._square_text(variable)
        place = _at(encoder, variable, atom.knot)
        if atom.kind in (STEP_ABOVE, STEP_BELOW):
            goes_up = (coefficient > 0) == (atom.kind == STEP_ABOVE)
            return f"steps {'up' if goes_up else 'down'} above {place}"
        return _bend_text(*self._sides(atom), place)


def describe(cohort: Cohort, basis: CurvedBasis, coefficients: Floats) -> tuple[str, ...]:
    """Return what each term does to its outcome, from each arm's coefficients (arms, K, q)."""
    sentences = []
    for column, term in enumerate(basis.terms, start=basis.linear.size):
        arms = list(term.arms)
        own = np.average(coefficients[arms, term.outcome], 0, cohort.arm_shares[arms])
        sentence = _Describer(cohort, basis, own).text(term, own[column])
        if len(arms) < cohort.n_arms:
            sentence += f", under {' and '.join(repr(cohort.schema.arms[arm]) for arm in arms)}"
        sentences.append(sentence)
    return tuple(sentences)


def curves_report(searched: dict[int, str], terms: Terms, sentences: tuple[str, ...]) -> Report:
    """Return the summary's list of curves. `searched` names the outcomes that could have some."""
    title = (
        "Curves that the search found, on the scale of each link. They adjust the model, and are "
        "not causes. Where a knot lies is approximate, and a column can stand in for one like it. "
        "fastcomp.plot.curves draws them."
    )
    rows = []
    for k, outcome in searched.items():
        own = [text for term, text in zip(terms, sentences, strict=True) if term.outcome == k]
        rows += [(f"{outcome}: {text}",) for text in own or ["no curve was found"]]
    return Report(title, [], rows)

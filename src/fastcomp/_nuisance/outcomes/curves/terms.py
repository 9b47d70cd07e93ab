"""The terms that a search for curves can find, and the design that holds them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._data.encoding import Encoder
from fastcomp._engine.curve_records import LINE, atom_values
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._runtime.arrays import Floats, row_blocks


@dataclass(frozen=True)
class FeatureSource:
    """Where to find a number, a level or a flag for gaps among the encoded covariates."""

    features: tuple[int, ...]  # its own; or, for a column's first level, those of the other levels
    is_first_level: bool = False
    flag: int | None = None  # of a level's column, for a patient with a gap has no level

    def source(self, encoder: Encoder) -> int:
        """Return the position of the user's column that it comes from."""
        return encoder.sources[self.features[0]]

    def __call__(self, X: Floats) -> Floats:
        """Return its values (n,) for these encoded patients."""
        if self.is_first_level:
            values = 1 - X[:, self.features].sum(axis=1)
        else:
            values = X[:, self.features[0]]
        return values if self.flag is None else values * (X[:, self.flag] == 0)


@dataclass(frozen=True)
class Variable:
    """A reading, standardised."""

    reading: FeatureSource
    low: float  # with the next, bounds on the fitted patients' values
    high: float
    centre: float
    scale: float
    two_valued: bool

    def standardise(self, values: Floats) -> Floats:
        """Return the variable at these values of its reading."""
        return (values - self.centre) / self.scale

    def in_own_units(self, standardised: float) -> float:
        """Return the value of the reading at which the variable has this value."""
        return self.centre + self.scale * standardised


@dataclass(frozen=True)
class Atom:
    """A line, a square, a hinge or a step in one variable."""

    variable: Variable
    kind: str
    knot: float  # standardised

    def __call__(self, X: Floats) -> Floats:
        """Return its values (n,) for these encoded patients."""
        standardised = self.variable.standardise(self.variable.reading(X))
        return atom_values(self.kind, self.knot, standardised)


def product_of(atoms: tuple[Atom, ...], X: Floats) -> Floats:
    """Return the product (n,) of some atoms, for these encoded patients."""
    first, *others = (atom(X) for atom in atoms)
    return math.prod(others, start=first)


@dataclass(frozen=True)
class Term:
    """One atom or the product of two, in one outcome's regression, for some or all of the arms."""

    atoms: tuple[Atom, ...]
    outcome: int
    arms: tuple[int, ...]
    centre: float  # of the product, over the fitted patients
    scale: float
    pvalue: float = 1.0  # when it was found, allowing for the search
    only_supports: bool = False  # it is not needed by itself, and stays for the sake of heredity

    def supports(self, other: Term) -> bool:
        """Return whether it is for more arms than the other, on the same variables and knots."""
        own, others = ([(x.variable, x.knot) for x in term.atoms] for term in (self, other))
        return self.outcome == other.outcome and len(self.arms) > len(other.arms) and own == others

    @property
    def is_straight(self) -> bool:
        """Whether it is only one column's line, in some of the arms."""
        return [atom.kind for atom in self.atoms] == [LINE]

    def sources(self, encoder: Encoder) -> list[int]:
        """Return the positions of the user's columns that it depends on."""
        return [atom.variable.reading.source(encoder) for atom in self.atoms]

    def __call__(self, X: Floats) -> Floats:
        """Return its standardised values (n,) for these encoded patients, whatever their arms."""
        return (product_of(self.atoms, X) - self.centre) / self.scale


Terms = tuple[Term, ...]


@dataclass(frozen=True)
class CurvedBasis:
    """The design of a linear basis, followed by a column for each term."""

    linear: Basis
    terms: Terms = ()
    limits: Floats | None = None  # (2, columns): the covariates are first kept between these

    @property
    def size(self) -> int:
        """The number of the design's columns."""
        return self.linear.size + len(self.terms)

    def design(self, designs: Designs) -> Floats:
        """Return the design (n, size) of these patients.

        They keep only the latest, for a search makes one after another.
        """
        designs = designs.within(self.limits)
        linear = designs[self.linear]
        if not self.terms:
            return linear
        key = self.linear.key, self.terms
        latest = designs.latest  # read once, for an executor's threads can share the designs
        if latest is None or latest[0] != key:
            latest = designs.latest = None  # so that two are never in memory at once
            latest = designs.latest = key, self._widened(linear, designs.X)
        return latest[1]

    def _widened(self, linear: Floats, X: Floats) -> Floats:
        n, n_linear = linear.shape
        design = np.empty((n, self.size))
        for rows in row_blocks(n):
            design[rows, :n_linear] = linear[rows]
            design[rows, n_linear:] = np.array([term(X[rows]) for term in self.terms]).T
        return design


class Curves(NamedTuple):
    """What a flexible model adds to the covariates, and the limits that it keeps them within."""

    terms: Terms = ()
    limits: Floats | None = None

    def basis(self, designs: Designs) -> CurvedBasis:
        """Return the basis whose linear part is orthonormal among these patients."""
        return CurvedBasis(designs.within(self.limits).full_basis, self.terms, self.limits)

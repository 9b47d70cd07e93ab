"""Means far beyond any outcome that was seen, as the log link gives for a skewed covariate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.ranges import Range
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import Finding, readable

# In widths of the outcome's range, beyond its end: for a cost, three times the greatest. A sound
# model's means can pass the end, but not by so much. It decides only whether a caution is shown.
_FAR_BEYOND = 2


def outcome_ranges(cohort: Cohort) -> tuple[Range, ...]:
    """Return the range of each outcome."""
    return tuple(Range.of(np.sort(y), may_be_codes=False) for y in cohort.outcomes.T)


@dataclass(frozen=True)
class MeansCheck:
    """Sets a model's means beside the outcomes that were seen."""

    models: OutcomeModels
    schema: Schema
    scales: Floats
    ranges: Sequence[Range]

    def _means(self, designs: Designs) -> Floats:
        """Return the means (n, arms, K), in the user's units and direction."""
        return self.models.means(designs) * (self.scales * self.schema.signs)

    def _cause(self, patient: Floats, arm: int, k: int) -> str:
        """Return the column which, were it ordinary, would move this patient's mean furthest."""
        encoder = self.schema.encoder
        variants = np.tile(patient, (1 + len(encoder.names), 1))
        for source, fitted in enumerate(encoder.ranges):
            variants[1 + source, encoder.own_features(source)] = fitted.mean if fitted else 0
        distances = np.abs(self._means(Designs(variants))[:, arm, k] - self.ranges[k].mean)
        return encoder.names[distances[1:].argmin()] if distances[1:].min() < distances[0] else ""

    def of_means(
        self, means: Floats, X: Floats, rows: Ints, watched: Sequence[int], model: str = "The model"
    ) -> Iterator[Finding]:
        """Yield a caution for each watched outcome. `rows` are the patients' places in the data."""
        barred = self.schema.contraindications
        if barred and (allowed := barred.allowed(X)) is not None:  # those means decide nothing
            means = np.where(allowed[..., None], means, [each.mean for each in self.ranges])
        for k in watched if len(X) else ():
            seen = self.ranges[k]
            reach = _FAR_BEYOND * (seen.high - seen.low)
            if seen.low - reach <= means[..., k].min() and means[..., k].max() <= seen.high + reach:
                continue
            beyond = np.maximum(means[..., k] - seen.high, seen.low - means[..., k])
            patient, arm = np.unravel_index(beyond.argmax(), beyond.shape)
            count = np.count_nonzero(beyond.max(axis=1) > reach)
            cause = self._cause(X[patient], int(arm), k)
            blame = f"The main cause is the column {cause!r}. If that" if cause else "If a"
            yield Finding(
                "exploding_means",
                f"{model} of {self.schema.outcomes[k]!r} predicts impossible means for {count} of "
                f"{len(X)} patients. One such mean can decide an average, or a tree. {blame} "
                "column is skewed, replace it by its logarithm and refit.",
                f"Row {rows[patient]} gets {readable(means[patient, arm, k])} under "
                f"{self.schema.arms[arm]!r}, but the outcome had {seen.text}.",
            )

    def of_patients(self, designs: Designs, rows: Ints | None = None) -> list[Finding]:
        """Return the cautions for the log link, and for the user's own models.

        Those are slow. So for later patients, who come without `rows`, they are asked only if
        some number is outside its range in the fit.
        """
        watched = [k for k, link in enumerate(self.models.links().links) if link == "log"]
        for part, columns in zip(self.models.parts, self.models.columns, strict=True):
            if part.regression.holds_code and (rows is not None or self._extrapolates(designs.X)):
                watched += columns
        if not (watched and self.ranges):
            return []
        rows = np.arange(len(designs.X)) if rows is None else rows
        return list(self.of_means(self._means(designs), designs.X, rows, watched))

    def _extrapolates(self, X: Floats) -> bool:
        encoder = self.schema.encoder
        for source, fitted in enumerate(encoder.ranges):
            values = X[:, encoder.own_features(source)]
            if fitted and ((values < fitted.low) | (values > fitted.high)).any():
                return True
        return False

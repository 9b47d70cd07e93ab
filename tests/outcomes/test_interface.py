"""A new kind of outcome model needs one class and one entry in the list of kinds."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import fastcomp as fc
from fastcomp._nuisance.outcomes import kinds
from fastcomp._nuisance.outcomes.interface import OutcomeModel
from fastcomp._storage import records


@dataclass(frozen=True)
class Halves(OutcomeModel):
    """Each arm's mean on either side of zero in the first covariate."""

    name = "halves"
    table: np.ndarray

    @classmethod
    def accepts(cls, choice):
        return choice == "halves"

    @classmethod
    def fit(cls, data, stream):
        cohort = data.cohort
        cells = np.eye(2 * cohort.n_arms)[(cohort.X[:, 0] > 0) * cohort.n_arms + cohort.arms]
        cells *= cohort.sample_weights[:, None]
        return cls(((cells / cells.sum(axis=0)).T @ data.observed).reshape(2, cohort.n_arms, -1))

    def means(self, designs):
        return self.table[(designs.X[:, 0] > 0).astype(int)]

    def residuals(self, data, stream):
        arms = data.cohort.arms
        return data.observed - self.means(data.designs)[np.arange(len(arms)), arms]


@pytest.mark.parametrize("estimator", [fc.CompositeRule, fc.LogitRule])
def test_a_new_kind_works_everywhere(estimator, monkeypatch, tmp_path):
    monkeypatch.setattr(kinds, "KINDS", (Halves, *kinds.KINDS))
    monkeypatch.setitem(records._RECORDS, Halves.name, Halves)  # as importing it would have
    monkeypatch.setitem(records._NAMES, Halves, Halves.name)
    X, arms, outcomes = data = fc.study.logit_clinicians(400).data
    rule = estimator("constant", outcome_model=["halves", None], withhold=False).fit(*data)
    cell = (X[:, 0] > 0) & (arms == 1)
    assert_allclose(rule.predict_outcomes(X[cell])[:, 1, 0], outcomes[cell, 0].mean())
    assert fc.bootstrap(rule, *data, n_draws=5).weights.std(axis=0).all()
    assert fc.evaluate(rule, *data, n_repeats=1).gain[0] > 0
    assert np.isfinite(list(fc.diagnose(rule, *data).figures.values())).all()
    rule.save(tmp_path / "rule.json")
    for copy in (fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule))):
        assert_allclose(copy.decision_function(X), rule.decision_function(X))


def test_mixed_kinds_keep_the_outcomes_in_order():
    data = fc.study.logit_clinicians(400, n_outcomes=3).data
    mixed = fc.LogitRule(outcome_model=["linear", LinearRegression(), "linear"]).fit(*data)
    assert_allclose(
        mixed.predict_outcomes(data[0]),
        fc.LogitRule(outcome_model="linear").fit(*data).predict_outcomes(data[0]),
    )

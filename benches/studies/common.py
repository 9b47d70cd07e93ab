"""What the studies share: how intervals and rules are judged, and a user's own model."""

import numpy as np

DRAWS = 99
NEW_PATIENTS = 20_000
EQUAL = {0: 0.5, 1: 0.5}  # they sum to one, as learned weights do
THETAS = {"paper": (1, -0.5), "strong": (1, 4, 3), "dense": (0, 1.5, -1.5, 1.5, -1.5, 1.5)}


def covered(ends, truth):
    """Return the share of the intervals that hold the truth, or NaN if all are withheld."""
    low, high, truth = np.broadcast_arrays(*ends, truth)
    holds = ((low - 1e-12 <= truth) & (truth <= high + 1e-12))[~np.isnan(low)]
    return holds.mean() if holds.size else np.nan


def column_ends(table, prefix=""):
    """Return the low and the high ends (2, rows) in one of a result's tables."""
    return table.to_frame()[[f"{prefix}low", f"{prefix}high"]].to_numpy(dtype=float).T


def of_rule(value, name):
    """Return the ends of an evaluation's interval for the learned rule."""
    return [end[0] for end in value.interval(name)]


def is_withheld(rule):
    return bool(np.isnan(rule.weights_[0]))


def has(result, code):
    findings = result.findings_ if hasattr(result, "findings_") else result.findings
    return any(finding.code == code for finding in findings)


def mean_under(cohort, arms):
    """Return the true mean outcomes (K,), were the patients given these arms."""
    return cohort.means[np.arange(len(arms)), arms].mean(axis=0)


def regret(arms, truth):
    """Return the weighted events for each 1,000 patients, beyond those under their best arms."""
    utilities = truth.means @ (0.7 * truth.weights[0] / truth.weights[0, 0])
    return 1000 * np.mean(utilities.max(axis=1) - utilities[np.arange(len(arms)), arms])


def draw_arms(stream, chances):
    return (stream.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def fit(estimator, cohort, *arguments, sample_weight=None, **settings):
    """Return a rule on one thread, for replications share them, and the data's other arguments."""
    sampling = {"groups": cohort.groups, "sample_weight": sample_weight}
    return estimator(*arguments, n_jobs=1, **settings).fit(*cohort.data, **sampling), sampling


class Line:
    """A user's own outcome model, which the package cannot look into."""

    def fit(self, X, y):
        self.coefficients_ = np.linalg.lstsq(np.insert(X, 0, 1, axis=1), y, rcond=None)[0]
        return self

    def predict(self, X):
        return np.insert(X, 0, 1, axis=1) @ self.coefficients_

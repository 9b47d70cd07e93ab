"""`evaluate`'s intervals and tests for populations, subgroups and calibration."""

import numpy as np
from scipy.special import expit

import fastcomp as fc
from fastcomp._runtime.arrays import arm_probabilities
from studies.common import EQUAL, column_ends, covered, draw_arms, fit, of_rule
from studies.replications import Study

_SEVERITY, _FRAILTY, _ELIGIBLE, _GRADE, _SITE = range(5)  # the first columns of X
_POPULATION = 50_000
_GROUP_SIZE = 40
_GROUP_STD = 0.5  # of a group's own level, and of its own departure from the effect


def _propensities(design, X):
    """Return each patient's probability of each arm (n, arms)."""
    severity, frailty, eligible, grade = X.T[:_SITE]
    log_odds = (severity + 0.4 * grade - 0.6)[:, None]
    if design == "three arms":
        log_odds = np.column_stack([log_odds, 0.7 * frailty - 0.3])
    if design == "rare outside":
        log_odds = np.where(eligible == 1, 0.5 * severity, -6.0)[:, None]
    return arm_probabilities(log_odds)


def _means(design, X, n_arms, effects_vary):
    """Return each patient's mean outcomes (n, arms, 2)."""
    severity, frailty, eligible, grade = X.T[:_SITE]
    baseline = np.column_stack([0.6 * severity + 0.3 * grade, 0.5 * frailty - 0.3 * eligible])
    if design == "bent":
        baseline[:, 0] += np.abs(severity) + 0.5 * (frailty > 0)
    effects = np.tile([0.5, -0.3], (len(X), 1))
    if effects_vary:
        effects += np.column_stack([0.4 * frailty - 0.3 * grade, 0.2 * severity])
    elif design == "rare events":  # any other odds ratio would change some risks more than others
        effects *= 0
    doses = np.arange(n_arms) / (n_arms - 1)
    linear = baseline[:, None] + doses[:, None] * effects[:, None]
    return expit(linear - 3.5) if design == "rare events" else linear


def _cohort(stream, design, n, effects_vary):
    """Return a cohort, whose true means are those of an average group."""
    groups = np.arange(n) // (_GROUP_SIZE if design == "clusters" else 1)
    X = np.column_stack(
        [
            stream.normal(size=(n, 2)),
            stream.random(n) < (0.2 if design == "rare outside" else 0.4),
            stream.choice(3, n, p=[0.45, 0.35, 0.2]),
            groups % 2,
            stream.normal(size=(n, 3)),
        ]
    )
    propensities = _propensities(design, X)
    arms = draw_arms(stream, propensities)
    means = _means(design, X, propensities.shape[1], effects_vary)
    expected = means[np.arange(n), arms]
    noise = stream.normal(size=(n, 2))
    if design == "skewed":
        noise[:, 0] = np.exp(noise[:, 0]) - np.exp(0.5)
    if design == "clusters":
        levels, departures = stream.normal(0, _GROUP_STD, (2, groups[-1] + 1, 2))[:, groups]
        noise += levels + departures * arms[:, None]
    outcomes = expected + noise
    if design == "rare events":
        outcomes = 1.0 * (stream.random((n, 2)) < expected)
    clusters = groups if design == "clusters" else None
    return fc.study.ArmsSimulation(X, arms, outcomes, np.full((n, 2), 0.5), means, clusters)


def _fit(stream, design, effects_vary):
    """Return a rule with stated weights, its cohort, and what `evaluate` must be given besides."""
    n = {"rare events": 4000, "rare outside": 4000, "small": 400}.get(design, 2000)
    cohort = _cohort(stream, design, n, effects_vary)
    # Sample weights are unrelated to the patients, and so change no truth.
    sample_weight = stream.lognormal(0, 0.7, n) if design == "sample weights" else None
    rule, sampling = fit(fc.LogitRule, cohort, EQUAL, sample_weight=sample_weight)
    return rule, cohort, sampling


class _Truth:
    """The true means among some patients, for the rule that the whole cohort gave."""

    def __init__(self, rule, patients, rows):
        self.X = patients.X[rows]
        self.means = patients.means[rows]
        everyone = np.arange(len(self.X))
        self.under_rule = self.means[everyone, rule.predict(self.X)]
        self.changes = self.under_rule - self.means[everyone, patients.treatment[rows]]
        self.later, self.earlier = np.tril_indices(self.means.shape[1], -1)
        self.effects = self.means[:, self.later] - self.means[:, self.earlier]  # (n, pairs, 2)
        predicted = rule.predict_outcomes(self.X).mean(axis=2)
        self.ranks = np.argsort(predicted[:, self.later] - predicted[:, self.earlier], axis=0)

    def fifths(self):
        """Return each pair of arms' gain in each fifth, flattened."""
        ranked = np.take_along_axis(self.effects.mean(axis=2), self.ranks, axis=0)
        return np.transpose([fifth.mean(axis=0) for fifth in np.array_split(ranked, 5)]).ravel()

    def by_grade(self):
        """Return every effect and then the gain, in each grade."""
        both = np.column_stack([self.effects.reshape(len(self.X), -1), self.changes.mean(axis=1)])
        return np.transpose([both[self.X[:, _GRADE] == grade].mean(axis=0) for grade in range(3)])


def coverage(stream, design):
    """Those with overlap are chosen from the cohort, so their truth is that of those patients."""
    kind, name = design
    rule, cohort, sampling = _fit(stream, kind, effects_vary=True)
    others = _cohort(stream, kind, _POPULATION, effects_vary=True)
    population, rows = {
        "default": (None, slice(None)),
        "overlap": ("overlap", slice(None)),
        "received": ({"received": 1}, others.treatment == 1),
        "chosen": (cohort.X[:, _ELIGIBLE] == 1, others.X[:, _ELIGIBLE] == 1),
    }[name]
    held = fc.evaluate(rule, *cohort.data, population=population, subgroups=_GRADE, **sampling)
    is_trimmed = name in ("default", "overlap") and not held.population.all()
    truth = _Truth(rule, cohort, held.population) if is_trimmed else _Truth(rule, others, rows)
    changes = [held.difference("learned rule", "standard care", outcome=k)[1:] for k in range(2)]
    by_grade, true_by_grade = column_ends(held.subgroups).reshape(2, -1, 3), truth.by_grade()
    figures = {
        "effects": covered(column_ends(held.effects), truth.effects.mean(axis=0).ravel()),
        "gain": covered(of_rule(held, "gain"), truth.changes.mean()),
        "changes": covered(np.transpose(changes), truth.changes.mean(axis=0)),
        "means": covered(of_rule(held, "outcomes"), truth.under_rule.mean(axis=0)),
        "subgroups": covered(by_grade[:, :-1], true_by_grade[:-1]),
        "subgroup gains": covered(by_grade[:, -1], true_by_grade[-1]),
        "fifths": covered(column_ends(held.calibration), truth.fifths()),
        "subgroups differ": held.subgroups.to_frame()["p-value"][0] < 0.05,
        "ranking": held.calibration.to_frame()["p-value"][0] < 0.05,
    }
    if kind == "rare events":
        risks = truth.means.mean(axis=0)
        figures["risk ratios"] = covered(column_ends(held.effects, "ratio "), risks[1] / risks[0])
    return figures


def size(stream, design):
    """Measure how often each test rejects, when every patient has the same effects."""
    rule, cohort, sampling = _fit(stream, design, effects_vary=False)
    held = fc.evaluate(rule, *cohort.data, subgroups=[_GRADE, _SITE], **sampling)
    table = held.subgroups.to_frame().query("outcome != 'composite'")
    rejects, by_grade = table["p-value"] < 0.05, table.covariate == f"x{_GRADE}"
    return {
        "by grade": rejects[by_grade].mean(),
        "by site": rejects[~by_grade].mean(),
        "ranking": np.mean(held.calibration.to_frame()["p-value"] < 0.05),
    }


DESIGNS = "two arms", "rare events", "three arms", "clusters", "sample weights", "skewed", "small"
POPULATIONS = (
    *((design, "default") for design in (*DESIGNS, "bent", "rare outside")),
    *((design, name) for design in DESIGNS[:2] for name in ("overlap", "received", "chosen")),
)
STUDIES = {
    "populations": Study(coverage, POPULATIONS, 120),
    "subgroup-tests": Study(size, DESIGNS, 200),
}

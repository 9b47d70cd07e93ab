"""Net benefit, the ICER, effects by baseline risk, and the depth that `analyze` chooses."""

import numpy as np
from scipy.special import expit

import fastcomp as fc
from studies.common import NEW_PATIENTS, column_ends, covered, draw_arms, mean_under
from studies.replications import Study

_RATES = 10_000, 25_000, 60_000
_SPREADS = {"skewed": 1.0, "very skewed": 1.5}  # of the cost's logarithm
_MODIFIERS = {"rare events": 0, "rare events, harming some": 0.5}  # of the odds ratio


def _economy(stream, kind, n):
    """A drug adds years and multiplies a lognormal cost. Both outcomes are turned to be good."""
    if kind in _MODIFIERS:
        return fc.study.anticoagulation(n, _MODIFIERS[kind], stream, harm="cost")
    X = stream.normal(size=(n, 4))
    gained = (0.02 if kind == "weak effect" else 0.2) + 0.2 * X[:, 1]
    years = 0.5 * X[:, 0] + np.abs(X[:, 0]) * (kind == "bent")
    cost = 10_000 * np.exp(0.3 * X[:, 0])
    means = np.stack([np.c_[years, -cost], np.c_[years + gained, -1.5 * cost]], axis=1)
    arms = 1 * (stream.random(n) < expit(0.5 * X[:, 0] + 0.3 * X[:, 1]))
    outcomes, spread = means[np.arange(n), arms], _SPREADS.get(kind, 1.0)
    outcomes[:, 0] += stream.normal(0, 0.7, n)
    outcomes[:, 1] *= stream.lognormal(-(spread**2) / 2, spread, n)
    return fc.study.ArmsSimulation(X, arms, outcomes, np.full((n, 2), 0.5), means)


def _holds_ratio(row, truth):
    return row.low <= truth <= row.high and not row["excluded low"] < truth < row["excluded high"]


def net_benefit(stream, design):
    """The truth at each rate is that of the rule which the whole cohort gives for it."""
    kind, n = design
    cohort, new = _economy(stream, kind, n), _economy(stream, kind, NEW_PATIENTS)
    rule = fc.LogitRule({0: _RATES[1], 1: 1}, n_jobs=1).fit(*cohort.data)
    held = fc.evaluate(rule, *cohort.data, rates=_RATES, population="everyone")
    predicted, weights = rule.predict_outcomes(new.X), np.c_[_RATES, np.ones(len(_RATES))]
    means = np.array([mean_under(new, (predicted @ own).argmax(axis=1)) for own in weights])
    of_arms, of_care = new.means.mean(axis=0), mean_under(new, new.treatment)
    utilities = np.sum(means * weights, axis=1)
    rates = held.tradeoff.to_frame()
    ratios = held.cost_effectiveness(0, 1).to_frame().set_index("policy")
    changes = {"all 1": of_arms[1] - of_care, "learned rule": means[1] - of_care}
    holds = [_holds_ratio(ratios.loc[name], -x[1] / x[0]) for name, x in changes.items()]
    effects = new.means[:, 1] - new.means[:, 0]
    fifths = [
        part.mean()
        for k in range(2)
        for part in np.array_split(effects[np.argsort(-predicted[:, 0, k]), k], 5)
    ]
    by_risk = column_ends(held.by_risk)
    return {
        "net benefit": covered(column_ends(held.tradeoff), utilities - weights @ of_care),
        "lead": covered(
            column_ends(held.tradeoff, "lead "), utilities - (weights @ of_arms.T).max(axis=1)
        ),
        "means": covered([rates.filter(like=f"{x} of") for x in ("low", "high")], means),
        "drug's ICER": holds[0],
        "rule's ICER": holds[1],
        "drug's is unbounded": np.isinf(ratios.high["all 1"]),
        "effects by risk": covered(by_risk, fifths),
    }


_EFFECTS = {
    "inert": lambda X: 0 * X[:, 0],
    "one arm best": lambda X: 0.3 + 0 * X[:, 0],
    "weak step": lambda X: np.where(X[:, 2] > 0, 0.15, -0.15),
    "one step": lambda X: np.where(X[:, 2] > 0, 0.5, -0.5),
    "two slopes": lambda X: 0.5 * (X[:, 2] + X[:, 3]),
}


def _for_trees(stream, design, n):
    effect, kind = design
    X = stream.normal(size=(n, 5))
    n_arms = 3 if kind == "three arms" else 2
    chances = np.exp(np.outer(X[:, 0] * (kind == "confounded"), np.arange(n_arms)))
    arms = draw_arms(stream, chances / chances.sum(axis=1, keepdims=True))
    means = np.repeat(X[:, None, :2], n_arms, axis=1)
    means[:, -1, 0] += _EFFECTS[effect](X)
    if kind == "rare events":
        means = -expit(-3 - 0.7 * means)
    outcomes = means[np.arange(n), arms] + stream.normal(size=(n, 2))
    if kind == "rare events":
        outcomes = -1.0 * (stream.random((n, 2)) < -means[np.arange(n), arms])
    return fc.study.ArmsSimulation(X, arms, outcomes, np.full((n, 2), 0.5), means)


def tree_depth(stream, design):
    """There are 1,000 patients. Regrets are in thousandths of the outcomes' sum."""
    cohort, new = (_for_trees(stream, design, n) for n in (1000, NEW_PATIENTS))
    X = dict(zip("abcde", cohort.X.T, strict=True))
    frame = X | {"arm": cohort.treatment, "y": cohort.outcomes[:, 0], "z": cohort.outcomes[:, 1]}
    outcomes, weights = dict.fromkeys("yz", "higher"), dict.fromkeys("yz", 1)
    report = fc.analyze(frame, "arm", list(X), outcomes, weights, rates=[1], n_draws=39, n_jobs=1)
    chosen, deep = (
        mean_under(new, tree.predict(dict(zip(X, new.X.T, strict=True)))).sum()
        for tree in (report.tree, fc.simplify(report.rule, X))
    )
    best, care = new.means.sum(axis=2).max(axis=1).mean(), mean_under(new, new.treatment).sum()
    return {
        "one leaf": not report.tree.columns,
        "regret": 1000 * (best - chosen),
        "regret at depth 2": 1000 * (best - deep),
        "tree's gain": covered(report.value.difference("tree", "standard care")[1:], chosen - care),
    }


STUDIES = {
    "net-benefit": Study(
        net_benefit,
        (
            ("skewed", 400),
            ("skewed", 2000),
            ("very skewed", 400),
            ("very skewed", 2000),
            ("weak effect", 1000),
            ("bent", 1000),
            *((kind, 4000) for kind in _MODIFIERS),
        ),
        300,
    ),
    "tree-depth": Study(
        tree_depth,
        (
            *(("inert", kind) for kind in ("trial", "confounded", "three arms", "rare events")),
            *((effect, "confounded") for effect in list(_EFFECTS)[1:]),
        ),
        300,
    ),
}

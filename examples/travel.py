"""A control with a known answer: what travellers will pay to save an hour.

The file records the cost and time of every mode on offer, so the trade-off can be estimated with
nothing hidden. fastcomp is shown only the mode taken, as it would be with patients. The data are
F. Koppelman's VIA Rail survey of journeys between Montreal and Toronto, distributed as ModeCanada
in the R package mlogit.
"""

import warnings

import numpy as np
from cohort_files import Table, keep_rows, numbers, run

import fastcomp as fc

MODES = ["car", "train", "air"]
COVARIATES = ["dist", "income", "urban"]
NEEDED = ["choice", *COVARIATES, *(f"{kind}_{mode}" for kind in ("time", "cost") for mode in MODES)]
MODELS = {  # the habit, and the outcome model
    "no habit": (None, "linear"),
    "constant habit": ("constant", "linear"),
    "pooled, no habit": (None, "pooled"),
    "pooled, a habit": ("constant", "pooled"),
    "flexible, no habit": (None, "flexible"),
    "flexible, a habit": ("constant", "flexible"),
}
ROW = "{:<20}{:>16}{:>16}{:>20}{:>16}"


def offers(table: Table) -> np.ndarray:
    """(journeys, modes, 2): hours and dollars."""
    columns = [[numbers(table, f"{kind}_{mode}") for mode in MODES] for kind in ("time", "cost")]
    return np.array(columns).T / [60, 1]


def analyse(table: Table, draws: int) -> None:
    table["choice"] = [mode.strip().lower() for mode in table["choice"]]
    table = keep_rows(
        table, np.isin(table["choice"], MODES) & np.isfinite(offers(table)).all(axis=(1, 2))
    )
    on_offer, taken = offers(table), np.array([MODES.index(mode) for mode in table["choice"]])
    hours, dollars = on_offer[np.arange(len(taken)), taken].T
    data = (
        {name: table[name] for name in COVARIATES},
        table["choice"],
        {"hour": hours, "dollars": dollars},
    )
    # Travellers on one route share its fare and time, so rows repeat without being copies.
    warnings.filterwarnings("ignore", ".*rows repeat an earlier row", fc.FastcompWarning)
    print(f"Dollars for an hour, from {len(taken):,} journeys by car, train or air.\n")
    print(ROW.format("model", "nothing hidden", "mode taken", "95% interval", "log-likelihood"))
    for name, (habit, model) in MODELS.items():
        known = fc.kernels.conditional_logit(
            on_offer, taken, habit_design=habit and np.ones((len(taken), 1))
        )
        rule = fc.LogitRule(
            habit=habit, lower_is_better=["hour", "dollars"], outcome_model=model
        ).fit(*data)
        low, high = fc.bootstrap(rule, *data, n_draws=draws).exchange_rate("hour", "dollars")
        rates = known.coefficients[0] / known.coefficients[1], rule.exchange_rate("hour", "dollars")
        print(
            ROW.format(
                name,
                *("withheld" if np.isnan(rate) else f"{rate:.3f}" for rate in rates),
                f"{low:.1f} to {high:.1f}",
                f"{rule.loglik_:.3f}",
            )
        )
    print(
        "\nThe covariates miss part of each route, which biases the estimates from the mode taken."
    )
    print("diagnose finds that the model leaves something out, and the intervals allow for it.\n")
    print(fc.diagnose(rule, *data))


if __name__ == "__main__":
    run(analyse, NEEDED, __doc__, 99)

"""The paper's comparison of three models with standard care, on a simulated cohort.

STEP-BD is restricted, so these patients only share its shape. Nothing here is a clinical finding.
"""

import fastcomp as fc

MODELS = {
    "fixed-fixed": ("constant", "constant"),
    "fixed-variable": ("constant", "covariates"),
    "variable-variable": ("covariates", "covariates"),
}
ROW = "{:<19}{:>14}{:>14}{:>13}{:>8}{:>10}"


def outcome_cells(value: fc.inference.Evaluation, policy: int) -> list[str]:
    pairs = zip(value.outcomes[policy], value.outcomes_se[policy], strict=True)
    return [*(f"{mean:.3f} ({se:.3f})" for mean, se in pairs), f"{value.gain_percent[policy]:.1f}%"]


def main() -> None:
    data = fc.study.bipolar(1500)
    print("Simulated cohort; five folds, inverse-probability-weighted; lower scores are better.\n")
    print(ROW.format("policy", "depression", "mania", "improvement", "weight", "accuracy"))
    for name, (utility, accuracy) in MODELS.items():
        # The simpler models are wrong here, so their weights could be withheld.
        rule = fc.CompositeRule(
            utility, accuracy, ["depression", "mania"], outcome_model="linear", withhold=False
        ).fit(*data)
        value = fc.evaluate(rule, *data, cv=5, method="ipw")
        estimates = f"{rule.weights_[0]:.3f}", f"{rule.accuracy_:.3f}"
        print(ROW.format(name, *outcome_cells(value, 0), *estimates))
    print(ROW.format("standard care", *outcome_cells(value, -1), "", "").rstrip())
    print("\nImprovement is in each model's own composite; weight is depression's mean weight.\n")
    print(fc.heterogeneity_test(rule, *data))


if __name__ == "__main__":
    main()

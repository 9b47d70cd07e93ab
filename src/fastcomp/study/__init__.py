"""The paper's generative models, and the simulation studies that rerun its tables."""

from fastcomp.study._report import StudyResults
from fastcomp.study._run import run
from fastcomp.study.clinical_designs import anticoagulation, registry
from fastcomp.study.designs import (
    Simulation,
    bipolar,
    fixed_utility,
    heterogeneity,
    misspecified,
    patient_specific,
    three_outcomes,
    variable_accuracy,
)
from fastcomp.study.harder_designs import ArmsSimulation, logit_clinicians, noisy_outcome

__all__ = [
    "ArmsSimulation",
    "Simulation",
    "StudyResults",
    "anticoagulation",
    "bipolar",
    "fixed_utility",
    "heterogeneity",
    "logit_clinicians",
    "misspecified",
    "noisy_outcome",
    "patient_specific",
    "registry",
    "run",
    "three_outcomes",
    "variable_accuracy",
]

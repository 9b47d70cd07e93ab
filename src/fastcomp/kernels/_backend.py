"""The compiled backend. Each folder's calls.py allocates results and runs its kernels."""

# ruff: noqa: F401
import os

try:
    from fastcomp.kernels._core import machine
    from fastcomp.kernels._core.calls import all_below, mean_weights
    from fastcomp.kernels._logit.calls import fit_logit, refit_logit_each
    from fastcomp.kernels._outcomes.calls import (
        atom_squares,
        augmented_payoffs,
        best_atoms,
        bin_sums,
        expected_payoffs,
        fit_pooled,
    )
    from fastcomp.kernels._paper.calls import absolute_sums, least_deviations, metropolis_each
    from fastcomp.kernels._threshold.calls import (
        continue_chains,
        fit_each,
        recommend_if_below,
        refit_each,
        sample_joint,
        search,
        shortfall,
        sweep_scores,
    )
    from fastcomp.kernels._tree.calls import search_tree
except ImportError as error:
    raise ImportError(
        "fastcomp's compiled kernels did not load. Install the package (pip install PATH) "
        "rather than importing it from its source folder."
    ) from error

if os.environ.get("FASTCOMP_ISA"):
    machine.select_instruction_set(os.environ["FASTCOMP_ISA"])

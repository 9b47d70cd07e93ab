"""The functions of fastcomp.kernels in plain NumPy. `n_threads` is accepted and unused."""

from fastcomp._engine.checked import ArrayFunctions as _ArrayFunctions
from fastcomp._engine.checked_tree import TreeFunctions as _TreeFunctions

__all__ = [
    "agreement",
    "conditional_logit",
    "constant_search",
    "k_tilde",
    "k_tilde_argmin",
    "metropolis",
    "policy_tree",
    "profile_fit",
]

_reference = _ArrayFunctions("reference")
agreement = _reference.agreement
profile_fit = _reference.profile_fit
constant_search = _reference.constant_search
metropolis = _reference.metropolis
k_tilde = _reference.k_tilde
k_tilde_argmin = _reference.k_tilde_argmin
conditional_logit = _reference.conditional_logit
policy_tree = _TreeFunctions(_reference.backend).policy_tree

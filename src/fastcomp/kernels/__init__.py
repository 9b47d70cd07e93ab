"""Compiled, parallel kernels: arrays in, arrays out. fastcomp.reference has their twins."""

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

_compiled = _ArrayFunctions("compiled")
agreement = _compiled.agreement
profile_fit = _compiled.profile_fit
constant_search = _compiled.constant_search
metropolis = _compiled.metropolis
k_tilde = _compiled.k_tilde
k_tilde_argmin = _compiled.k_tilde_argmin
conditional_logit = _compiled.conditional_logit
policy_tree = _TreeFunctions(_compiled.backend).policy_tree

"""Fit the pooled regression. Its twin in reference/ is the readable account.

The main effects' prior is the same at every spread. So they are eliminated once for each pass, and
each spread factorises only what is left: the equations of the unknowns that let effects vary.
"""

from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int64_t

from fastcomp.kernels._core.linalg cimport cholesky, invert_lower, solve_with_factor
from fastcomp.kernels._core.machine cimport (
    Arena, address, check_stop, copy, doubles, fill, inner, release,
)
from fastcomp.kernels._outcomes.links cimport IDENTITY
from fastcomp.kernels._outcomes.patients cimport BoundPatients, Patients, Totals, sum_patients
from fastcomp.kernels._outcomes.risk_sets cimport update_exposures

from fastcomp._runtime import constants

cdef double LEAST_DISPERSION = constants.LEAST_DISPERSION
cdef Py_ssize_t MAX_ITERATIONS = constants.MAX_ITERATIONS
cdef double PILOT_DECREMENT = constants.PILOT_DECREMENT
cdef double POOLED_DECREMENT = constants.POOLED_DECREMENT

cdef struct Fit:
    Patients* patients
    Py_ssize_t main, varying  # how many unknowns are of each kind
    const int64_t* columns  # with the next, PooledProblem.unknowns
    const double* loadings
    const double* offsets
    const double* ridge
    bint dispersed
    double dispersion, effective_dof
    Totals totals  # at the unknowns
    double* unknowns
    double* origin
    double* step
    double* coefficients  # (arms, q)
    Py_ssize_t n_sets  # of Cox's model: its strata times its bins
    double* drift  # (unknowns, n_sets)
    # With the main unknowns eliminated:
    double* main_root  # (main, main): the inverse of their Hessian's factor
    double* coupling  # (varying, main): the Hessian between the two kinds, times that root
    double* remainder  # (varying, varying): the Hessian that is left, without the prior
    double* gradient  # the main part times the root, then what is left of the other
    double* factor  # (varying, varying): of the remainder, with one spread's prior


cdef int make_fit(Arena* arena, Fit* fit) except -1 nogil:
    """At unknowns of zero. The caller has set the patients and the numbers of unknowns."""
    cdef Py_ssize_t q = fit.patients.q, arms = fit.patients.n_arms, size = fit.main + fit.varying
    fit.totals.gradient, fit.coefficients = doubles(arena, arms * q), doubles(arena, arms * q)
    fit.totals.information = doubles(arena, arms * q * q)
    fit.unknowns, fit.origin = doubles(arena, size), doubles(arena, size)
    fit.step, fit.gradient = doubles(arena, size), doubles(arena, size)
    fit.n_sets = fit.patients.sets.strata * fit.patients.sets.bins
    fit.drift = doubles(arena, size * fit.n_sets)
    fit.main_root = doubles(arena, fit.main * fit.main)
    fit.coupling = doubles(arena, fit.varying * fit.main)
    fit.remainder = doubles(arena, fit.varying * fit.varying)
    fit.factor = doubles(arena, fit.varying * fit.varying)
    return 0


cdef void expand(const Fit* fit, const double* unknowns, double* coefficients) noexcept nogil:
    """Write each arm's coefficients (arms, q)."""
    cdef Py_ssize_t arm, j, q = fit.patients.q, arms = fit.patients.n_arms
    fill(coefficients, 0, arms * q)
    for arm in range(arms):
        coefficients[arm * q] = fit.offsets[arm]
        for j in range(fit.main + fit.varying):
            coefficients[arm * q + fit.columns[j]] += fit.loadings[j * arms + arm] * unknowns[j]


cdef int evaluate(Fit* fit, bint first) except -1 nogil:
    """One pass at the unknowns. Under the identity link the information never changes."""
    cdef double of_baseline = 0
    expand(fit, fit.unknowns, fit.coefficients)
    if fit.n_sets:
        update_exposures(fit.patients, fit.coefficients, &of_baseline)
    sum_patients(fit.patients, fit.coefficients, first or fit.patients.link != IDENTITY,
                 &fit.totals)
    fit.totals.loglik += of_baseline
    return 0


cdef void set_dispersion(Fit* fit, double effective_dof) noexcept nogil:
    cdef double total = fit.patients.total_weight
    fit.effective_dof, fit.dispersion = effective_dof, 1
    if fit.dispersed:
        fit.dispersion = max(LEAST_DISPERSION, fit.totals.squares / fit.totals.variances * total
                             / max(total - effective_dof, 1.0))


cdef inline double* hessian_cell(const Fit* fit, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    """Of the lower triangle."""
    if row < fit.main:
        return fit.main_root + row * fit.main + column
    if column < fit.main:
        return fit.coupling + (row - fit.main) * fit.main + column
    return fit.remainder + (row - fit.main) * fit.varying + column - fit.main


cdef void assemble(Fit* fit, double* work) noexcept nogil:
    """The log-likelihood's gradient and information in the unknowns. `work` is as long as those."""
    cdef Py_ssize_t arm, j, k, place, q = fit.patients.q, arms = fit.patients.n_arms
    cdef const double* information
    cdef double* drift
    cdef double share
    for j in range(fit.main + fit.varying):
        fit.gradient[j] = 0
        drift = fit.drift + j * fit.n_sets
        fill(drift, 0, fit.n_sets)
        fill(work, 0, j + 1)
        for arm in range(arms):
            share = fit.loadings[j * arms + arm] / fit.dispersion
            place = arm * q + fit.columns[j]
            fit.gradient[j] += share * fit.totals.gradient[place]
            information = fit.totals.information + place * q
            for k in range(j + 1):
                work[k] += share * fit.loadings[k * arms + arm] * information[fit.columns[k]]
            for k in range(fit.n_sets):
                drift[k] += (fit.loadings[j * arms + arm]
                             * fit.patients.sets.drift[place * fit.n_sets + k])
        for k in range(j + 1 if fit.n_sets else 0):
            work[k] -= inner(drift, fit.drift + k * fit.n_sets, fit.n_sets) / fit.dispersion
        for k in range(j + 1):
            hessian_cell(fit, j, k)[0] = work[k]


cdef void times_root(const Fit* fit, double* vector) noexcept nogil:
    """Overwrite `vector` (main) with main_root @ vector."""
    cdef Py_ssize_t j
    for j in range(fit.main - 1, -1, -1):
        vector[j] = inner(fit.main_root + j * fit.main, vector, j + 1)


cdef int eliminate_main(Fit* fit) except -1 nogil:
    cdef Py_ssize_t j, k, main = fit.main
    cdef double* row
    assemble(fit, fit.step)
    for j in range(main):
        fit.main_root[j * main + j] += fit.ridge[j]
        fit.gradient[j] -= fit.ridge[j] * fit.unknowns[j]
    cholesky(fit.main_root, main, 1e-15, False, fit.patients.stop)
    invert_lower(fit.main_root, main, fit.patients.stop)
    times_root(fit, fit.gradient)
    for j in range(fit.varying):
        check_stop(fit.patients.stop)
        row = fit.coupling + j * main
        times_root(fit, row)
        fit.gradient[main + j] -= inner(row, fit.gradient, main)
        for k in range(j + 1):
            fit.remainder[j * fit.varying + k] -= inner(row, fit.coupling + k * main, main)
        # Rounding may leave a little less than nothing.
        fit.remainder[j * (fit.varying + 1)] += 1e-14 * inner(row, row, main)
    return 0


cdef double newton_step(Fit* fit, double spread) noexcept nogil:
    """Write the step at this spread, and the factor behind it. Returns the squared decrement."""
    cdef Py_ssize_t j, k, main = fit.main, varying = fit.varying
    cdef double* step = fit.step
    cdef double total, precision = 1 / (spread * spread)
    cdef double decrement = inner(fit.gradient, fit.gradient, main)
    copy(fit.factor, fit.remainder, varying * varying)
    copy(step, fit.gradient, main + varying)
    for j in range(varying):
        fit.factor[j * varying + j] += precision
        step[main + j] -= precision * fit.unknowns[main + j]
    cholesky(fit.factor, varying, 1e-15, False, fit.patients.stop)
    solve_with_factor(fit.factor, varying, step + main)
    for j in range(varying):
        decrement += step[main + j] * (fit.gradient[main + j] - precision * fit.unknowns[main + j])
        for k in range(main):
            step[k] -= fit.coupling[j * main + k] * step[main + j]
    for j in range(main):
        total = 0
        for k in range(j, main):
            total += fit.main_root[k * main + j] * step[k]
        step[j] = total
    return decrement


cdef double penalty(const Fit* fit, double spread) noexcept nogil:
    cdef Py_ssize_t j
    cdef const double* varying = fit.unknowns + fit.main
    cdef double total = inner(varying, varying, fit.varying) / (spread * spread)
    for j in range(fit.main):
        total += fit.ridge[j] * fit.unknowns[j] * fit.unknowns[j]
    return 0.5 * total


cdef int line_search(Fit* fit, double spread) except -1 nogil:
    cdef Py_ssize_t j, _halving, size = fit.main + fit.varying
    cdef double before = fit.totals.loglik / fit.dispersion - penalty(fit, spread)
    copy(fit.origin, fit.unknowns, size)
    for _halving in range(40):
        for j in range(size):
            fit.unknowns[j] = fit.origin[j] + fit.step[j]
            fit.step[j] *= 0.5
        evaluate(fit, False)
        if (fit.totals.loglik / fit.dispersion - penalty(fit, spread)
                >= before - 1e-12 * fabs(before)):
            break
    return 0


cdef bint climb(Fit* fit, double spread, double settled) except -1 nogil:
    """Newton-Raphson, and then a new dispersion. Says whether it converged. The main unknowns are
    eliminated before and after."""
    cdef Py_ssize_t j, _iteration
    cdef double shrunk = 0
    cdef bint converged = False
    for _iteration in range(MAX_ITERATIONS):
        converged = newton_step(fit, spread) < settled
        if converged:
            break
        line_search(fit, spread)
        eliminate_main(fit)
    invert_lower(fit.factor, fit.varying, fit.patients.stop)
    for j in range(fit.varying):
        shrunk += inner(fit.factor + j * fit.varying, fit.factor + j * fit.varying, j + 1)
    set_dispersion(fit, fit.main + fit.varying - shrunk / (spread * spread))
    if fit.dispersed:
        eliminate_main(fit)
    return converged


cdef double weigh_spreads(Fit* fit, const double* spreads, Py_ssize_t count, double* candidates,
                          double* probabilities) noexcept nogil:
    """Write each spread's coefficients and chance. Returns the spreads' geometric mean."""
    cdef Py_ssize_t s, j, top = 0
    cdef double best, total = 0, log_mean = 0
    for s in range(count):
        probabilities[s] = 0.5 * newton_step(fit, spreads[s]) - penalty(fit, spreads[s])
        for j in range(fit.varying):
            probabilities[s] -= log(spreads[s] * fit.factor[j * (fit.varying + 1)])
        for j in range(fit.main + fit.varying):
            fit.step[j] += fit.unknowns[j]
        expand(fit, fit.step, candidates + s * fit.patients.n_arms * fit.patients.q)
        top = s if probabilities[s] > probabilities[top] else top
    best = probabilities[top]
    for s in range(count):
        probabilities[s] = exp(probabilities[s] - best)
        total += probabilities[s]
    for s in range(count):
        probabilities[s] /= total
        log_mean += probabilities[s] * log(spreads[s])
    return exp(log_mean)


def fit(BoundPatients bound, source, double[:, :, ::1] candidates, double[::1] probabilities,
        double[:, :, ::1] information, double[:, ::1] drift):
    """Fill in the arrays of a PooledSolution, and return the rest of it."""
    cdef Arena arena
    cdef Fit state
    columns, loadings = source.unknowns
    cdef const int64_t[::1] column_view = columns
    cdef const double* spreads = address(source.spreads)
    cdef double* written = &information[0, 0, 0]
    cdef Py_ssize_t j, k, count = probabilities.shape[0], size = information.size
    cdef double spread
    cdef bint converged
    arena.last = NULL
    state.patients = &bound.patients
    state.main = len(source.ridge)
    state.varying = len(columns) - state.main
    state.columns = &column_view[0]
    state.loadings = address(loadings)
    state.offsets, state.ridge = address(source.offsets), address(source.ridge)
    state.dispersed = source.dispersed
    try:
        with nogil:
            make_fit(&arena, &state)
            evaluate(&state, True)
            set_dispersion(&state, 0)
            eliminate_main(&state)
            climb(&state, spreads[0], PILOT_DECREMENT)
            spread = weigh_spreads(&state, spreads, count, &candidates[0, 0, 0], &probabilities[0])
            converged = climb(&state, spread, POOLED_DECREMENT)
            weigh_spreads(&state, spreads, count, &candidates[0, 0, 0], &probabilities[0])
            for j in range(size):
                written[j] = state.totals.information[j] / state.dispersion
            for j in range(drift.shape[0]):
                for k in range(state.n_sets):
                    drift[j, k] = (state.patients.sets.drift[j * state.n_sets + k]
                                   / sqrt(state.dispersion))
    finally:
        release(&arena)
    return state.dispersion, state.effective_dof, converged

"""Numbers that both backends must share to give one answer. The kernels read them on import."""

# In standard deviations of the outcome. Anything smaller is rounding, and must not decide an arm.
ZERO_CONTRAST = 1e-10
# In choosing an arm, no standardised weight is less than this, which is only enough to break a tie.
TIE_BREAKING_WEIGHT = 1e-9
# A term is dropped if it has less than this share of its sum of squares left, once earlier terms
# are taken out. A Gram matrix is rounded at about 1e-16, so both shares stand above its noise.
SPANNED_OUTCOME_TERM = 1e-10
SPANNED_CHOICE_TERM = 1e-13

# Logistic fits. A squared Newton decrement, g' inv(H) g, is the squared length of the next step in
# standard errors, and twice the log-likelihood that it would gain.

# Scores closer than this are equal, and the first one wins, so that rounding does not choose.
TIE = 1e-9
# Subtracting FLOOR * sum(eta**2) / 2 keeps coefficients finite under separation, whatever the
# units, and otherwise moves them in about the ninth digit.
FLOOR = 1e-9
CONVERGED = 1e-12  # a squared decrement: the score is then known far more closely than TIE
MAX_ITERATIONS = 200  # only ends a fit that does not settle
# A fit is separated if lifting the floor would change eta by more than this sum of squares. That
# step moves a perfectly predicted patient by about one, and a finite maximum by next to nothing.
SEPARATED = 0.01

# The conditional logit stops at this mean square step in utility. Newton's last step squares the
# error; Gauss-Newton's does not, so it must be shorter.
NEWTON_SETTLED = 3e-8
GAUSS_NEWTON_SETTLED = 1e-9
# If the iterations run out, this squared decrement still counts as converged. It is a thirtieth of
# a standard error.
NEARLY_SETTLED = 1e-3
# The root mean square change that one step may make in utility, or in the log-odds of the weights,
# over and above the present utilities' own size. Newton's quadratic is a poor guide further out.
LONGEST_STEP = 4.0

# The pooled outcome model

# Only keeps exp finite under the log link. A response has a mean of one, but a hazard can get half
# way to this, as that of censoring does when the date of entry is a covariate.
LARGEST_LOG_MEAN = 150.0
LEAST_DISPERSION = 1e-12  # outcomes without noise still have a likelihood
# Late entrants are subtracted from a risk set's total, which is raised by this share of them.
RISK_SET_ROUNDING = 1e-14
# Squared Newton decrements. One more step always follows, and squares the error.
PILOT_DECREMENT = 0.1  # a third of a standard error, for a fit that is only a starting point
POOLED_DECREMENT = 1e-6  # a thousandth of one

# The search for curves

# Statistics that differ by less than this share are equal, so that rounding does not choose.
CURVE_TIE = 1e-8
# This share of a term's sum of squares is added to what the model leaves of it, which keeps a term
# that is already in the model from dividing rounding error by rounding error.
SPANNED_CURVE = 1e-12

# Constant weights

SAME_THRESHOLD = 1e-11  # in log-odds; equal patients can differ by rounding
LEAST_START_WEIGHT = 1e-12  # a weight of zero must still give a chain finite log-odds to start from

# Adaptive chains. The numbers in this part are tuning choices, and have no derivation. They decide
# how quickly a chain mixes, and so its Monte Carlo error or how near it comes to a maximum. They do
# not change the posterior that it samples.

SHAPED, RIDGE, SLOPES, GUIDED = range(4)  # the kinds of move
WARM_UP_TENTHS = 3  # of a chain's steps, which tune it and are not kept
# Target rates of acceptance. The best for a random walk on a smooth density in many dimensions is
# 0.234 (Roberts, Gelman and Gilks, Annals of Applied Probability 7, 1997).
SHAPED_ACCEPTANCE = 0.17  # a rough likelihood rewards bolder steps than a smooth one
STRETCH_ACCEPTANCE = 0.25  # near that usual rate
FIRST_LOG_SCALE = -1.0  # the first steps are about 0.4 long, until warm-up finds better
LARGEST_LOG_SCALE = 2.0  # where the likelihood is flat, a scale would otherwise grow without end
# The range of a step's log scale about the tuned one. Steps are from about half to twice as long,
# because no one scale suits both the narrow and the wide parts of the posterior.
SCALE_JITTER = 1.5
# A log scale moves by (accepted - target) * GAIN / sqrt(DELAY + steps so far in the window). The
# delay keeps each of the first moves under a half.
ADAPTATION_GAIN = 2.0
ADAPTATION_DELAY = 20.0
# The previous shape counts as this many accepted steps for each coefficient. So a window with few
# of them cannot make the shape singular.
SHAPE_INERTIA = 5.0
# Warm-up starts from the likelihood to this power, which lets a chain cross between modes.
FIRST_POWER = 0.3
POWER_RISE = 1.4  # over all of warm-up: 2 * (1 - FIRST_POWER), so the power is one from half way
# The pivot is a regression of the patients' thresholds, in log-odds.
PIVOT_REACH = 20.0  # those beyond this are clipped, so that an extreme one stays finite
PIVOT_RIDGE = 1e-3  # keeps it solvable when few patients have a threshold
# A move of the joint weights costs the cube of the terms. It is made in one of every
# (terms / this) ** 2 cycles, so that its mean cost grows only with the terms.
CHEAP_JOINT_TERMS = 64

# The joint posterior

LEAST_BOUNDARY_VARIANCE = 1e-12  # outcomes without noise still give the joint chain a density
# Only keeps the weights' logarithms finite. The prior's mass beyond it is of the order of exp(-50).
LARGEST_LOG_ODDS = 50.0

# The paper's asymptotic bootstrap

ARGMIN_JITTER = 1e-11  # relative; breaks the ties that would let the descent cycle

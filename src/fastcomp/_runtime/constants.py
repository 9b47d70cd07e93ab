"""Numbers that both backends must share to give one answer. The kernels read them on import."""

ZERO_CONTRAST = 1e-10  # anything smaller is rounding, and must not decide a patient's arm
SPANNED_OUTCOME_TERM = 1e-10  # share of a term's variation left once earlier terms are taken out
SPANNED_CHOICE_TERM = 1e-13

# Logistic fits
TIE = 1e-9  # scores closer than this are equal, and the first one wins
# Subtracting FLOOR * sum(eta**2) / 2 keeps coefficients finite under separation, whatever the
# units, and otherwise moves them in about the ninth digit.
FLOOR = 1e-9
CONVERGED = 1e-12  # squared Newton decrement
MAX_ITERATIONS = 200
SEPARATED = 0.01  # sum(eta**2) by which lifting the floor would move a separated fit

# The conditional logit stops at this mean square step in utility. Newton's last step squares the
# error; Gauss-Newton's does not.
NEWTON_SETTLED = 3e-8
GAUSS_NEWTON_SETTLED = 1e-9
NEARLY_SETTLED = 1e-3  # a squared decrement that is good enough, if the iterations run out
LONGEST_STEP = 4.0  # root mean square change in utility, or in the log-odds of the weights

# The pooled outcome model
LARGEST_LOG_MEAN = 50.0  # under the log link, whose response has a mean of one
LEAST_DISPERSION = 1e-12  # outcomes without noise still have a likelihood
# Squared Newton decrements. One more step always follows, and squares the error.
PILOT_DECREMENT = 0.1
POOLED_DECREMENT = 1e-6

# Constant weights
SAME_THRESHOLD = 1e-11  # in log-odds; equal patients can differ by rounding
LEAST_START_WEIGHT = 1e-12

# Adaptive chains
SHAPED, RIDGE, SLOPES, GUIDED = range(4)  # the kinds of move
WARM_UP_TENTHS = 3
SHAPED_ACCEPTANCE = 0.17  # a rough likelihood rewards bolder steps than a smooth one
STRETCH_ACCEPTANCE = 0.25
FIRST_LOG_SCALE = -1.0
LARGEST_LOG_SCALE = 2.0
SCALE_JITTER = 1.5  # the range of a step's log scale about the tuned one
ADAPTATION_GAIN = 2.0
ADAPTATION_DELAY = 20.0
SHAPE_INERTIA = 5.0  # accepted steps for each coefficient that the previous shape counts as
FIRST_POWER = 0.3  # warm-up starts from the likelihood to this power
POWER_RISE = 1.4
FURTHEST_EXPANSION = 2.5  # in log-odds; about more, a surrogate would promise huge gains for a flip
# A surrogate is given up when its credit is gone. A confirmed run earns one, and a rejected one
# costs this many. It starts with enough for a few.
REJECTED_RUN_COST = 3
FIRST_CREDIT = 15
SURROGATE_LIFE = 64  # runs of steps, after which a chain that is warming up makes a new surrogate
PIVOT_REACH = 20.0  # thresholds beyond this are clipped
PIVOT_RIDGE = 1e-3
LEAST_BOUNDARY_VARIANCE = 1e-12  # outcomes without noise still give the joint chain a density
# A move of the joint weights costs the cube of the terms. Beyond this many, such moves are
# rationed.
CHEAP_JOINT_TERMS = 64
LARGEST_LOG_ODDS = 50.0

ARGMIN_JITTER = 1e-11  # relative; breaks the ties that would let the descent cycle

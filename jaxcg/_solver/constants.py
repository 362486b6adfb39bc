"""The tuned constants of `minimize`. A *cost* is as `_tracing/cost.py` estimates it."""

# --- Whether Newton's method checks the answer ---

# Up to so many unknowns, a Hessian is cheaper than the check of the first-order stop, or not much
# more expensive.
MOST_UNKNOWNS_TO_CHECK = 64
# XLA takes many minutes and gigabytes to compile the Hessian of a gradient with more operations
# than this, as a long Python loop gives.
MOST_OPERATIONS_FOR_HESSIAN = 10_000

# --- Whether Newton's method makes the whole solve ---

# Up to so many unknowns, it saves time or trouble.
MOST_UNKNOWNS_FOR_NEWTON = 20
# On a cheap objective it does so up to this many.
MOST_UNKNOWNS_IF_CHEAP = 40
# An objective is cheap if the cost of a gradient times the number of unknowns is at most this.
CHEAP_HESSIAN_COST = 1e8
# Penalties slow a first-order method down far more than Newton's, so with constraints it pays up
# to this many unknowns.
MOST_UNKNOWNS_IF_CONSTRAINED = 400
# For the same reason, a Hessian may then cost this much.
MOST_HESSIAN_COST_IF_CONSTRAINED = 2e9
# The Hessians of a whole batch may then have so many entries, which bounds their memory.
MOST_HESSIAN_ENTRIES = 2e7

# --- How a Hessian is computed ---

# All Hessian-vector products of a batch are taken at once up to this cost, which bounds memory.
MOST_COST_AT_ONCE = 2e8

# --- The linear solve for the derivatives of a solution ---

# A solve aims at a relative residual of `eps` to this power. Rounding may keep it from more.
LINEAR_AIM_EXPONENT = 0.8
# It has failed if its true residual is above `eps` to this power. With a larger exponent, usable
# derivatives of badly conditioned problems would be NaN.
LINEAR_FAILURE_EXPONENT = 0.35
# Rounding makes a badly conditioned system take several steps for each unknown.
LINEAR_STEPS_PER_UNKNOWN = 10
# These are added, so that a small system is not cut short.
EXTRA_LINEAR_STEPS = 100
# This bounds the time that a large singular system takes to fail.
MOST_LINEAR_STEPS = 20_000
# The Newton step to the exact solution is needed only roughly, to this relative residual.
ROUGH_TOLERANCE = 1e-2
# It gets at most this many steps, since it serves only the test of regularity.
ROUGH_STEPS = 200
# That step may change the least curvature by this share. A larger share would pass a Hessian that
# is singular at the exact solution, and a smaller one would fail a solution with a loose `tol`.
MOST_CURVATURE_CHANGE = 0.1

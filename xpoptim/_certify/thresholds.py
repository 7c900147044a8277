"""Every threshold on which a verdict rests.

Each has its derivation, or is marked empirical with the check that it was chosen to pass:
"stopping" is tests/test_stopping.py and tests/test_reported.py, and "NIST" is
examples/benchmarks/nist.py.
"""

from .._arrays import EpsPower

# Noise

# A change counts once it is this many standard deviations of the noise.
SIGNIFICANT = 10.0
# A function is noisy if its noise is this far above the rounding of its terms; a sum of a million
# terms stays below it.
NOISY = EpsPower(1, 1e3)
# Noise is sampled, and a gradient probed, over this relative distance: sqrt(eps), where the change
# in a gradient has half its digits, widened a few times.
SHORT_DISTANCE = EpsPower(0.45)

# Probes

# Curvatures are resolved to this share of the largest one. Empirical: NIST.
CURVATURE_RESOLUTION = EpsPower(0.8, 0.01)
# A scale this many times the function's own makes a probe too long to have a quarter of its digits.
OVERSIZED = EpsPower(-0.2)
# Negative curvature beyond this share of the largest rules out a minimum; less may be a curved
# valley of minima. Empirical: stopping.
CONCAVE = 1e-3
# A mismatch of values and slopes is unexplained beyond this many times the noise, and matters if
# it would move the minimum by this much. Empirical: stopping.
UNEXPLAINED = 30.0
HARMLESS_SHIFT = EpsPower(0.3)
# A corner at the share t of a probe gives a mismatch of 1/2 - t of its curvature. This one is seen
# in the probe's first two fifths.
CORNER = 0.1
# Over a probe of ten steps, the truncation of differences is far below this share of the highest
# curvature. Empirical: tests/test_ridges_and_symmetries.py.
SLIGHT_CORNER = 1e-3
# A slope that is all error gives a mismatch of its own size, so it counts once it is twice that.
SLOPE_DOUBT = 2.0

# A quadratic that is fitted to values. What is not derived is empirical: stopping.

# Forward differences are left once a step is this short beside x, so that Newton's step can end the
# run; or gains the square of that share of both the value and its fall; or this share of the value.
FORWARD_REACH, FORWARD_SHARE, FORWARD_GAIN = EpsPower(0.27), EpsPower(0.54), EpsPower(0.7)
# A quadratic is fitted this many times at most, as its step may be too long to be the last.
LANDINGS = 3
# A second difference aims at this many times the noise, and needs this many for two digits.
AMPLE, CLEAR = 1e5, 100.0
# The limits on a probe, over x's scale. The shortest is the step of a central difference.
NARROWEST, WIDEST = EpsPower(1 / 3), EpsPower(0.18)
# Two measures of a curvature agree to this share. At twice the length a corner gives half.
QUADRATIC = 0.2
# A curvature has cancelled if conjugacy leaves less than this share of it.
CANCELLED = 1e-4
# The error in a conjugate direction that comes of the third derivative, over the usual probe.
SKEW = EpsPower(0.25, 3)
# A curvature is taken to change by this many times its own size over x's scale.
BENDING = 10.0
# An error in x that changes f by no more than its noise is allowed up to this share of x's scale.
UNFELT = EpsPower(0.31)

# How far from the minimum, relative to x's scale, a point may be and still count as ROUNDING

# An error of d in the gradient or the values leaves x uncertain by d or sqrt(d). Gradients are
# allowed to have lost half their digits, and values, when they are all there is, three quarters.
SHARP = EpsPower(0.25)
BLURRED = EpsPower(0.125)
# Between those two, for values that do not look quadratic. Empirical: stopping.
BLURRED_UNLESS_QUADRATIC = EpsPower(0.165)
# So close that the predicted gain need not be lost in the noise as well. Empirical: stopping.
CLOSE, CLOSE_BY_DIFFERENCES = EpsPower(0.4), EpsPower(0.22)
# A Newton step within this many times the tolerance needs no examination after it. One that falls
# short, as on a minimum that is flatter than a parabola, still leaves five digits.
LAST_STEP = 256.0
# A slight negative curvature is tried at this many lengths, each a tenth of the last. A valley that
# bends leaves only the short ones to fall.
ESCAPES = 5

# Progress

# A variable is heading for zero if its step leaves no more than this share of it, as Newton's
# does on any power up to the tenth.
VANISHING = 0.9
# An examination has made progress if it predicts less than this share of the last one's gain.
SHRINKING_GAIN = 0.25
# Progress between two examinations that is this share of the gain which both predict is none.
CRAWL = 1e-6
# Steps that gain no more than the noise, before a review asks whether they lead anywhere. A
# gradient can see through noise in the values, and differences cannot. Empirical: NIST.
PATIENCE, PATIENCE_BY_VALUES = 20, 3
# After real gains such steps mostly come at the minimum, where an examination saves the rest.
# There are at least this many, and one for each so many probes that it would take.
LEAST_PATIENCE, PROBES_PER_IDLE_STEP = 4, 5
# x has run away once it is this many times its typical size, which has then left no trace in it.
RUN_AWAY = EpsPower(-1.5)

# Constraints

# The step of a constraint's central differences, which turns its rounding into a slope's error.
JACOBIAN_STEP = EpsPower(1 / 3)
# A gain this small beside the gradient's terms is that of a step far shorter than sqrt(eps).
SPENT = EpsPower(1.25)
# A problem is infeasible once a fresh attempt leaves this share of its least violation so far.
SHRINKING_VIOLATION = 0.9

# Fits

# Gauss-Newton converges only linearly on noisy data, so the last digit costs a whole step.
# Empirical: the loosest that leaves NIST right to six digits.
FIT_XTOL = 5e-7
# While a step would remove more than this share of the cost, the errors, which depend on the
# cost, do not yet have four digits, and the tolerance is finer by as many. In single precision
# that leaves only rounding as a reason to stop.
LARGE_GAIN = FINER_XTOL = 1e-4
# A success lies within this share of a standard error of the minimum, which adds 1% to a variance.
SHARE_OF_ERROR = 0.1
# A forward Jacobian needs no central one if its errors are no larger than a central one's step.
FORWARD_SUFFICES = EpsPower(1 / 3)
# The rounding of residuals, relative to the largest term that they are made of.
RESIDUAL_ROUNDING = EpsPower(1, 8)
# The least damping is 2 sqrt(tiny), and shortens the step of a column that is not this many times
# sqrt(tiny) long.
FAINT_COLUMN = 100
# A pivot this many times its error leaves the standard errors two digits.
PIVOT_DIGITS = 100.0
# A residual is heavy if its terms are this many times the geometric mean of all.
HEAVY_ROW = 1e3
# Chi-squared with one degree of freedom is this large once in 1e5 times.
BEYOND_CHANCE = 20.0
# Rounding changes the cost by its length times a residual's size times a normal deviate. Its
# length is about a quarter of eps times the terms, so this many of those are six deviations.
CHANCE_ALIGNMENT = 1.5
# A start is far if the misfit is this many times what any variable does over its own scale. A
# variable is linear if the cost follows its parabola this well. Empirical: tests/test_units.py.
FAR_START, LINEAR = 10.0, 0.01
# A fit is running away if, so many times running, a variable grows by this factor while the number
# of steps doubles, and the cost falls by less than this share; unless the linear model could still
# remove half of it. Empirical: NIST's slow problems go on, and fits to noise stop.
RUNAWAY_GROWTH, RUNAWAY_GAIN, FIRST_CHECKPOINT = 1.3, 0.01, 4
RUNAWAY_CHECKPOINTS = 3
# With a shorter step than this still to go, it has all but arrived. Empirical: the faint lines of
# tests/test_spectra.py.
ARRIVING_STEP = 0.3
# A relative step is the logarithm of the factor that a variable still has to grow by. One this long
# leads to no minimum, and may be mostly rounding.
ENDLESS_STEP = 100.0
# A share of the cost this small is within the rounding of residuals with a quarter of their digits
# cancelled.
DRIFT_GAIN = EpsPower(0.75)
# One that the data no longer determine has run away if it has grown by this factor.
FADED_GROWTH = 1e3

# Fitting the steps of differences. All are empirical: stopping.

# A change this many times the noise is far too large for rounding to have hidden it nearby.
FAR_ABOVE_NOISE = EpsPower(-0.6)
# A step this share of x's scale is long, and no number of widenings takes it exactly to zero.
LONG_STEP = 0.03
# The multiples of that step that are tried in turn. From a start of 1 they reach a Unix time.
LONG_REACHES = (1.0, 1e3, 1e6, 1e9)
# Over a step that bends the residuals by this share, a slope has only two digits.
WIDE_STEP = 0.2
# A slope with this many digits needs no longer step.
SHARP_SLOPE = EpsPower(0.55)
# Beyond a variable's scale, steps grow by this factor, which keeps the first to show anything on
# the straight part of the function; and do so this many times.
FAR_WIDENING, FAR_PASSES = EpsPower(-0.75), 3
# A second difference may be a jump if it is this share of the first, which would show in the
# errors, and no more than this share of the misfit. Empirical: tests/test_errors.py.
JUMP_ROUGHNESS, JUMP_SHARE = 0.01, 0.3

// The projection onto the feasible set. Equation: FeasibleSet.wrap_or_clip in surface/feasible.py.

INLINE void run(const Arguments& a, const Group& group) {
  const int elements = a.elements, kinds = a.kinds;
  for (int row = 0; row < a.settings * kinds; ++row) {
    const Table<Scalar> bounds = a.bounds + 3 * (row % kinds);
    const Scalar lower = bounds[0], upper = bounds[1], period = bounds[2];
    const Scalar middle = (lower + upper) * Scalar(0.5), frequency = period > 0 ? exact_quotient(Scalar(1), period) : 0;
    const Real* theta = group[a.theta] + row * elements;
    Real* projected = group[a.projected] + row * elements;
    FOR_ITEMS(n, elements) {
      // Whole turns, rounded from the middle of the range. There are none where the period is 0.
      Real turns = ((theta[n] - middle) * frequency + rounder<Real>) - rounder<Real>;
      Real wrapped = theta[n] - turns * period;
      wrapped = wrapped >= upper ? splat<Real>(period > 0 ? lower : upper) : wrapped;
      projected[n] = larger(wrapped, splat<Real>(lower));  // an infinite move has become NaN, which the run reports
    }
  }
}

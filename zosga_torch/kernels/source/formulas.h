// The functions of a recorded step's arithmetic, for elementwise.h and for replay/unrolling.py. Equations: torch's own.

constexpr Lane<Real>::Word SIGN_BIT = Lane<Real>::Word(1) << (8 * sizeof(Scalar) - 1);

INLINE Real magnitude(Real x) { return bit_cast<Real>(bit_cast<Bits>(x) & ~SIGN_BIT); }
INLINE Real with_sign_of(Real x, Real size) { return bit_cast<Real>(bit_cast<Bits>(size) | (bit_cast<Bits>(x) & SIGN_BIT)); }
INLINE Real infinity() { return bit_cast<Real>(Bits{} + ((2 * Lane<Real>::Word(Lane<Real>::bias) + 1) << Lane<Real>::mantissa)); }

INLINE Real hypotenuse(Real a, Real b) {
  const Real x = magnitude(a), y = magnitude(b), longer = larger(x, y), ratio = smaller(y, x) / positive(longer);
  return longer * root(1 + ratio * ratio);
}

// The remainder with the sign of `a`. In long division every subtraction is exact.
INLINE Real remainder_of(Real a, Real b) {
  const Real unit = magnitude(b);
  Real rest = unit > 0 ? magnitude(a) + (a - a) : root(splat<Real>(-1)), part = unit;
  while (lane_bits<Real>(2 * part <= rest)) part = 2 * part <= rest ? 2 * part : part;
  while (lane_bits<Real>(rest >= unit)) rest = rest >= larger(part, unit) ? rest - part : rest, part = part * Scalar(0.5);
  return with_sign_of(a, rest);
}

INLINE Real rounded(Real x) {  // to the nearest even, as torch does
  const Real shift = x < 0 ? splat<Real>(-rounder<Real> / 1.5) : splat<Real>(rounder<Real> / 1.5);
  return larger(x, -x) < rounder<Real> / Scalar(1.5) ? (x + shift) - shift : x;
}

template <int N, int Last> INLINE Real arctangent_series(Real square) {
  if constexpr (N >= Last) return splat<Real>(1.0 / N);
  else return Scalar(1.0 / N) - arctangent_series<N + 2, Last>(square) * square;
}

INLINE Real angle_of(Real y, Real x) {
  const Real across = magnitude(x), up = magnitude(y);
  Real t = smaller(up, across) / positive(larger(across, up)) + (x == x ? Real{} : x);
  for (int i = 0; i < 2; ++i) t = t / (1 + root(1 + t * t));  // halves the angle
  Real angle = 4 * t * arctangent_series<1, is_single<Real> ? 9 : 23>(t * t);
  angle = up > across ? Scalar(PI / 2) - angle : angle;
  return with_sign_of(y, with_sign_of(x, splat<Real>(1)) < 0 ? Scalar(PI) - angle : angle);
}

template <int N, int Last> INLINE Real exponential_series(Real x) {
  if constexpr (N > Last) return splat<Real>(1);
  else return 1 + x * Scalar(1.0 / N) * exponential_series<N + 1, Last>(x);
}

INLINE Real logarithm(Real x) {
  Real values[1] = {x};
  logarithms(values);
  const Real finite = x - x == 0 ? values[0] : x;  // infinity and NaN survive
  return x > 0 ? finite : x == 0 ? -1 / (x * x) : root(x);
}

INLINE Real log_one_plus(Real x) {  // the second term restores what 1 + x rounds away
  const Real sum = x + 1, lost = (x - (sum - 1)) / sum;
  return logarithm(sum) + (lost == lost ? lost : Real{});
}

// Results below the normal numbers are 0.
INLINE Real exponential(Real x) {
  typedef Lane<Real> F;
  constexpr Scalar limit = Scalar((F::bias - 1) * LN2);
  const Real shifted = x * Scalar(1 / LN2) + rounder<Real>, rest = x - (shifted - rounder<Real>) * Scalar(LN2);
  const Real half_power = bit_cast<Real>((bit_cast<Bits>(shifted) + F::Word(F::bias - 1)) << F::mantissa);
  const Real value = half_power * (2 * exponential_series<1, is_single<Real> ? 7 : 13>(rest));
  return x > limit + Scalar(2 * LN2) ? infinity() : x < -limit ? Real{} : value;
}

// The cosine or the sine. Whole half turns only change the sign.
template <bool Sine> INLINE Real circular(Real x) {
  constexpr Scalar pi_high = Scalar(PI);
  constexpr Scalar pi_low = is_single<Real> ? Scalar(PI - pi_high) : Scalar(1.2246467991473532e-16);
  constexpr Scalar far = rounder<Real> / 4;  // beyond it, rounding has left x no phase
  x = larger(x, -x) > far ? x - x : x;
  const Real shifted = x * Scalar(1 / PI) + rounder<Real>, half_turns = shifted - rounder<Real>;
  const Real rest[1] = {x - half_turns * pi_high - half_turns * pi_low};
  Complex<Real> turn[1];
  half_circles(rest, turn);
  const Bits sign = bit_cast<Bits>(shifted) << (8 * sizeof(Scalar) - 1);
  const Real value = larger(smaller(Sine ? turn[0].im : turn[0].re, splat<Real>(1)), splat<Real>(-1));
  return bit_cast<Real>(bit_cast<Bits>(value) ^ sign);
}

INLINE Real chosen(Real condition, Real a, Real b) { return condition != 0 ? a : b; }
INLINE Real larger_or_nan(Real a, Real b) { return b == b ? larger(a, b) : b; }
INLINE Real smaller_or_nan(Real a, Real b) { return b == b ? smaller(a, b) : b; }

#undef FORMULAS
#define FORMULAS(F) \
  F(COPY, a) \
  F(WITH_SLOPE, a) \
  F(ADD, a + b) \
  F(SUB, a - b) \
  F(MUL, exact_product(a, b)) \
  F(DIV, exact_quotient(a, b)) \
  F(NEG, -a) \
  F(SQRT, exact_root(a)) \
  F(SIGN, a > 0 ? splat<Real>(1) : a < 0 ? splat<Real>(-1) : Real{}) \
  F(ABS, magnitude(a)) \
  F(ROUND, rounded(a)) \
  F(EXP, exponential(a)) \
  F(LOG, logarithm(a)) \
  F(LOG1P, log_one_plus(a)) \
  F(COS, circular<false>(a)) \
  F(SIN, circular<true>(a)) \
  F(ATAN2, angle_of(a, b)) \
  F(HYPOT, hypotenuse(a, b)) \
  F(FMOD, remainder_of(a, b)) \
  F(MAXIMUM, larger_or_nan(a, b)) \
  F(MINIMUM, smaller_or_nan(a, b)) \
  F(LT, a < b ? splat<Real>(1) : Real{}) \
  F(LE, a <= b ? splat<Real>(1) : Real{}) \
  F(EQ, a == b ? splat<Real>(1) : Real{}) \
  F(WHERE, chosen(a, b, c)) \
  F(ADDCMUL, a + b * c)

#define FUNCTION(name, value) \
  INLINE Real of_##name(Real a, Real b = Real{}, Real c = Real{}) { return value; }
FORMULAS(FUNCTION)
#undef FUNCTION

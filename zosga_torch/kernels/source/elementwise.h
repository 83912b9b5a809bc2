// Arithmetic operations of a recorded step, on numbers from anywhere on the tape. Equations: torch's own.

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

// One operation, for `count` results from `first` on. The twin of Record in replay/encoding.py.
struct Record {
  int code, count, first, terms, start[3], stride[3], term_stride[2];

  // As two fields, they would be taken apart at once, and a GPU would wait for a record that it has only asked for.
  INLINE int operation() const { return code & 0xffff; }
  INLINE bool is_listed() const { return code >> 16; }
};

INLINE Record record_at(const int* words, int number) {
  Record record;
#ifdef __CUDACC__
  const int4* wide = (const int4*)words + 3 * number;
  struct { int4 parts[3]; } fetched = {{__ldg(wide), __ldg(wide + 1), __ldg(wide + 2)}};
  record = bit_cast<Record>(fetched);
#else
  __builtin_memcpy(&record, words + sizeof(Record) / 4 * number, sizeof record);
#endif
  return record;
}

// An operand's places are evenly spaced on the tape. If they are `Listed`, it is their entries in the list that are.
template <bool Listed> struct Operands {
  const Record& record;
  const Real* tape;
  Table<int> list;

  INLINE Real operator()(int operand, int i, int term = 0) const {
    const int at = record.start[operand] + i * record.stride[operand] + (operand < 2 ? term * record.term_stride[operand] : 0);
    return tape[Listed ? list[at] : at];
  }
  template <bool Products> INLINE Real term(int i, int number) const {
    return Products ? (*this)(0, i, number) * (*this)(1, i, number) : (*this)(0, i, number);
  }
};

#ifdef ONE_LANE
// Two at a time, so that the second's loads do not wait for the first's store.
template <class Value> INLINE void fill(const Group& group, Real* values, int count, Value value) {
  _Pragma("unroll 1") for (int i = group.rank; i < count; i += 2 * group.team) {
    const int next = i + group.team < count ? i + group.team : i;
    const Real ours = value(i), of_next = value(next);
    values[i] = ours, values[next] = of_next;
  }
}

// Where the results are few, several threads of a warp share the terms of each.
template <bool Products, class From> INLINE void sum_up(const Group& group, Real* values, int count, int terms, const From& from) {
  int shift = 0;
  while (2 << shift <= smaller(group.team, 32) && count << (shift + 1) <= group.team && 4 << shift <= terms) ++shift;
  const int sharing = 1 << shift, part = group.rank & (sharing - 1);
  for (int first = 0; first < count; first += group.team >> shift) {
    const int i = first + (group.rank >> shift);
    Real sum = {};
    if (i < count)
      _Pragma("unroll 4") for (int term = part; term < terms; term += sharing) sum += from.template term<Products>(i, term);
    for (int distance = 1; distance < sharing; distance *= 2) sum += across(sum, distance);
    if (i < count && part == 0) values[i] = sum;
  }
}
#else
template <class Value> INLINE void fill(const Group&, Real* values, int count, Value value) {
  for (int i = 0; i < count; ++i) values[i] = value(i);
}

// Four partial sums keep the chain short.
template <bool Products, class From> INLINE void sum_up(const Group&, Real* values, int count, int terms, const From& from) {
  for (int i = 0; i < count; ++i) {
    Real sums[4] = {};
    int term = 0;
    for (; term + 4 <= terms; term += 4)
      UNROLL for (int j = 0; j < 4; ++j) sums[j] += from.template term<Products>(i, term + j);
    for (; term < terms; ++term) sums[0] += from.template term<Products>(i, term);
    values[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}
#endif

#define EACH(value) return fill(group, values, record.count, [&](int i) __attribute__((always_inline)) { return value; })
#define A from(0, i)
#define B from(1, i)
#define C from(2, i)

INLINE Real chosen(Real condition, Real a, Real b) { return condition != 0 ? a : b; }
INLINE Real larger_or_nan(Real a, Real b) { return b == b ? larger(a, b) : b; }
INLINE Real smaller_or_nan(Real a, Real b) { return b == b ? smaller(a, b) : b; }

template <class From> INLINE void operate(const Group& group, const Record& record, const From& from, Real* values) {
  const Real zero = {}, one = splat<Real>(1);
  switch (record.operation()) {
    case COPY:
    case WITH_SLOPE: EACH(A);
    case ADD: EACH(A + B);
    case SUB: EACH(A - B);
    case MUL: EACH(A * B);
    case DIV: EACH(exact_quotient(A, B));
    case NEG: EACH(-A);
    case SQRT: EACH(exact_root(A));
    case SIGN: EACH(A > 0 ? one : A < 0 ? -one : zero);
    case ABS: EACH(magnitude(A));
    case ROUND: EACH(rounded(A));
    case EXP: EACH(exponential(A));
    case LOG: EACH(logarithm(A));
    case LOG1P: EACH(log_one_plus(A));
    case COS: EACH(circular<false>(A));
    case SIN: EACH(circular<true>(A));
    case ATAN2: EACH(angle_of(A, B));
    case HYPOT: EACH(hypotenuse(A, B));
    case FMOD: EACH(remainder_of(A, B));
    case MAXIMUM: EACH(larger_or_nan(A, B));
    case MINIMUM: EACH(smaller_or_nan(A, B));
    case LT: EACH(A < B ? one : zero);
    case LE: EACH(A <= B ? one : zero);
    case EQ: EACH(A == B ? one : zero);
    case WHERE: EACH(chosen(A, B, C));
    case ADDCMUL: EACH(A + B * C);
    case SUM: return sum_up<false>(group, values, record.count, record.terms, from);
    case DOT: return sum_up<true>(group, values, record.count, record.terms, from);
  }
}

#undef EACH
#undef A
#undef B
#undef C

INLINE void run(const Arguments& a, const Group& group) {
  const int *words = (const int*)a.records.values, operations = a.operations;
  const Real* tape = group[a.tape];
  if (!operations) return;
  Record next = record_at(words, 0);
  for (int number = 1; number <= operations; ++number) {
    const Record record = next;
    next = record_at(words, smaller(number, operations - 1));
    Real* values = group[a.values] + record.first;
    if (record.is_listed()) operate(group, record, Operands<true>{record, tape, {words}}, values);
    else operate(group, record, Operands<false>{record, tape, {words}}, values);
    group.sync();
  }
}

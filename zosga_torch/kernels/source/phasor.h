// c = A exp(j phase). Equation: phasor in surface/ideal.py.

template <int N> INLINE void phasors(const Real* phases, const Real* amplitudes, Entry* c) {
  constexpr Scalar pi_high = Scalar(PI);
  constexpr Scalar pi_low = is_single<Real> ? Scalar(PI - pi_high) : Scalar(1.2246467991473532e-16);
  Real rests[N], factors[N];
  Entry turns[N];
  SIDE_BY_SIDE {
    const Real shifted = phases[i] * Scalar(1 / PI) + rounder<Real>, half_turns = shifted - rounder<Real>;
    const Bits sign = bit_cast<Bits>(shifted) << (8 * sizeof(Scalar) - 1);
    rests[i] = phases[i] - half_turns * pi_high - half_turns * pi_low;
    factors[i] = bit_cast<Real>(bit_cast<Bits>(KINDS == 2 ? amplitudes[i] : splat<Real>(1)) ^ sign);
  }
  half_circles(rests, turns);
  SIDE_BY_SIDE c[i] = scaled(turns[i], factors[i]);
}

INLINE void run(const Arguments& a, const Group& group) {
  constexpr int AT_ONCE = LANES == 1 ? 1 : 4;
  const int elements = a.elements;
  for (int setting = 0; setting < a.settings; ++setting) {
    const Real* theta = group[a.theta] + setting * KINDS * elements;
    Entry* c = group[a.c] + setting * elements;
    FOR_ITEMS(item, elements / AT_ONCE) phasors<AT_ONCE>(theta + item * AT_ONCE, theta + elements + item * AT_ONCE, c + item * AT_ONCE);
    for (int n = elements / AT_ONCE * AT_ONCE; n < elements; ++n) phasors<1>(theta + n, theta + elements + n, c + n);
  }
}

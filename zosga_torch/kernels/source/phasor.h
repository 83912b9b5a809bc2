// c = A exp(j phase). Equations: UnitAmplitude and AdjustableAmplitude in surface/elements.py.

INLINE Entry phasor(Real phase, Real amplitude) {
  constexpr Scalar pi_high = Scalar(PI);
  constexpr Scalar pi_low = is_single<Real> ? Scalar(PI - pi_high) : Scalar(1.2246467991473532e-16);
  Real shifted = phase * Scalar(1 / PI) + rounder<Real>;
  Real half_turns = shifted - rounder<Real>;
  Bits sign = bit_cast<Bits>(shifted) << (8 * sizeof(Scalar) - 1);
  return scaled(half_circle(phase - half_turns * pi_high - half_turns * pi_low),
                bit_cast<Real>(bit_cast<Bits>(amplitude) ^ sign));
}

INLINE void run(const Arguments& a, const Group& group) {
  const int elements = a.elements;
  for (int setting = 0; setting < a.settings; ++setting) {
    const Real* theta = group[a.theta] + setting * KINDS * elements;
    Entry* c = group[a.c] + setting * elements;
    FOR_ITEMS(n, elements) c[n] = phasor(theta[n], KINDS == 2 ? theta[elements + n] : splat<Real>(1));
  }
}

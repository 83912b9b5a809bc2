// Logarithm, sine and cosine for whole lanes: polynomials, cut where rounding takes over.
// They take N numbers at once and advance them in turn, which keeps the processor's pipelines full.
#pragma once
#include "lanes.h"

constexpr double PI = 3.14159265358979323846, LN2 = 0.69314718055994530942;

#define SIDE_BY_SIDE UNROLL for (int i = 0; i < N; ++i)

// sum[i] gets the polynomial in x[i] whose coefficients, from the highest down, follow.
template <class V, int N, class... Lower> INLINE void polynomials(V (&sum)[N], const V (&x)[N], double highest, Lower... lower) {
  SIDE_BY_SIDE sum[i] = splat<V>(highest);
  const double coefficients[] = {double(lower)...};
  UNROLL for (int term = 0; term < int(sizeof...(lower)); ++term)
    SIDE_BY_SIDE sum[i] = sum[i] * x[i] + Element<V>(coefficients[term]);
}

// The coefficient of x^n in cos x + sin x.
template <int n> constexpr double taylor = -taylor<n - 2> / (n * (n - 1));
template <> constexpr double taylor<0> = 1;
template <> constexpr double taylor<1> = 1;

// exp(jx) for |x| <= pi/2.
template <class V, int N> INLINE void half_circles(const V (&x)[N], Complex<V> (&z)[N]) {
  V squares[N], cosines[N], sines[N];
  SIDE_BY_SIDE squares[i] = x[i] * x[i];
  if constexpr (is_single<V>) {  // Chebyshev interpolants, within 5e-8, save three terms
    polynomials(cosines, squares, 2.315241666e-5f, -1.385362954e-3f, 4.166357316e-2f, -0.4999990478f, 0.999999953f);
    polynomials(sines, squares, 2.605107634e-6f, -1.980901741e-4f, 8.333050171e-3f, -0.1666665795f, 1);
  } else {
    polynomials(cosines, squares, taylor<20>, taylor<18>, taylor<16>, taylor<14>, taylor<12>, taylor<10>, taylor<8>, taylor<6>,
                taylor<4>, taylor<2>, 1);
    polynomials(sines, squares, taylor<21>, taylor<19>, taylor<17>, taylor<15>, taylor<13>, taylor<11>, taylor<9>, taylor<7>,
                taylor<5>, taylor<3>, 1);
  }
  SIDE_BY_SIDE z[i] = {cosines[i], sines[i] * x[i]};
}

// Adding this pushes the fraction of a small number out of the mantissa.
template <class V> constexpr Element<V> rounder = Element<V>(3ull << (Lane<V>::mantissa - 1));

// In place, the natural logarithms of positive, finite, normal numbers.
template <class V, int N> INLINE void logarithms(V (&x)[N]) {
  typedef Lane<V> F;
  typedef typename F::Word Word;
  const Word root_half = bit_cast<Word>(Element<V>(0.70710678118654752440));
  V ratios[N], squares[N], series[N];
  SIDE_BY_SIDE {
    const typename F::Bits shifted = bit_cast<typename F::Bits>(x[i]) + ((Word(F::bias) << F::mantissa) - root_half);
    const V mantissa = bit_cast<V>((shifted & ((Word(1) << F::mantissa) - 1)) + root_half);
    ratios[i] = (mantissa - 1) / (mantissa + 1);
    x[i] = (to_real(shifted >> F::mantissa) - Element<V>(F::bias)) * Element<V>(LN2);
  }
  SIDE_BY_SIDE squares[i] = ratios[i] * ratios[i];
  if constexpr (is_single<V>) polynomials(series, squares, 2. / 7, 2. / 5, 2. / 3, 2);  // of 2 artanh
  else polynomials(series, squares, 2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11, 2. / 9, 2. / 7, 2. / 5, 2. / 3, 2);
  SIDE_BY_SIDE x[i] += ratios[i] * series[i];
}

// log2(1 + x) for x >= 0. The second term restores what 1 + x rounds away, and passes NaN on.
template <class V> INLINE V log2_one_plus(V x) {
  const V sum = x + 1;
  V logarithm[1] = {sum};
  logarithms(logarithm);
  return (logarithm[0] + (x - (sum - 1)) / sum) * Element<V>(1 / LN2);
}

// A Hermitian matrix and its inverse. The kernel that includes this defines SMALL, which unrolls a small system's
// loops. A team shares the work by rows.

#undef FOR_ROWS
#define FOR_ROWS(row, count) SMALL FOR_ITEMS(row, count)

template <class V, int N> struct Hermitian {
  V diagonal[N];
  Complex<V> triangle[N * (N - 1) / 2 + 1];

  INLINE Complex<V>& below(int i, int j) { return triangle[i * (i - 1) / 2 + j]; }  // i > j
  INLINE Complex<V> off(int i, int j) { return i > j ? below(i, j) : conj(below(j, i)); }
  INLINE Complex<V> at(int i, int j) { return i == j ? Complex<V>{diagonal[i], V{}} : off(i, j); }
};

template <class V, int N> struct Invertible : Hermitian<V, N> {
  using Hermitian<V, N>::diagonal, Hermitian<V, N>::below, Hermitian<V, N>::off;
  V original[N];
  Complex<V> column[N];

  // Becomes (A + lambda)^-1 by Gauss-Jordan sweeps, once each thread has written its own rows. Returns the largest
  // ratio of a diagonal entry to its pivot, which tells how many digits cancelled.
  INLINE V invert(const Group& group, V lambda) {
    V worst = splat<V>(1);
    FOR_ROWS(i, N) original[i] = diagonal[i] += lambda;
    group.sync();
    SMALL for (int p = 0; p < N; ++p) {
      const V inverse = 1 / larger(diagonal[p], lambda);
      worst = larger(worst, original[p] * inverse);
      FOR_ROWS(i, N) if (i != p) column[i] = off(i, p);
      group.sync();
      FOR_ROWS(i, N) {
        if (i == p) {
          diagonal[p] = -inverse;
          continue;
        }
        const Complex<V> own = column[i], factor = scaled(own, -inverse);
        diagonal[i] = diagonal[i] + factor.re * own.re + factor.im * own.im;
        SMALL for (int j = 0; j < i; ++j) if (j != p) add_product_conj(below(i, j), factor, column[j]);
        if (i > p) below(i, p) = factor;
        else below(p, i) = conj(factor);
      }
      group.sync();
    }
    FOR_ROWS(i, N) {
      diagonal[i] = -diagonal[i];
      SMALL for (int j = 0; j < i; ++j) below(i, j) = {-below(i, j).re, -below(i, j).im};
    }
    group.sync();
    return worst;
  }
};

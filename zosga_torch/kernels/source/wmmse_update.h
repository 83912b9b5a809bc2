// One WMMSE update for unit power and noise, in whichever space is smaller.
//
// With s_k = sqrt(d_k) and q_k = sqrt(alpha_k m_k), the update is
//   W = (H^H S^2 H + lambda)^-1 H^H S Q = H^H S (S R S + lambda)^-1 Q,   R = H H^H.
// Both systems are Hermitian, and stay well posed when a user is switched off (s_k = 0).
// The phase of u_k only turns column k of W, so the caller applies it once, at the end.

constexpr int K = USERS, M = ANTENNAS;

// Small systems live in the CPU's registers. Unrolling large ones only slows the compiler.
#undef SMALL
#undef TINY
#if !defined(ONE_LANE) && ((USERS <= 8 && USERS <= ANTENNAS) || USERS * ANTENNAS <= 32)
#define SMALL UNROLL
#else
#define SMALL
#endif
#if !defined(ONE_LANE) && USERS * ANTENNAS <= 32
#define TINY UNROLL
#else
#define TINY
#endif

#include "hermitian.h"

// A channel, a precoder, and what the users receive from it. Until W is scaled, its power stands in for the noise.
template <class V> struct Beams {
  Complex<V> h[K][M], w[K][M];  // w[k] is column k of W
  V s[K], q[K];
  Complex<V> own[K];  // Y_kk
  V signal[K];        // |Y_kk|
  V leakage[K], powers[K];

  INLINE Complex<V> row_product(int k, int j) const {
    Complex<V> sum = {};
    TINY for (int m = 0; m < M; ++m) add_product_conj(sum, h[k][m], h[j][m]);
    return sum;
  }

  INLINE Complex<V> received(int k, int j) const {
    Complex<V> sum = {};
    TINY for (int m = 0; m < M; ++m) add_product(sum, h[k][m], w[j][m]);
    return sum;
  }

  INLINE V power(const Group& group) {
    FOR_ITEMS(k, K) {
      V sum = {};
      TINY for (int m = 0; m < M; ++m) sum += squared(w[k][m]);
      powers[k] = sum;
    }
    group.sync();
    const V total = total_of<K>(powers);
    group.sync();
    return total;
  }

  // Returns the power.
  V measure(const Group& group) {
    FOR_ITEMS(k, K) {
      V sum = {};
      SMALL for (int j = 0; j < K; ++j) {
        const Complex<V> y = received(k, j);
        if (j == k) own[k] = y, signal[k] = root(squared(y));
        else sum += squared(y);
      }
      leakage[k] = sum;
    }
    return power(group);
  }
};

// What an update tells its caller, besides `signal` and `leakage`.
template <class V> struct Update { V power, cancellation; };

// K <= M. The reception follows from B = (S R S + lambda)^-1 alone, as S Y = (1 - lambda B) Q.
template <class V> struct UserSpace : Beams<V> {
  using Beams<V>::h, Beams<V>::w, Beams<V>::s, Beams<V>::q, Beams<V>::signal, Beams<V>::leakage, Beams<V>::powers;
  Hermitian<V, K> r;
  Invertible<V, K> b;
  V inverse_gain[K], least_powers[K];

  INLINE void prepare(const Group& group) {
    FOR_ITEMS(k, K) {
      for (int j = 0; j < k; ++j) r.below(k, j) = this->row_product(k, j);
      r.diagonal[k] = this->row_product(k, k).re;
      inverse_gain[k] = r.diagonal[k] > 0 ? 1 / r.diagonal[k] : V{};
    }
    group.sync();
  }

  INLINE Complex<V> gram(int k, int j) { return r.at(k, j); }

  INLINE Update<V> update(const Group& group, V lambda) {
    FOR_ROWS(k, K) {
      b.diagonal[k] = r.diagonal[k] * (s[k] * s[k]);
      SMALL for (int j = 0; j < k; ++j) b.below(k, j) = scaled(r.below(k, j), s[k] * s[j]);
    }
    const V cancellation = b.invert(group, lambda);
    FOR_ROWS(k, K) {
      V own = r.diagonal[k] * s[k] * b.diagonal[k], cross = {};  // (R S B)_kk, and the sum over j != k of |B_kj q_j|^2
      SMALL for (int j = 0; j < K; ++j) {
        if (j == k) continue;
        const Complex<V> gram = r.below(larger(k, j), smaller(k, j)), inverse = b.below(larger(k, j), smaller(k, j));
        own += (gram.re * inverse.re + gram.im * inverse.im) * s[j];
        cross += squared(inverse) * (q[j] * q[j]);
      }
      const V strength = larger(own, -own) * q[k], ratio = s[k] > 0 ? lambda / s[k] : V{};
      signal[k] = strength;
      leakage[k] = cross * ratio * ratio;
      powers[k] = strength * (s[k] * q[k] * b.diagonal[k]) - lambda * cross;
      least_powers[k] = strength * strength * inverse_gain[k];
    }
    group.sync();
    const V power = larger(total_of<K>(powers), total_of<K>(least_powers));  // the difference can cancel; Cauchy-Schwarz cannot
    group.sync();
    return {power, cancellation};
  }

  void precode(const Group& group) {
    FOR_ITEMS(j, K) {
      TINY for (int m = 0; m < M; ++m) w[j][m] = Complex<V>{};
      SMALL for (int k = 0; k < K; ++k) {
        const Complex<V> factor = scaled(b.at(k, j), s[k] * q[j]);
        TINY for (int m = 0; m < M; ++m) add_product_conj(w[j][m], factor, h[k][m]);
      }
    }
    group.sync();
  }
};

// K > M: the M x M system, with an explicit W.
template <class V> struct AntennaSpace : Beams<V> {
  using Beams<V>::h, Beams<V>::w, Beams<V>::s, Beams<V>::q;
  Invertible<V, M> b;

  INLINE void prepare(const Group&) {}

  INLINE Complex<V> gram(int k, int j) const { return this->row_product(k, j); }

  Update<V> update(const Group& group, V lambda) {
    FOR_ROWS(i, M) {
      b.diagonal[i] = V{};
      SMALL for (int j = 0; j < i; ++j) b.below(i, j) = Complex<V>{};
      SMALL for (int k = 0; k < K; ++k) {
        const Complex<V> weighted = scaled(h[k][i], s[k] * s[k]);
        b.diagonal[i] += weighted.re * h[k][i].re + weighted.im * h[k][i].im;
        SMALL for (int j = 0; j < i; ++j) add_product_conj(b.below(i, j), h[k][j], weighted);
      }
    }
    const V cancellation = b.invert(group, lambda);
    precode(group);
    return {this->measure(group), cancellation};
  }

  void precode(const Group& group) {
    FOR_ITEMS(k, K) {
      SMALL for (int i = 0; i < M; ++i) {
        Complex<V> sum = scaled(conj(h[k][i]), b.diagonal[i]);
        SMALL for (int j = 0; j < M; ++j) if (j != i) add_product_conj(sum, b.off(i, j), h[k][j]);
        w[k][i] = scaled(sum, s[k] * q[k]);
      }
    }
    group.sync();
  }
};

#if USERS <= ANTENNAS
template <class V> using Space = UserSpace<V>;
#else
template <class V> using Space = AntennaSpace<V>;
#endif

// K <= M on a GPU, with a thread for each user. Only the K x K system lies on the tape. H is read where it lies, and W
// is kept as a recipe, from which a few antennas are made whenever they are needed.
#include "team_gram.h"

template <class V> struct TeamSpace : UserSystem<V, Users<V>> {
  typedef UserSystem<V, Users<V>> B;
  typedef Complex<V> Z;
  using B::gain, B::d, B::target, B::own, B::signal, B::leakage, B::powers, B::r, B::n;
  static constexpr int SPAN = M <= 8 ? M : 8;
  enum Recipe { SOLVED, MATCHED_BEAM, FLAT_BEAM, GIVEN_BEAM };
  const Entry *h, *given;
  Recipe recipe[K];
  Z factor[K], rows[SPAN][K];  // the scale of each beam, and SPAN rows of W

  INLINE Z channel(int k, int m) const { return scaled(widened<V>(h[k * M + m], 0), gain[k]); }
  static INLINE int antenna(int first, int i) { return M % SPAN ? smaller(first + i, M - 1) : first + i; }

  INLINE void take_channel(const Arguments& a, const Group& group, int, int k) {
    if (k == 0) h = group[a.h], given = group[a.given];
  }

  INLINE void prepare(const Group& group) {
    FOR_ITEMS(k, K) {
      gram_row<V>(h, k, [&](int j) { return gain[j]; }, [&](int j, Z entry) {
        if (j < k) r.below(k, j) = entry;
        else this->set_gain(k, entry.re);
      });
    }
    group.sync();
  }

  INLINE void start_beam(const Arguments& a, const Group&, int, int k, bool is_matched, V strength, V twin_factor) {
    if (a.start == RZF) return scale_beam(k, {twin_factor, V{}});
    recipe[k] = a.start == GIVEN ? GIVEN_BEAM : is_matched ? MATCHED_BEAM : FLAT_BEAM;
    factor[k] = {a.start == GIVEN ? V(1) : twin_factor, V{}};
    if (a.start != UNIFORM) return;
    Z sum = {};  // see heard in precoding/beams.py
    for (int m = 0; m < M; ++m) sum = sum + channel(k, m);
    if (squared(sum) < strength * V(UNHEARD * M)) recipe[k] = MATCHED_BEAM, factor[k].re *= root(V(M) / positive(strength));
  }

  INLINE void scale_beam(int k, Z by) { factor[k] = factor[k] * by; }

  INLINE void precode(const Group& group) {
    FOR_ITEMS(k, K) recipe[k] = SOLVED, factor[k] = {V(1), V{}};
    group.sync();
  }

  // SPAN entries of column j of W.
  INLINE void make_beam(int j, int first, Z (&w)[SPAN]) {
    UNROLL for (int i = 0; i < SPAN; ++i) w[i] = Z{};
    if (recipe[j] == SOLVED) {
      const V b = root(target[j]);
      for (int k = 0; k < K; ++k) {
        const Z x = scaled(k == j ? Z{this->own_inverse(j) * b, V{}} : scaled(n.off(k, j), -d[k] * b), gain[k]);
        UNROLL for (int i = 0; i < SPAN; ++i) add_product_conj(w[i], x, widened<V>(h[k * M + antenna(first, i)], 0));
      }
    } else {
      UNROLL for (int i = 0; i < SPAN; ++i) {
        const int m = antenna(first, i);
        w[i] = recipe[j] == GIVEN_BEAM ? widened<V>(given[m * K + j], 0) : recipe[j] == FLAT_BEAM ? Z{V(1), V{}} : conj(channel(j, m));
      }
    }
    UNROLL for (int i = 0; i < SPAN; ++i) w[i] = first + i < M ? w[i] * factor[j] : Z{};
  }

  // Each user's thread calls use(m, row m of W) for every antenna.
  template <class Use> INLINE void for_rows(const Group& group, Use use) {
    _Pragma("unroll 1") for (int first = 0; first < M; first += SPAN) {
      if (group.rank < K) {
        Z w[SPAN];
        make_beam(group.rank, first, w);
        UNROLL for (int i = 0; i < SPAN; ++i) rows[i][group.rank] = w[i];
      }
      group.sync();
      if (group.rank < K)
        for (int i = 0; i < smaller(SPAN, M - first); ++i) use(first + i, rows[i]);
      group.sync();
    }
  }

  INLINE V power(const Group& group) {
    V sum = {};
    for_rows(group, [&](int, const Z* w) { sum += squared(w[group.rank]); });
    return this->total_power(group, sum);
  }

  INLINE V total_power(const Group& group, V own_power) {
    if (group.rank < K) powers[group.rank] = own_power;
    group.sync();
    const V total = total_of<K>(powers);
    group.sync();
    return total;
  }

  // Fills this thread's row of Y = H W, and its `own`, `signal` and `leakage`. Its own entries of W go to keep(m, w).
  template <class Keep> INLINE void receive(const Group& group, Z (&y)[K], Keep keep) {
    const int k = group.rank;
    UNROLL for (int j = 0; j < K; ++j) y[j] = Z{};
    for_rows(group, [&](int m, const Z* w) {
      const Z entry = channel(k, m);
      UNROLL for (int j = 0; j < K; ++j) add_product(y[j], entry, w[j]);
      keep(m, w[k]);
    });
    Z wanted = {};
    V sum = {};
    UNROLL for (int j = 0; j < K; ++j) wanted = choose(j == k, y[j], wanted), sum += j == k ? V{} : squared(y[j]);
    if (k < K) own[k] = wanted, signal[k] = squared(wanted), leakage[k] = sum;
  }

  // Returns the power.
  INLINE V measure(const Group& group) {
    Z y[K];
    V sum = {};
    receive(group, y, [&](int, Z w) { sum += squared(w); });
    return total_power(group, sum);
  }

  // Writes W and D, and leaves the SINRs in `signal`.
  INLINE void write(const Arguments& a, const Group& group, int, u32, const V* alpha) {
    const int k = group.rank, user = smaller(k, K - 1);
    const V amplitude = *group[a.amplitude];
    Entry *precoder = group[a.precoder], *d_matrix = group[a.d];
    Z y[K];
    receive(group, y, [&](int m, Z w) { narrow(precoder[m * K + k], scaled(w, amplitude), 0, 1); });
    V sinr = {}, weight = {};
    if (k < K) {
      const V interference = 1 + leakage[k];
      weight = alpha[user] * gain[user] * V(1 / LN2) / (interference + signal[k]), signal[k] = sinr = signal[k] / interference;
    }
    if (!a.wants_d) return;
    UNROLL for (int j = 0; j < K; ++j) y[j] = scaled(y[j], j == k ? V(1) : -sinr);
    for_rows(group, [&](int m, const Z* w) {
      Z entry = {};
      UNROLL for (int j = 0; j < K; ++j) add_product_conj(entry, y[j], w[j]);
      narrow(d_matrix[k * M + m], scaled(entry, weight), 0, 1);
    });
  }
};

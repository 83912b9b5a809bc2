// Reverse mode through WMMSE's closed-form iterations. Equations: Beams.in_torch in precoding/beams.py, by autograd.
//
// An iteration needs of the one before only each user's Y_kk and interference. So only those are kept, and the rest is
// computed again on the way back, unless KEEPS_ALL says that it fits a CPU's second cache. x_bar is the gradient in x.
// With K <= M, W = G^H X and Y = A X for A = G G^H. Otherwise X is W itself.

#undef SMALL
#if USERS <= 6 && ANTENNAS <= 8
#define SMALL UNROLL
constexpr bool IS_SMALL = true;
#else
#define SMALL
constexpr bool IS_SMALL = false;
#endif
#undef FOR_EACH
#define FOR_EACH(item, count) SMALL FOR_ITEMS(item, count)

constexpr int K = USERS, M = ANTENNAS, N = K <= M ? K : M;
constexpr bool BY_USERS = K <= M;
// A GPU's time goes to shared memory, so the thread of each user keeps what it can of a small system in registers.
constexpr bool IN_REGISTERS = LANES == 1 && BY_USERS && K <= 8;
constexpr double LOG2_E = 1.4426950408889634;

template <class V> INLINE V real_product(Complex<V> a, Complex<V> b) { return a.re * b.re + a.im * b.im; }

// Sets `Count` entries that lie `Stride` apart to value(i). A few are all computed first, as a load must wait for any
// store before it that might have the same address.
template <int Count, int Stride = 1, class Z, class Value> INLINE void set_each(Z* entries, Value value) {
  if constexpr (LANES == 1 ? Count <= 8 : IS_SMALL) {
    Z values[Count];
    UNROLL for (int i = 0; i < Count; ++i) values[i] = value(i);
    UNROLL for (int i = 0; i < Count; ++i) entries[i * Stride] = values[i];
  } else
    for (int i = 0; i < Count; ++i) entries[i * Stride] = value(i);
}

#undef OF
#define OF(index) [&](int index) INLINED

// What one iteration computes.
template <class V> struct Iteration {
  Complex<V> inverse[N][N], x[N][K], y[K][K], b[K];
  Complex<V> passed[K][N];  // left times the inverse
  V d[K], is_on[K];
};

// What is kept of each iteration. A GPU's thread has only its own user's, and keeps that out of shared memory.
template <class V> struct History {
  struct User { Complex<V> own; V interference; } users[KEPT][(K + Group::team - 1) / Group::team];

  INLINE User& at(int slot, int k) { return users[slot][k / Group::team]; }
};

template <class V> struct Solver {
  typedef Complex<V> Z;
  typedef Iteration<V> It;
  It iterations[KEEPS_ALL ? KEPT : 1];
  Z g[K][M], g_bar[K][M], start[K][M], w_bar[K][M];  // start[k] and w_bar[k] are of user k's beam
  Z left[K][N], left_bar[K][N];                      // Y = left X, so it is A or G
  Z zero_forcing[K][K];                              // of the greedy start: (G G^H)^-1 among the chosen users
  V chosen[K], heard[K], cost_bar[K];                // heard[k] is its Y_kk
  Z pivot[K], x_bar[N][K], u[N][K], y_bar[K][K];
  Z own_bar[K], b_bar[K];
  V interference_bar[K], d_bar[K];
  V weight[K], weight_bar[K], rate_bar[K], twin[K], parts[K], scales[KEEPS_ALL ? KEPT : 1];
#ifndef ONE_LANE
  History<V> history;
#endif

  static INLINE int place_of(int slot) { return KEEPS_ALL ? slot : 0; }

  INLINE V total(const Group& group) {
    group.sync();
    const V sum = total_of<K>(parts);
    group.sync();
    return sum;
  }

  INLINE V interference_of(const It& it, int k) const {
    V sum = splat<V>(1);
    SMALL for (int j = 0; j < K; ++j) if (j != k) sum += squared(it.y[k][j]);
    return sum;
  }

  // Returns 1 / |W| of the start as it was given.
  INLINE V load(const Arguments& a, const Group& group, int lane) {
    const V amplitude = widened<V>(*group[a.amplitude], lane);
    FOR_ITEMS(k, K) {
      weight[k] = widened<V>(group[a.weights][k], lane), rate_bar[k] = widened<V>(group[a.rates_bar][k], lane);
      weight_bar[k] = interference_bar[k] = parts[k] = V{}, own_bar[k] = Z{};
      for (int m = 0; m < M; ++m) {
        g[k][m] = scaled(widened<V>(group[a.h][k * M + m], lane), widened<V>(group[a.gains][k], lane));
        w_bar[k][m] = a.has_precoder_bar ? scaled(widened<V>(group[a.precoder_bar][m * K + k], lane), amplitude) : Z{};
        g_bar[k][m] = Z{}, parts[k] += squared(g[k][m]);
      }
    }
    group.sync();
    FOR_ITEMS(k, K) {
      twin[k] = splat<V>(1);
      for (int j = 0; j < K; ++j) {
        Z product = {};
        for (int m = 0; m < M; ++m) add_product_conj(product, g[k][m], g[j][m]);
        if constexpr (BY_USERS) left[k][j] = product;
        const V stronger = larger(parts[k], parts[j]);
        if (j < k) twin[k] = squared(product) > stronger * stronger * TWIN_LIKENESS ? twin[k] * TWIN_FACTOR : twin[k];
      }
      for (int n = 0; n < N; ++n) left_bar[k][n] = Z{};
      if constexpr (!BY_USERS)
        for (int m = 0; m < M; ++m) left[k][m] = g[k][m];
    }
    group.sync();
    FOR_ITEMS(k, K) {
      parts[k] = V{};
      for (int m = 0; m < M; ++m) {
        start[k][m] = a.is_given ? widened<V>(group[a.given][m * K + k], lane) : scaled(conj(g[k][m]), twin[k]);
        parts[k] += squared(start[k][m]);
      }
    }
    const V scale = 1 / root(positive(total(group)));
    FOR_ITEMS(k, K)
      for (int m = 0; m < M; ++m) start[k][m] = scaled(start[k][m], scale);
    group.sync();
    return scale;
  }

  // Zero forcing with water-filling, as in precoding/greedy.py: Y_kk^2 = alpha_k level / cost_k - 1.
  INLINE void make_greedy_start(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(k, K) chosen[k] = a.is_auto ? widened<V>(group[a.chosen][k], lane) : V{}, heard[k] = V{};
    group.sync();
    if (!a.is_auto) return;
    FOR_ITEMS(k, K) {
      for (int j = 0; j < K; ++j) {
        Z product = {};
        if constexpr (BY_USERS) product = left[k][j];
        else
          for (int m = 0; m < M; ++m) add_product_conj(product, g[k][m], g[j][m]);
        zero_forcing[k][j] = scaled(product, chosen[k] * chosen[j]);
      }
      zero_forcing[k][k].re += 1 - chosen[k];
    }
    group.sync();
    invert(group, zero_forcing);
    const V costs = total_cost(), weights = total_weight();
    FOR_ITEMS(k, K) {
      const V cost = zero_forcing[k][k].re, power = (weight[k] * (1 + (costs - cost)) - (weights - weight[k]) * cost) / weights;
      heard[k] = chosen[k] * root(larger(power, V{}) / cost);
    }
    group.sync();
  }

  INLINE V total_cost() const {
    V sum = {};
    for (int k = 0; k < K; ++k) sum += chosen[k] * zero_forcing[k][k].re;
    return sum;
  }

  INLINE V total_weight() const {
    V sum = {};
    for (int k = 0; k < K; ++k) sum += chosen[k] * weight[k];
    return positive(sum);
  }

  // Takes the gradient in Y_kk away from the matched start, in the lanes where the greedy one has won.
  INLINE void back_through_greedy_start(const Group& group) {
    const V weights = total_weight(), level = (1 + total_cost()) / weights, has_won = total_of<K>(chosen);
    FOR_ITEMS(k, K) {
      cost_bar[k] = chosen[k] * y_bar[k][k].re / (2 * positive(heard[k]) * zero_forcing[k][k].re);  // so far, that in the power
      parts[k] = cost_bar[k] * weight[k], y_bar[k][k] = choose(has_won > 0, Z{}, y_bar[k][k]);
    }
    const V of_level = total(group) / weights;
    FOR_ITEMS(k, K) {
      weight_bar[k] += (cost_bar[k] - chosen[k] * of_level) * level;
      cost_bar[k] = chosen[k] * of_level - cost_bar[k] * weight[k] * level / zero_forcing[k][k].re;
    }
    group.sync();
    FOR_ITEMS(k, K)
      for (int j = 0; j < K; ++j) {
        Z gram_bar = {};
        for (int i = 0; i < K; ++i) add_product(gram_bar, scaled(zero_forcing[k][i], -2 * cost_bar[i]), zero_forcing[i][j]);
        for (int m = 0; m < M; ++m) add_product(g_bar[k][m], gram_bar, g[j][m]);
      }
    group.sync();
  }

  INLINE void receive_start(const Group& group, It& it) {
    const auto is_greedy = total_of<K>(chosen) > 0;
    FOR_ITEMS(k, K)
      for (int j = 0; j < K; ++j) {
        Z sum = {};
        for (int m = 0; m < M; ++m) add_product(sum, g[k][m], start[j][m]);
        it.y[k][j] = choose(is_greedy, Z{j == k ? heard[k] : V{}, V{}}, sum);
      }
    group.sync();
  }

  INLINE void keep(const Group& group, History<V>& history, It& it, int slot) {
    FOR_EACH(k, K) history.at(slot, k) = {it.y[k][k], interference_of(it, k)};
    group.sync();
  }

  // Gauss-Jordan sweeps. The system is similar to a positive definite one, so its pivots are real and above 0.
  template <int Size> INLINE void invert(const Group& group, Z (&matrix)[Size][Size]) {
    SMALL for (int p = 0; p < Size; ++p) {
      const V reciprocal = 1 / matrix[p][p].re;
      FOR_EACH(j, Size) pivot[j] = j == p ? Z{reciprocal, V{}} : scaled(matrix[p][j], reciprocal);
      group.sync();
      FOR_EACH(i, Size) {
        const Z factor = negated(matrix[i][p]);
        set_each<Size>(matrix[i], OF(j) {
          Z entry = j == p ? Z{} : matrix[i][j];
          add_product(entry, factor, pivot[j]);
          return i == p ? pivot[j] : entry;
        });
      }
      group.sync();
    }
  }

  // A row of a matrix, times what the system's right side has for user j but for b_j.
  INLINE Z towards(const Z (&row)[N], int j) const {
    if constexpr (BY_USERS) return row[j];
    Z sum = {};
    for (int m = 0; m < N; ++m) add_product_conj(sum, row[m], g[j][m]);
    return sum;
  }

  // One iteration, from a kept slot to X and Y at unit power. Returns the factor that brought them there.
  // Unless it `goes_back`, the caller needs only Y.
  INLINE V iterate(const Group& group, History<V>& history, It& it, int slot, bool goes_back) {
    FOR_EACH(k, K) {
      const V signal = squared(history.at(slot, k).own), interference = history.at(slot, k).interference;
      parts[k] = weight[k] * signal * (1 / ((signal + interference) * interference));  // a GPU is slow to divide 0
    }
    const V sum = total(group), multiplier = positive(sum);
    FOR_EACH(k, K) {
      it.is_on[k] = parts[k] > sum * SWITCHED_OFF ? splat<V>(1) : V{};
      it.d[k] = parts[k] * it.is_on[k];
      it.b[k] = scaled(history.at(slot, k).own, it.is_on[k] * (weight[k] / history.at(slot, k).interference));
    }
    group.sync();
    if constexpr (IN_REGISTERS) return precode_by_columns(group, it, multiplier, goes_back);
    else return precode(group, it, multiplier);
  }

  INLINE V precode(const Group& group, It& it, V multiplier) {
    FOR_EACH(i, N) {
      set_each<N>(it.inverse[i], OF(j) {
        Z entry = {};
        if constexpr (BY_USERS) entry = scaled(left[i][j], it.d[i]);
        else
          for (int k = 0; k < K; ++k) add_product_conj(entry, scaled(g[k][j], it.d[k]), g[k][i]);
        return entry;
      });
      it.inverse[i][i].re += multiplier;
    }
    group.sync();
    invert(group, it.inverse);
    FOR_EACH(k, K)
      set_each<N>(it.passed[k], OF(n) {
        Z sum = {};
        SMALL for (int i = 0; i < N; ++i) add_product(sum, left[k][i], it.inverse[i][n]);
        return sum;
      });
    group.sync();
    FOR_EACH(j, K) {
      V power = {};
      set_each<N, K>(&it.x[0][0] + j, OF(i) { return towards(it.inverse[i], j) * it.b[j]; });
      set_each<K, K>(&it.y[0][0] + j, OF(k) { return towards(it.passed[k], j) * it.b[j]; });
      SMALL for (int i = 0; i < N; ++i) power += real_product(it.x[i][j], BY_USERS ? it.y[i][j] : it.x[i][j]);
      parts[j] = power;
    }
    const V scale = 1 / root(positive(total(group)));
    FOR_EACH(j, K) {
      SMALL for (int i = 0; i < N; ++i) it.x[i][j] = scaled(it.x[i][j], scale);
      SMALL for (int k = 0; k < K; ++k) it.y[k][j] = scaled(it.y[k][j], scale);
    }
    group.sync();
    return scale;
  }

  // The same, where each thread sweeps its own column of the system. The pivots' columns pass through u.
  INLINE V precode_by_columns(const Group& group, It& it, V multiplier, bool goes_back) {
    const int j = smaller(group.rank, K - 1);
    const bool has_column = group.rank < K;
    Z inverse[N], passed[N] = {};
    UNROLL for (int i = 0; i < N; ++i) inverse[i] = scaled(left[i][j], it.d[i]), inverse[i].re += i == j ? multiplier : V{};
    UNROLL for (int p = 0; p < N; ++p) {
      if (group.rank == p) UNROLL for (int i = 0; i < N; ++i) u[p][i] = inverse[i];
      group.sync();
      const Z factor = scaled(choose(j == p, Z{splat<V>(1), V{}}, negated(inverse[p])), 1 / u[p][p].re);
      UNROLL for (int i = 0; i < N; ++i) inverse[i] = choose(j == p, Z{}, inverse[i]), add_product(inverse[i], factor, u[p][i]);
      inverse[p] = factor;
    }
    V power = {};
    UNROLL for (int k = 0; k < N; ++k) {
      UNROLL for (int i = 0; i < N; ++i) add_product(passed[k], left[k][i], inverse[i]);
      power += real_product(inverse[k], passed[k]);
    }
    if (has_column) parts[j] = power * squared(it.b[j]);
    const V scale = 1 / root(positive(total(group)));
    const Z b = scaled(it.b[j], scale);
    if (has_column)
      UNROLL for (int i = 0; i < N; ++i) {
        it.y[i][j] = passed[i] * b;
        if (goes_back) it.x[i][j] = inverse[i] * b, it.inverse[i][j] = inverse[i], it.passed[i][j] = passed[i];
      }
    group.sync();
    return scale;
  }

  // The gradient in Y, from that in what was kept of it, or where this iteration `is_last` from that in the rates.
  INLINE void back_to_y(const Group& group, It& it, V is_last, bool has_last) {
    FOR_EACH(k, K) {
      if (has_last) {
        const V signal = squared(it.y[k][k]), interference = interference_of(it, k);
        const V signal_bar = is_last * rate_bar[k] * LOG2_E / (signal + interference);
        own_bar[k] = own_bar[k] + scaled(it.y[k][k], 2 * signal_bar);
        interference_bar[k] -= signal_bar * signal / interference;
      }
      set_each<K>(y_bar[k], OF(j) { return j == k ? own_bar[k] : scaled(it.y[k][j], 2 * interference_bar[k]); });
    }
    group.sync();
  }

  INLINE void back_from_precoder(const Group& group, It& it, V is_last) {
    FOR_ITEMS(i, N)
      for (int j = 0; j < K; ++j) {
        x_bar[i][j] = BY_USERS ? Z{} : scaled(w_bar[j][i], is_last);
        if constexpr (BY_USERS)
          for (int m = 0; m < M; ++m) {
            const Z of_beam = scaled(w_bar[j][m], is_last);
            add_product(x_bar[i][j], g[i][m], of_beam), add_product_conj(g_bar[i][m], it.x[i][j], of_beam);
          }
      }
  }

  // Undoes `iterate`: from y_bar, and x_bar if there is one, to the gradients in b and in d. Returns that in the multiplier.
  INLINE V back_through_solve(const Group& group, It& it, V scale, bool has_x_bar) {
    FOR_EACH(j, K) {
      V along = {};
      SMALL for (int k = 0; k < K; ++k) along += real_product(y_bar[k][j], it.y[k][j]);
      if (has_x_bar)
        for (int i = 0; i < N; ++i) along += real_product(x_bar[i][j], it.x[i][j]);
      parts[j] = along;
    }
    const V along = total(group);  // the scaling to unit power takes this part away
    auto of_y = [&](int k, int j) { return BY_USERS ? y_bar[k][j] + scaled(it.x[k % N][j], -along) : y_bar[k][j]; };
    FOR_EACH(j, K) {
      V multiplier_bar = {};
      set_each<N, K>(&u[0][0] + j, OF(i) {
        Z sum = {};
        SMALL for (int k = 0; k < K; ++k) add_product_conj(sum, of_y(k, j), it.passed[k][i]);
        if constexpr (!BY_USERS) SMALL for (int n = 0; n < N; ++n) add_product_conj(sum, scaled(it.x[n][j], -along), it.inverse[n][i]);
        if (has_x_bar)
          for (int n = 0; n < N; ++n) add_product_conj(sum, x_bar[n][j], it.inverse[n][i]);
        multiplier_bar -= real_product(sum, it.x[i][j]);
        return sum;
      });
      parts[j] = multiplier_bar;
    }
    const V multiplier_bar = total(group);
    FOR_EACH(k, K) {
      V of_d = {};
      Z of_b = {}, in_registers[IN_REGISTERS ? N : 1] = {}, *row_bar = IN_REGISTERS ? in_registers : left_bar[k];
      SMALL for (int j = 0; j < K; ++j) {
        Z v = {};
        if constexpr (BY_USERS) v = u[k][j];
        else
          for (int m = 0; m < M; ++m) add_product(v, g[k][m], u[m][j]);
        of_b = choose(j == k, v, of_b);
        of_d -= real_product(v, it.y[k][j]);
        Z factor = y_bar[k][j] + scaled(v, -it.d[k]);
        if constexpr (BY_USERS) factor = factor + scaled(it.x[k][j], along * -0.5);
        SMALL for (int i = 0; i < N; ++i) add_product_conj(row_bar[i], factor, it.x[i][j]);
        if constexpr (!BY_USERS) {
          const Z of_u = scaled(it.y[k][j], -it.d[k]) + (j == k ? scaled(it.b[k], scale) : Z{});
          for (int m = 0; m < M; ++m) add_product_conj(left_bar[k][m], of_u, u[m][j]);
        }
      }
      if constexpr (IN_REGISTERS) set_each<N>(left_bar[k], OF(i) { return left_bar[k][i] + row_bar[i]; });
      d_bar[k] = of_d, b_bar[k] = scaled(of_b, scale);
    }
    return multiplier_bar;
  }

  // From the gradients in b and d to those in the weights, and in what a slot keeps.
  INLINE void back_to_slot(const Group& group, History<V>& history, It& it, int slot, V multiplier_bar) {
    FOR_EACH(k, K) {
      const Z own = history.at(slot, k).own, of_b = scaled(b_bar[k], it.is_on[k]);
      const V signal = squared(own), interference = history.at(slot, k).interference, of_d = (d_bar[k] + multiplier_bar) * it.is_on[k];
      const V per_product = 1 / ((signal + interference) * interference);
      const V per_total = per_product * interference, per_interference = per_product * (signal + interference);
      const V by_b = real_product(of_b, own) * per_interference, by_d = of_d * signal * per_product;
      weight_bar[k] += by_d + by_b;
      interference_bar[k] = -weight[k] * (by_d * (per_total + per_interference) + by_b * per_interference);
      own_bar[k] = scaled(of_b, weight[k] * per_interference) + scaled(own, 2 * of_d * weight[k] * per_total * per_total);
    }
    group.sync();
  }

  INLINE void back_through_start(const Arguments& a, const Group& group, int lane, u32 used, V is_last, V scale) {
    FOR_ITEMS(j, K) {
      parts[j] = V{};
      for (int m = 0; m < M; ++m) {
        Z sum = scaled(w_bar[j][m], is_last);
        for (int k = 0; k < K; ++k) add_product_conj(sum, y_bar[k][j], g[k][m]);
        w_bar[j][m] = sum, parts[j] += real_product(sum, start[j][m]);
      }
    }
    const V along = total(group);
    FOR_ITEMS(k, K) {
      V gain_bar = {};
      for (int m = 0; m < M; ++m) {
        const Z start_bar = scaled(w_bar[k][m] + scaled(start[k][m], -along), scale);
        Z sum = g_bar[k][m];
        if (a.is_given) narrow(group[a.given_bar][m * K + k], start_bar, lane, used);
        else sum = sum + scaled(conj(start_bar), twin[k]);
        for (int j = 0; j < K; ++j) add_product_conj(sum, y_bar[k][j], start[j][m]);
        if constexpr (!BY_USERS) sum = sum + left_bar[k][m];
        else
          for (int j = 0; j < K; ++j) add_product(sum, left_bar[k][j] + conj(left_bar[j][k]), g[j][m]);
        narrow(group[a.h_bar][k * M + m], scaled(sum, widened<V>(group[a.gains][k], lane)), lane, used);
        gain_bar += real_product(sum, widened<V>(group[a.h][k * M + m], lane));
      }
      narrow(group[a.gains_bar][k], gain_bar, lane, used), narrow(group[a.weights_bar][k], weight_bar[k], lane, used);
    }
  }

  INLINE void solve(const Arguments& a, const Group& group, int lane, u32 used) {
#ifdef ONE_LANE
    History<V> history;
    Real most = *group[a.counts];  // a warp's teams go equally far, as a CPU's lanes do, and so share its cheap barrier
    for (int distance = Group::team; distance < 32; distance *= 2) most = larger(most, across(most, distance));
#else
    const Real most = *group[a.counts];
#endif
    const V one = splat<V>(1), start_scale = load(a, group, lane), count = widened<V>(*group[a.counts], lane);
    make_greedy_start(a, group, lane);
    int end = 0;
    while (lane_bits<V>(widened<V>(most, lane) > Element<V>(end)) & used) ++end;
    // More iterations than there are slots go in stretches, and each stretch runs forward from the start again.
    for (int begin; end > 0; end = begin) {
      begin = (end - 1) / KEPT * KEPT;
      receive_start(group, iterations[0]);
      keep(group, history, iterations[0], 0);
      for (int t = 0; t < end; ++t) {
        It& it = iterations[place_of(t % KEPT)];
        if constexpr (KEEPS_ALL) scales[t % KEPT] = iterate(group, history, it, t % KEPT, true);
        else if (t + 1 < end) iterate(group, history, it, t % KEPT, false);
        if (t + 1 < end) keep(group, history, it, (t + 1) % KEPT);
      }
      for (int t = end - 1; t >= begin; --t) {
        It& it = iterations[place_of(t % KEPT)];
        const V scale = KEEPS_ALL ? scales[place_of(t % KEPT)] : iterate(group, history, it, t % KEPT, true);
        const V is_last = count == Element<V>(t + 1) ? one : V{};
        const bool has_last = lane_bits<V>(is_last > 0);
        back_to_y(group, it, is_last, has_last);
        const bool has_x_bar = has_last && a.has_precoder_bar;
        if (has_x_bar) back_from_precoder(group, it, is_last);
        group.sync();
        back_to_slot(group, history, it, t % KEPT, back_through_solve(group, it, scale, has_x_bar));
      }
    }
    const V is_last = count == 0 ? one : V{};
    receive_start(group, iterations[0]);
    back_to_y(group, iterations[0], is_last, true);
    if (a.is_auto) back_through_greedy_start(group);
    back_through_start(a, group, lane, used, is_last, start_scale);
    group.sync();
  }
};

INLINE void run(const Arguments& a, const Group& group) {
  static_assert(sizeof(Solver<F64>) <= SOLVER_LENGTH * sizeof(Real));
  const u32 used = LANES == 1 ? 1 : group.used();
  for (int lane = 0; lane < LANES; lane += lanes<F64>)
    if (u32 part = used >> lane & ((1u << lanes<F64>) - 1)) ((Solver<F64>*)group[a.solver])->solve(a, group, lane, part);
}

// The solver of wmmse.h: its starts, its iterations, and the rates and D of their result.
#include "wmmse_update.h"

// Single precision hands a problem to double past these; the first is the total SNR.
constexpr double SINGLE_SNR = 1e6, SINGLE_CANCELLATION = 300, SINGLE_LAMBDA = 1e-12;

constexpr bool ALWAYS_DOUBLE = BISECTIONS > 0;

// It lies on the tape, where a team shares it. What a function keeps in local variables, every thread computes.
template <class V> struct Solver : Space<V> {
  typedef Element<V> T;
  typedef Users<V> B;
  using B::gain, B::d, B::target, B::own, B::signal, B::leakage;
  Complex<V> phase[K];
  V alpha[K], share[K], terms[K], twin_factor[K];
  V rival_signal[RACES ? K : 1], rival_leakage[RACES ? K : 1], rival_share[RACES ? K : 1];  // of the start that waits

  void load(const Arguments& a, const Group& group, int lane) {
    WHOLE FOR_ITEMS(k, K) {
      gain[k] = widened<V>(group[a.gains][k], lane), alpha[k] = widened<V>(group[a.weights][k], lane);
      this->take_channel(a, group, lane, k);
    }
    group.sync();
    if constexpr (RACES) WHOLE FOR_ITEMS(k, K) rival_signal[k] = widened<V>(group[a.greedy_sinr][k], lane);
    this->prepare(group);
  }

  // Returns the strain, which is above 1 where single precision does not cope.
  V start(const Arguments& a, const Group& group, int lane) {
    WHOLE FOR_ITEMS(k, K) terms[k] = this->gram(k, k).re;
    group.sync();
    V strain = total_of<K>(terms) * T(1 / SINGLE_SNR);
    if (a.start == RZF) {
      WHOLE FOR_ITEMS(k, K) {
        const V priority = widened<V>(group[a.priorities][k], lane);
        d[k] = target[k] = priority * priority;
      }
      group.sync();
      strain = larger(strain, update_once(group, total_of<K>(d)).cancellation * T(1 / SINGLE_CANCELLATION));
      this->precode(group);
    }
    WHOLE FOR_ITEMS(k, K) {
      V factor = splat<V>(1);
      WHOLE for (int j = 0; j < k; ++j) {  // see separate_twins in precoding/beams.py
        const V stronger = larger(terms[k], terms[j]);
        factor = squared(this->gram(k, j)) > stronger * stronger * T(TWIN_LIKENESS) ? factor * T(TWIN_FACTOR) : factor;
      }
      twin_factor[k] = factor, phase[k] = {splat<V>(1), V{}};
      if (!needs_no_beams(a)) this->start_beam(a, group, lane, k, is_matched(a), terms[k], factor);
    }
    group.sync();
    return strain;
  }

  static INLINE bool is_matched(const Arguments& a) { return RACES || a.start == MATCHED; }

  // What the users receive from the matched start is the Gram matrix, which user space has at hand.
  static INLINE bool needs_no_beams(const Arguments& a) { return K <= M && is_matched(a) && a.iterations; }

  // Returns the power, which is 1 or 0.
  V measure_matched(const Group& group) {
    V power = {};
    SMALL for (int k = 0; k < K; ++k) power += terms[k] * twin_factor[k] * twin_factor[k];
    const V norm = 1 / root(positive(power));
    FOR_ROWS(k, K) {
      V sum = {};
      SMALL for (int j = 0; j < K; ++j) {
        const V strength = squared(scaled(this->gram(k, j), twin_factor[j] * norm));
        if (j == k) signal[k] = strength;
        else sum += strength;
      }
      leakage[k] = sum;
    }
    group.sync();
    return power * norm * norm;
  }

  // Of W as it is.
  V measure_beams(const Group& group) {
    const V power = this->measure(group);
    WHOLE FOR_ITEMS(k, K) phase[k] = scaled(own[k], 1 / positive(root(signal[k])));
    return power;
  }

  // For everywhere but the main loop, which alone is worth its own copy.
  SHARED_COPY Update<V> update_once(const Group& group, V lambda) { return this->update(group, lambda); }

  V sum_rate(const Group& group, int bands, V power) {
    FOR_BANDS(b, bands)
      WHOLE FOR_ITEMS(k, K) b->terms[k] = b->alpha[k] * log2_one_plus(b->signal[k] / (b->leakage[k] + positive(power)));
    group.sync();
    V sum = {};
    FOR_BANDS(b, bands) pool(sum, total_of<K>(b->terms));
    group.sync();
    return averaged(sum, bands);
  }

  INLINE V mean_d(int bands) const {
    V sum = {};
    FOR_BANDS(b, bands) pool(sum, total_of<K>(b->d));
    return averaged(sum, bands);
  }

  // The smallest lambda that keeps the power within `budget`, bisected on a log scale.
  INLINE V bisect(const Group& group, int bands, V closed_form, V budget) {
    V bound = {};
    FOR_BANDS(b, bands)
      WHOLE for (int k = 0; k < K; ++k) bound += b->gram(k, k).re * b->target[k];
    V low = closed_form * T(LAMBDA_FLOOR), high = larger(root(averaged(bound, bands) / budget), low);
    for (int i = 0; i < BISECTIONS; ++i) {
      const V middle = root(low * high);
      V power = {};
      FOR_BANDS(b, bands) pool(power, b->update_once(group, middle).power);
      power = averaged(power, bands);
      low = power > budget ? middle : low;
      high = power > budget ? high : middle;
    }
    return high;
  }

  // Scales W to unit power, and turns its columns by `phase`.
  void normalise(const Group& group, int bands) {
    V power = {};
    FOR_BANDS(b, bands) pool(power, b->power(group));
    const V norm = 1 / root(positive(averaged(power, bands)));
    FOR_BANDS(b, bands)
      WHOLE FOR_ITEMS(k, K) b->scale_beam(k, scaled(b->phase[k], norm));
    group.sync();
  }

  // W is the same for any common factor of d, b and lambda, but the sweeps overflow for a tiny lambda.
  // Single precision saves the time, and hands such a problem to double.
  INLINE void rescale(const Group& group, int bands, V active) {
    const V factor = active > 0 ? 1 / positive(mean_d(bands)) : splat<V>(1);
    group.sync();
    FOR_BANDS(b, bands)
      FOR_ROWS(k, K) b->d[k] *= factor, b->target[k] = b->target[k] * factor * factor;
    group.sync();
  }

  // A lane that has stopped repeats its last update.
  INLINE void weigh(const Group& group, V noise, V active) {
    FOR_ROWS(k, K) {
      const V interference = leakage[k] + noise, total = interference + signal[k];
      const V common = share[k] / (total * interference), weight = signal[k] * common;
      d[k] = active > 0 ? weight : d[k], target[k] = active > 0 ? weight * (total * common * total) : target[k];
    }
  }

  // The lanes in which `when` is above 0 go on from the start that has waited.
  INLINE void swap_starts(const Group& group, int bands, V when) {
    auto swap = [&](V& ours, V& rival) {
      const V old = ours;
      ours = when > 0 ? rival : old, rival = old;
    };
    FOR_BANDS(b, bands)
      FOR_ROWS(k, K) swap(b->signal[k], b->rival_signal[k]), swap(b->leakage[k], b->rival_leakage[k]), swap(b->share[k], b->rival_share[k]);
    group.sync();
  }

  // The greedy start forces zeros, so its SINRs say all that an iteration needs of it. Returns its power.
  INLINE V prepare_greedy_start(const Group& group, int bands) {
    V power = {};
    FOR_BANDS(b, bands) {
      FOR_ROWS(k, K) b->rival_leakage[k] = V{}, b->rival_share[k] = b->share[k];
      pool(power, total_of<K>(b->rival_signal) > 0 ? splat<V>(1) : V{});
    }
    group.sync();
    return averaged(power, bands);
  }

  // Returns the strain.
  V iterate(const Arguments& a, const Group& group, u32 used, V& iterations_taken, V& greedy_has_won) {
    const int bands = bands_of(a);
    V heaviest = {}, power = {};
    FOR_BANDS(b, bands)
      WHOLE for (int k = 0; k < K; ++k) heaviest = larger(heaviest, b->alpha[k]);
    FOR_BANDS(b, bands) {
      FOR_ROWS(k, K) b->share[k] = b->alpha[k] / positive(heaviest);
      if (POOLS && !needs_no_beams(a) && a.start != GIVEN) b->normalise(group, 1);  // a named start has equal shares
    }
    if (!needs_no_beams(a)) normalise(group, bands);
    FOR_BANDS(b, bands) pool(power, needs_no_beams(a) ? b->measure_matched(group) : b->measure_beams(group));
    power = averaged(power, bands), iterations_taken = V{};
    if (!a.iterations) return V{};

    // In a race, the matched start takes the first `trial` iterations, the greedy one the next, and the winner the rest.
    const i64 trial = RACES ? smaller<i64>(TRIAL_ITERATIONS, a.iterations - 1) : 0, iterations = a.iterations + trial;
    bool stops = !RACES && a.stops;
    V active = splat<V>(1), rate = stops ? sum_rate(group, bands, power) : V{};
    V lambda = {}, cancellation = {}, least = splat<V>(1), count = {};
    V rival_power = {};
    if constexpr (RACES) rival_power = prepare_greedy_start(group, bands);
    for (i64 iteration = 0; iteration < iterations; ++iteration) {
      if constexpr (RACES) {
        if (iteration == trial) {
          const V of_matched = power;
          rate = sum_rate(group, bands, power), swap_starts(group, bands, splat<V>(1));
          power = rival_power, rival_power = of_matched, count = V{};
        }
        if (iteration == 2 * trial) {
          const V of_greedy = sum_rate(group, bands, power);
          greedy_has_won = of_greedy > rate * T(1 + TIE) ? splat<V>(1) : V{};
          swap_starts(group, bands, 1 - greedy_has_won);
          power = greedy_has_won > 0 ? power : rival_power, rate = greedy_has_won > 0 ? of_greedy : rate, stops = a.stops;
        }
      }
      const V noise = positive(power);
      FOR_BANDS(b, bands) b->weigh(group, noise, active);
      group.sync();
      if constexpr (!is_single<V>) rescale(group, bands, active);
      const V sum = mean_d(bands);
      FOR_BANDS(b, bands)  // a fading user is dropped from the next iteration on, before the denormals
        FOR_ROWS(k, K) b->share[k] = b->d[k] < sum * T(is_single<V> ? 1e-24 : SWITCHED_OFF) ? V{} : b->share[k];
      if constexpr (BISECTIONS) {
        const V found = bisect(group, bands, positive(sum), noise);
        lambda = active > 0 ? found : lambda;
      } else lambda = positive(sum);
      least = smaller(least, sum), count += active, power = V{};
      FOR_BANDS(b, bands) {
        const Update<V> update = b->update(group, lambda);
        pool(power, update.power), cancellation = larger(cancellation, update.cancellation);
      }
      power = averaged(power, bands);
      if (stops && all_have_stopped(active, rate, sum_rate(group, bands, power), a.tolerance, used)) break;
    }
    FOR_BANDS(b, bands) b->precode(group);
    normalise(group, bands);
    iterations_taken = count;
    return larger(cancellation * T(1 / SINGLE_CANCELLATION), T(SINGLE_LAMBDA) / least);
  }

  // Rates and D come from the final W itself. Returns the sum rate.
  V finish(const Arguments& a, const Group& group, int lane, u32 used) {
    this->write(a, group, lane, used, alpha);
    WHOLE FOR_ITEMS(k, K) {
      const V rate = log2_one_plus(signal[k]);
      terms[k] = alpha[k] * rate;
      narrow(group[a.rates][k], rate, lane, used);
    }
    group.sync();
    return total_of<K>(terms);
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& total) {
    V strain = {}, iterations_taken, greedy_has_won = {};
    FOR_BANDS(b, bands_of(a)) {
      const Arguments& own = of_band(a, b - this);
      b->load(own, group, lane);
      strain = larger(b->start(own, group, lane), strain);
    }
    strain = larger(strain, iterate(a, group, used, iterations_taken, greedy_has_won)), total = V{};
    FOR_BANDS(b, bands_of(a)) {
      const Arguments& own = of_band(a, b - this);
      const V sum = b->finish(own, group, lane, used);
      if constexpr (RACES)
        WHOLE FOR_ITEMS(k, K) narrow(group[own.chosen][k], widened<V>(group[own.greedy_sinr][k], lane) > 0 ? greedy_has_won : V{}, lane, used);
      report(own, group, lane, used, sum, iterations_taken), pool(total, sum);
    }
    return strain;
  }
};

// WMMSE from each named start, of which every problem keeps the best. Equations: Problem.starts in
// precoding/problem.py, and Solver in precoding/solver.py. Only for the CPU.

namespace greedy {
#include "greedy.h"
}
namespace one_start {
#include "wmmse.h"
}

template <class T> INLINE void keep(const Group& group, Real is_better, Slot<T> best, Slot<T> other, int count) {
  Real *to = (Real*)group[best], *from = (Real*)group[other];
  for (int i = 0; i < int(count * sizeof(T) / sizeof(Real)); ++i) to[i] = is_better > 0 ? from[i] : to[i];
}

INLINE void run(const Arguments& a, const Group& group) {
  Arguments own = a;
  own.precoder = a.given;
  greedy::run(own, group);
  own = a;
  const i64 starts[] = {MATCHED, GIVEN, UNIFORM, RZF};
  for (const i64 start : starts) {
    own.start = start;
    one_start::run(own, group);
    if (start == MATCHED) {
      own.precoder = a.other_precoder, own.rates = a.other_rates;
      own.sum_rate = a.other_sum_rate, own.counts = a.other_counts;
      continue;
    }
    const Real is_better = *group[own.sum_rate] > *group[a.sum_rate] ? splat<Real>(1) : Real{};
    keep(group, is_better, a.precoder, own.precoder, USERS * ANTENNAS);
    keep(group, is_better, a.rates, own.rates, USERS);
    keep(group, is_better, a.sum_rate, own.sum_rate, 1);
    keep(group, is_better, a.counts, own.counts, 1);
  }
}

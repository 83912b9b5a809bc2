// Runs a solver in the tape's precision, and again in double for the lanes that single does not cope with.
// The kernel that includes this defines `Solver<V>`, whose `solve` reports its results, and returns a strain that is
// above 1 in those.

#undef ARGUMENTS
#ifdef ONE_LANE
#define ARGUMENTS const Arguments  // a reference would keep the caller's copy out of its registers
#else
#define ARGUMENTS const Arguments&
#endif

// Solves the lanes `used`, counted from `lane`. Returns those that need more precision than single.
template <class V> INLINE u32 solve(const Arguments& a, const Group& group, int lane, u32 used) {
#if defined(ONE_LANE) && OWN_TEAM == 1
  Solver<V> solver;  // in registers
#else
  static_assert(sizeof(Solver<V>) <= SOLVER_LENGTH * sizeof(Real));
  Solver<V>& solver = *(Solver<V>*)group[a.solver];
#endif
  V sum_rate;
  const V strain = solver.solve(a, group, lane, used, sum_rate);
  group.sync();
  return used & ~lane_bits<V>(strain + (sum_rate - sum_rate) <= 1);  // NaN counts as strained
}

OUT_OF_LINE void solve_in_double(ARGUMENTS a, const Group group, u32 pending) {
#if defined(__CUDACC__) && TAPE_IS_SHARED
  __builtin_assume(__isShared(group.tape));
#endif
  for (int lane = 0; lane < LANES; lane += lanes<F64>)
    if (u32 part = pending >> lane & ((1u << lanes<F64>) - 1)) solve<F64>(a, group, lane, part);
}

INLINE void run(const Arguments& a, const Group& group) {
  u32 pending = group.used();
  if constexpr (is_single<Real> && !ALWAYS_DOUBLE) pending = solve<Real>(a, group, 0, pending);
  if (pending) solve_in_double(a, group, pending);
}

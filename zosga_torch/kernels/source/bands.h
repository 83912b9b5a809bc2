// With POOLS, a problem has several bands on one budget, and their solvers lie one after the other. The first one
// leads. Without it, all of this compiles to nothing.
#undef FOR_BANDS
#if POOLS
INLINE int bands_of(const Arguments& a) { return a.bands; }
#define FOR_BANDS(band, count) for (auto band = this; band < this + (count); ++band)
#else
INLINE int bands_of(const Arguments&) { return 1; }
INLINE const Arguments& of_band(const Arguments& a, i64) { return a; }
#define FOR_BANDS(band, count) if (const auto band = this; true)
#endif

template <class V> INLINE void pool(V& sum, V term) { sum = POOLS ? sum + term : term; }
template <class V> INLINE V averaged(V sum, int bands) { return POOLS ? sum * (Element<V>(1) / bands) : sum; }

template <class V> INLINE void report(const Arguments& a, const Group& group, int lane, u32 used, V sum_rate, V iterations) {
  if (group.rank == 0) narrow(*group[a.sum_rate], sum_rate, lane, used), narrow(*group[a.counts], iterations, lane, used);
}

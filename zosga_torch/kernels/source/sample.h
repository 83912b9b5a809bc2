// The recorded sample that a uniform number picks. Equation: pick in channel/recorded.py.

INLINE void run(const Arguments& a, const Group& group) {
  const Scalar* rows[LANES];
  for (int l = 0; l < LANES; ++l) {
    const double place = double(get_lane(*group[a.uniform], l)) * double(a.samples);
    rows[l] = a.recorded.values + (place > 0 ? smaller(i64(place), a.samples - 1) : 0) * 2 * a.entries;
  }
  load_rows(group, (Real*)group[a.link], rows, 2 * a.entries);
}

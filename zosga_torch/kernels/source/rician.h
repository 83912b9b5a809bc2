// One realization of correlated Rician links. Equation: rician_links in channel/fading.py.
#include "fading.h"

#ifdef ONE_LANE
#include "tiles.h"

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  Entry *direct = group[a.direct], *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs];
  draw_direct(a, group, philox, [&](int i, Entry value) { direct[i] = value; });
  for (int number = 0; number < int(a.tile_count); ++number) {
    const Tile tile(a.tiles + TILE_FIELDS * number);
    const Entry* links = draw_tile(a, group, philox, tile);
    FOR_ITEMS(item, tile.rows * tile.columns * WIDTH) {
      const int n = tile.begin + item / WIDTH, entry = item % WIDTH;
      (entry < K ? irs_user[entry * int(a.elements) + n] : ap_irs[n * M + entry - K]) = links[item];
    }
  }
}
#else
// A CPU draws SLICE elements at a time, so that the white numbers never leave the first cache.
static_assert(SLICE % 4 == 0);

// One of the WIDTH entries that each element has, for the elements from `begin` to `end`.
INLINE void finish_entry(const Arguments& a, const Group& group, const Entry* white, int entry, int begin, int end) {
  const Scalar r = a.memory[2 * entry], fresh = a.memory[2 * entry + 1];
  const bool is_user = entry < K;
  const int first = is_user ? entry * int(a.elements) : entry - K, stride = is_user ? 1 : M;
  const Entry* fixed = (is_user ? group[a.fixed_irs_user] : group[a.fixed_ap_irs]) + first;
  Entry* link = (is_user ? group[a.irs_user] : group[a.ap_irs]) + first;
  const Real* spreads = group[a.reflected_spread] + (is_user ? entry : K + source_of(a, entry - K));
  const Table<i64> places = a.places;
  Entry *above = group[a.above] + entry * a.columns, left = group[a.left][entry];
  for (int n = begin; n < end; ++n, white += WIDTH) {
    const int patch = places[3 * n], row = places[3 * n + 1], column = places[3 * n + 2];
    left = column ? follow(left, *white, r, fresh) : *white;
    const Entry scattered = above[column] = row ? follow(above[column], left, r, fresh) : left;
    link[n * stride] = scaled(scattered, spreads[patch * SPREADS]) + fixed[n * stride];
  }
  group[a.left][entry] = left;
}

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  Entry* white = group[a.white];
  draw_direct(a, group, philox, [&](int i, Entry value) { group[a.direct][i] = value; });
  FOR_ITEMS(entry, WIDTH) group[a.left][entry] = Entry{};

  constexpr int SKIPPED = DIRECT % 4;  // a slice begins inside a block of the stream
  for (int begin = 0; begin < a.elements; begin += SLICE) {
    const int end = smaller<int>(begin + SLICE, a.elements);
    draw_gaussians(philox, group, (DIRECT + begin * WIDTH) / 4, (SKIPPED + (end - begin) * WIDTH + 3) / 4, white);
    if (DRAWS_G) correlate_antennas(a, group, white + SKIPPED + K, end - begin, WIDTH);
    FOR_ITEMS(entry, WIDTH) finish_entry(a, group, white + SKIPPED + entry, entry, begin, end);
  }
}
#endif

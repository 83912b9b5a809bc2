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
#include "slices.h"

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  const int elements = a.elements;
  Entry *direct = group[a.direct], *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs];
  draw_direct(a, group, philox, [&](int i, Entry value) { direct[i] = value; });
  for (int begin = 0; begin < elements; begin += SLICE) {
    const int end = smaller(begin + SLICE, elements);
    const Entry* links = draw_slice(a, group, philox, begin, end);
    for (int n = begin; n < end; ++n, links += WIDTH)
      UNROLL for (int entry = 0; entry < WIDTH; ++entry)
        (entry < K ? irs_user[entry * elements + n] : ap_irs[n * M + entry - K]) = links[entry];
  }
}
#endif

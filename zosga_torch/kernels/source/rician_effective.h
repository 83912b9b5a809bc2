// rician.h and effective.h in one: the links of a few elements are drawn, added to H, and dropped.
#include "fading.h"
#include "reflection.h"

#ifdef ONE_LANE
#include "tiles.h"

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  Entry* h = group[a.h];
  draw_direct(a, group, philox, [&](int i, Entry value) {
    for (int setting = 0; setting < int(a.settings); ++setting) h[setting * DIRECT + i] = value;
  });
  Reflection<3> reflection(group[a.c], h, a.settings, a.elements);
  for (int number = 0; number < int(a.tile_count); ++number) {
    const Tile tile(a.tiles + TILE_FIELDS * number);
    const Entry* links = draw_tile(a, group, philox, tile);
    reflection.add<WIDTH, WIDTH>(group, links, 1, links + K, tile.begin, tile.rows * tile.columns);
  }
}
#else
#include "slices.h"

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  const int settings = a.settings, elements = a.elements;
  Entry* h = group[a.h];
  for (int begin = 0; begin < elements; begin += SLICE) {
    const int end = smaller(begin + SLICE, elements);
    const Entry* links = draw_slice(a, group, philox, begin, end);
    add_reflected<WIDTH, WIDTH>(h, group[a.c], settings, elements, links, 1, links + K, begin, end - begin);
  }
  draw_direct(a, group, philox, [&](int i, Entry value) {  // last, so that H is rounded as in effective.h
    for (int setting = 0; setting < settings; ++setting) h[setting * DIRECT + i] = h[setting * DIRECT + i] + value;
  });
}
#endif

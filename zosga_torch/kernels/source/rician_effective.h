// rician.h and effective.h in one, for a GPU: each tile of the links is drawn, added to H, and dropped.
#include "fading.h"
#include "reflection.h"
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

// H = H_d + H_r diag(c) G. Equation: Links.effective in channel/links.py.

constexpr int K = USERS, M = ANTENNAS;

#include "reflection.h"

#ifdef ONE_LANE
template <int SETTINGS> INLINE void reflect(const Arguments& a, const Group& group) {
  Reflection<SETTINGS> reflection(group[a.c], group[a.h], a.settings, a.elements);
  reflection.template add<1, M>(group, group[a.irs_user], a.elements, group[a.ap_irs], 0, a.elements);
}

INLINE void run(const Arguments& a, const Group& group) {
  const Entry* direct = group[a.direct];
  FOR_ITEMS(i, a.settings * K * M) group[a.h][i] = direct[i % (K * M)];
  group.sync();
  if (a.settings == 1) reflect<1>(a, group);
  else reflect<3>(a, group);
}
#else
// So many elements fit the CPU's first cache.
constexpr int SLICE = BY_TILE ? 1536 / LANES / TILE + 2 : 10 * ABREAST;

INLINE void run(const Arguments& a, const Group& group) {
  const int settings = a.settings, elements = a.elements;
  const Entry *direct = group[a.direct], *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs];
  Entry* h = group[a.h];
  for (int begin = 0; begin < elements; begin += SLICE) {
    const int count = smaller(SLICE, elements - begin);
    add_reflected<1, M>(h, group[a.c], settings, elements, irs_user + begin, elements, ap_irs + begin * M, begin, count);
  }
  for (int setting = 0; setting < settings; ++setting, h += K * M) FOR_ITEMS(i, K * M) h[i] = h[i] + direct[i];
}
#endif

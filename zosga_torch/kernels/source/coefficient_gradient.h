// g_n = sum over k and m of conj(H_r[k, n] G[n, m]) D[k, m]. Equation: coefficient_gradient in channel/links.py.

constexpr int K = USERS, M = ANTENNAS;

INLINE void run(const Arguments& a, const Group& group) {
  const int elements = a.elements;
  const Entry *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs], *d = group[a.d];
  FOR_ITEMS(n, elements) {
    Entry sum = {};
    for (int k = 0; k < K; ++k) {
      Entry inner = {};
      UNROLL for (int m = 0; m < M; ++m) add_product_conj(inner, d[k * M + m], ap_irs[n * M + m]);
      add_product_conj(sum, inner, irs_user[k * elements + n]);
    }
    group[a.g][n] = sum;
  }
}

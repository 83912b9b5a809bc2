// Moves between tensors, which hold one problem per row, and lanes.
#pragma once
#include "group.h"

#ifndef ONE_LANE
// The standard library's integer_sequence would be our only use of it, and some compilers must first build it.
template <int... I> struct Indices {};
template <int N, int... I> struct Count : Count<N - 1, N - 1, I...> {};
template <int... I> struct Count<0, I...> { typedef Indices<I...> All; };

template <class V, int... Index> INLINE V shuffle(V a, V b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Index...);
#else
  return __builtin_shuffle(a, b, typename Lane<V>::Bits{Index...});
#endif
}

// The lanes of one 16-byte block. Shuffles inside a block, or of whole blocks, are the cheap ones.
template <class V> constexpr int block_lanes = 16 / sizeof(Element<V>);

// Zips within each block until the blocks are transposed, and then swaps whole blocks.
template <int Step, class V, int... I> INLINE void transpose(V* v, Indices<I...> all) {
  constexpr int L = lanes<V>, B = block_lanes<V>;
  V before[L];
  UNROLL for (int i = 0; i < L; ++i) before[i] = v[i];
  UNROLL for (int i = 0; i < L; ++i) {
    if constexpr (Step < B) {
      if (i % 2) continue;
      V a = before[i / B * B + i % B / 2], b = before[i / B * B + i % B / 2 + B / 2];
      v[i] = shuffle<V, (I / B * B + I % B / 2 + I % 2 * L)...>(a, b);
      v[i + 1] = shuffle<V, (I / B * B + I % B / 2 + B / 2 + I % 2 * L)...>(a, b);
    } else if (!(i & Step)) {
      v[i] = shuffle<V, (I & Step ? L + I - Step : I)...>(before[i], before[i + Step]);
      v[i + Step] = shuffle<V, (I & Step ? L + I : I + Step)...>(before[i], before[i + Step]);
    }
  }
  if constexpr (2 * Step < L) transpose<2 * Step>(v, all);
}
template <class V> INLINE void transpose(V* v) { transpose<1>(v, typename Count<lanes<V>>::All()); }

#endif

// to[i] gets, in lane l, entry i of rows[l].
INLINE void load_rows(const Group& group, Real* to, const Scalar* const (&rows)[LANES], i64 length) {
#ifndef ONE_LANE
  if (length >= LANES) {
    for (i64 next = 0; next < length; next += LANES) {
      const i64 i = smaller(next, length - LANES);  // the last block overlaps the one before
      Real block[LANES];
      UNROLL for (int l = 0; l < LANES; ++l) __builtin_memcpy(&block[l], rows[l] + i, sizeof(Real));
      transpose(block);
      UNROLL for (int l = 0; l < LANES; ++l) to[i + l] = block[l];
    }
    return;
  }
#endif
  FOR_ITEMS(i, length)
    for (int l = 0; l < LANES; ++l) set_lane(to[i], l, rows[l][i]);
}

// The reverse, for the group's own rows, which follow each other from `to` on.
INLINE void store_rows(const Group& group, Scalar* to, const Real* from, i64 length) {
#ifndef ONE_LANE
  if (length == 1 && group.size == LANES) return (void)__builtin_memcpy(to, from, sizeof(Real));
  if (length >= LANES) {
    for (i64 next = 0; next < length; next += LANES) {
      const i64 i = smaller(next, length - LANES);
      Real block[LANES];
      UNROLL for (int l = 0; l < LANES; ++l) block[l] = from[i + l];
      transpose(block);
      UNROLL for (int l = 0; l < LANES; ++l)
        if (l < group.size) __builtin_memcpy(to + l * length + i, &block[l], sizeof(Real));
    }
    return;
  }
  if (length > 2 && group.size == LANES) {  // short rows are put together in the cache, and leave it as whole vectors
    Real block[LANES], joined[LANES];
    UNROLL for (int l = 0; l < LANES; ++l) block[l] = from[l < length ? l : 0];
    transpose(block);
    UNROLL for (int l = 0; l < LANES; ++l) __builtin_memcpy((Scalar*)joined + l * length, &block[l], sizeof(Real));
    UNROLL for (int l = 0; l < LANES; ++l)
      if (l < length) __builtin_memcpy(to + l * LANES, &joined[l], sizeof(Real));
    return;
  }
#endif
  for (int l = 0; l < group.size; ++l)
    FOR_ITEMS(i, length) to[l * length + i] = get_lane(from[i], l);
}

// A tensor [blocks, problems or 1, length] and its place on the tape. The twin of Transfer in launch.py.
// With 0 blocks, a GPU leaves the tensor where it is, and puts the address of the problem's row at that place.
struct Transfer {
  Scalar* tensor;
  i64 blocks, problems, length, offset;

#ifndef ONE_LANE
  INLINE void load(const Group& group) const {
    for (i64 block = 0; block < blocks; ++block) {
      const Scalar* from = tensor + block * problems * length;
      Real* to = group.tape + offset + block * length;
      if (problems == 1) {
        FOR_ITEMS(i, length) to[i] = from[i] - Real{};
        continue;
      }
      if (length == 1 && group.size == LANES) {
        __builtin_memcpy(to, from + group.first, sizeof(Real));
        continue;
      }
      const Scalar* rows[LANES];  // spare lanes repeat the last problem
      for (int l = 0; l < LANES; ++l) rows[l] = from + (group.first + smaller(l, group.size - 1)) * length;
      load_rows(group, to, rows, length);
    }
  }

  INLINE void store(const Group& group) const {
    for (i64 block = 0; block < blocks; ++block)
      store_rows(group, tensor + (block * problems + group.first) * length, group.tape + offset + block * length, length);
  }
#endif
};

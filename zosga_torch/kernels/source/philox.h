// Philox4x32-10 (Salmon, Moraes, Dror, Shaw 2011), one simulation per lane.
// Equation: channel/streams.py, with counter (block, step, simulation, purpose), key = seed.
#pragma once
#include "functions.h"
#include "group.h"

// Words sit in the low halves of 64-bit lanes, and the high halves may hold anything.
INLINE U64 multiply_words(U64 a, U64 b) {
#if !defined(ONE_LANE) && defined(__AVX2__) && (VECTOR_BYTES <= 32 || defined(__AVX512F__))
  U64 product;
  asm("vpmuludq %2, %1, %0" : "=v"(product) : "v"(a), "v"(b));
  return product;
#elif !defined(ONE_LANE) && defined(__aarch64__) && VECTOR_BYTES == 16
  U64 product;
  asm("xtn %0.2s, %1.2d\n umull %0.2d, %0.2s, %2.s[0]" : "=&w"(product) : "w"(a), "w"(b));
  return product;
#else
  return (a & 0xffffffffull) * b;
#endif
}

#ifdef ONE_LANE
struct Philox {
  u32 key[2], simulation, step, purpose;

  template <class Stream> INLINE Philox(const Stream& stream, const Group& group)
      : key{u32(stream.seed), u32(stream.seed >> 32)}, simulation(stream.first_simulation + group.first),
        step(group.at(stream.step)), purpose(stream.purpose) {}

  template <int = 1> INLINE void block(u32 index, Real* words, int stride) const {
    u32 c[4] = {index, step, simulation, purpose};
    UNROLL for (u32 round = 0; round < 10; ++round) {
      const u32 a = c[0], b = c[2];
      c[0] = __umulhi(b, 0xCD9E8D57u) ^ c[1] ^ (key[0] + round * 0x9E3779B9u), c[1] = b * 0xCD9E8D57u;
      c[2] = __umulhi(a, 0xD2511F53u) ^ c[3] ^ (key[1] + round * 0xBB67AE85u), c[3] = a * 0xD2511F53u;
    }
    UNROLL for (int i = 0; i < 4; ++i) words[i * stride] = bit_cast<Real>(Bits(c[i]));
  }
};
#else
struct Philox {
  static constexpr int HALVES = LANES * sizeof(u64) / sizeof(U64);
  U64 keys[10][2], simulation[HALVES], step, purpose;

  // `stream` is any kernel's Arguments with these four fields.
  template <class Stream> INLINE Philox(const Stream& stream, const Group& group) {
    for (int round = 0; round < 10; ++round) {
      keys[round][0] = U64{} + u64(u32(stream.seed) + round * 0x9E3779B9u);
      keys[round][1] = U64{} + u64(u32(stream.seed >> 32) + round * 0xBB67AE85u);
    }
    for (int l = 0; l < LANES; ++l)
      set_lane(simulation[l % HALVES], l / HALVES, u64(stream.first_simulation + group.first + l));
    step = U64{} + u64(group.at(stream.step));
    purpose = U64{} + u64(stream.purpose);
  }

  // Writes the four words of each of N blocks as the bit patterns of Reals, `stride` apart.
  template <int N = 1> INLINE void block(u32 index, Real* words, int stride) const {
    U64 c[N * HALVES][4];
    UNROLL for (int h = 0; h < N * HALVES; ++h)
      c[h][0] = U64{} + u64(index + h / HALVES), c[h][1] = step, c[h][2] = simulation[h % HALVES], c[h][3] = purpose;
    UNROLL for (int round = 0; round < 10; ++round) {
      UNROLL for (int h = 0; h < N * HALVES; ++h) {
        U64 a = multiply_words(c[h][0], U64{} + 0xD2511F53ull);
        U64 b = multiply_words(c[h][2], U64{} + 0xCD9E8D57ull);
        c[h][0] = (b >> 32) ^ (c[h][1] ^ keys[round][0]);
        c[h][2] = (a >> 32) ^ (c[h][3] ^ keys[round][1]);
        c[h][1] = b, c[h][3] = a;
      }
    }
    UNROLL for (int i = 0; i < 4 * N; ++i) {
      const int first = i / 4 * HALVES;
      U64 packed = c[first][i % 4] & 0xffffffffull;
      if constexpr (HALVES == 2) packed |= c[first + HALVES - 1][i % 4] << 32;
      words[i * stride] = bit_cast<Real>(Bits(packed));
    }
  }
};
#endif

constexpr u32 LATTICE_MULTIPLIER = 0x9E377311;
INLINE U32 lattice_partner(U32 word) { return word * LATTICE_MULTIPLIER; }
INLINE U64 lattice_partner(U64 word) { return multiply_words(word, U64{} + u64(LATTICE_MULTIPLIER)); }

#if defined(ONE_LANE) && SCALAR_BYTES == 4
// Box-Muller, in place, from a word in each real part, on a GPU's units for special functions. Their logarithm has an
// absolute error, so near 1 a series takes its place.
INLINE void to_gaussians(Entry* z, int begin, int end) {
  UNROLL for (int i = begin; i < end; ++i) {
    const u32 word = bit_cast<u32>(z[i].re);
    const float uniform = to_real(word >> 1) * 0x1p-31f + 0x1p-32f, t = 1 - uniform;
    const float square = t < 0x1p-6f ? t * (1 + t * (0.5f + t * (1 / 3.f))) : float(-LN2) * __log2f(uniform);
    const float angle = int(lattice_partner(word) - 0x40000000u) * float(PI * 0x1p-31);
    z[i] = scaled(Entry{__cosf(angle), __sinf(angle)}, root(square));
  }
}
#else
// Box-Muller, in place, from a word in each real part. Each number is one long chain of dependent operations, so
// a block's four go side by side.
INLINE void to_gaussians(Entry* z, int begin, int end) {
  for (int i = begin; i < end; i += 4) {
    Real squares[4];
    UNROLL for (int j = 0; j < 4; ++j) {
      const Bits word = bit_cast<Bits>(z[i + j].re);
      squares[j] = to_real(word >> 1) * Scalar(0x1p-31) + Scalar(0x1p-32);
      z[i + j].im = bit_cast<Real>(lattice_partner(word));
    }
    logarithms(squares);
    UNROLL for (int j = 0; j < 4; ++j) z[i + j].re = -squares[j];
  }
  for (int i = begin; i < end; i += 4) {
    Real angles[4], radii[4];
    Entry turns[4];
    UNROLL for (int j = 0; j < 4; ++j) {
      const Bits word = bit_cast<Bits>(z[i + j].im), sign = (word & 0x80000000u) << (8 * sizeof(Scalar) - 32);
      angles[j] = to_real(word & 0x7fffffffu) * Scalar(PI * 0x1p-31) - Scalar(PI / 2);
      radii[j] = bit_cast<Real>(bit_cast<Bits>(root(z[i + j].re)) ^ sign);  // the divider is idle in this loop
    }
    half_circles(angles, turns);
    UNROLL for (int j = 0; j < 4; ++j) z[i + j] = scaled(turns[j], radii[j]);
  }
}
#endif

// z gets the four CN(0, 1) numbers of each of `count` blocks. The CPU takes several at once, for the same reason.
INLINE void draw_gaussians(const Philox& philox, const Group& group, int first_block, int count, Entry* z) {
  constexpr int AT_ONCE = LANES == 1 ? 1 : 32;
  FOR_ITEMS(item, (count + AT_ONCE - 1) / AT_ONCE) {
    const int begin = item * AT_ONCE, end = smaller(begin + AT_ONCE, count);
    if constexpr (AT_ONCE == 1) {  // in registers
      Entry four[4];
      philox.block(first_block + begin, (Real*)four, 2);
      to_gaussians(four, 0, 4);
      UNROLL for (int i = 0; i < 4; ++i) z[4 * begin + i] = four[i];
    } else {
      int i = begin;
      if constexpr (sizeof(Real) == 64)  // AVX-512 has the registers for three blocks
        for (; i + 3 <= end; i += 3) philox.block<3>(first_block + i, (Real*)(z + 4 * i), 2);
      for (; i < end; ++i) philox.block(first_block + i, (Real*)(z + 4 * i), 2);
      to_gaussians(z, 4 * begin, 4 * end);
    }
  }
  group.sync();
}

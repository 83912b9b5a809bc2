// The lane type: a SIMD vector of independent problems on the CPU, one scalar per thread on CUDA.
#pragma once

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;
typedef SCALAR Scalar;

#ifdef ONE_LANE
#define INLINE __forceinline__
#define OUT_OF_LINE __noinline__
#define SHARED_COPY INLINE  // through a call, CUDA would no longer know that `this` is in shared memory
typedef float F32;
typedef double F64;
typedef u32 U32;
typedef u64 U64;
#else
#define INLINE inline __attribute__((always_inline))
#define OUT_OF_LINE __attribute__((noinline))
#define SHARED_COPY OUT_OF_LINE
#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif
typedef float F32 __attribute__((vector_size(VECTOR_BYTES)));
typedef double F64 __attribute__((vector_size(VECTOR_BYTES)));
typedef int I32 __attribute__((vector_size(VECTOR_BYTES)));
typedef u32 U32 __attribute__((vector_size(VECTOR_BYTES)));
typedef u64 U64 __attribute__((vector_size(VECTOR_BYTES)));
#endif

#define INLINED __attribute__((always_inline))  // for a lambda

#ifdef __CUDACC__
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

template <int Bytes> struct Format;
template <> struct Format<4> {
  typedef float Element;
  typedef u32 Word;
  typedef F32 Vector;
  typedef U32 Bits;
  static constexpr int mantissa = 23, bias = 127;
};
template <> struct Format<8> {
  typedef double Element;
  typedef u64 Word;
  typedef F64 Vector;
  typedef U64 Bits;
  static constexpr int mantissa = 52, bias = 1023;
};
template <class V> struct Lane;
template <> struct Lane<F32> : Format<4> {};
template <> struct Lane<F64> : Format<8> {};

template <class V> using Element = typename Lane<V>::Element;
template <class V> constexpr int lanes = sizeof(V) / sizeof(Element<V>);
template <class V> constexpr bool is_single = sizeof(Element<V>) == 4;

typedef Format<sizeof(Scalar)>::Vector Real;
typedef Format<sizeof(Scalar)>::Bits Bits;
constexpr int LANES = lanes<Real>;

template <class To, class From> INLINE To bit_cast(From from) {
  To to;
#ifdef __CUDACC__
  memcpy(&to, &from, sizeof to);
#else
  __builtin_memcpy(&to, &from, sizeof to);
#endif
  return to;
}

template <class V> INLINE V splat(double x) { return Element<V>(x) - V{}; }
template <class V> INLINE V larger(V a, V b) { return a < b ? b : a; }  // NaN in `a` survives
template <class V> INLINE V smaller(V a, V b) { return b < a ? b : a; }

#ifdef ONE_LANE
template <class V> INLINE V get_lane(V v, int) { return v; }
template <class V, class T> INLINE void set_lane(V& v, int, T x) { v = V(x); }
INLINE F32 root(F32 x) { return sqrtf(x); }
INLINE F64 root(F64 x) { return sqrt(x); }
INLINE F32 to_real(U32 x) { return F32(int(x)); }
#else
template <class V> INLINE auto get_lane(V v, int i) { return v[i]; }
template <class V, class T> INLINE void set_lane(V& v, int i, T x) { v[i] = x; }
template <class V> INLINE V root(V x) {
  V y;
#if defined(__AVX2__) && (VECTOR_BYTES <= 32 || defined(__AVX512F__))
  // Inline assembly saves parsing <immintrin.h>, which takes longer than a small kernel.
  if constexpr (is_single<V>) asm("vsqrtps %1, %0" : "=v"(y) : "v"(x));
  else asm("vsqrtpd %1, %0" : "=v"(y) : "v"(x));
#elif defined(__aarch64__) && VECTOR_BYTES == 16
  if constexpr (is_single<V>) asm("fsqrt %0.4s, %1.4s" : "=w"(y) : "w"(x));
  else asm("fsqrt %0.2d, %1.2d" : "=w"(y) : "w"(x));
#else
  for (int i = 0; i < lanes<V>; ++i) y[i] = __builtin_sqrt(x[i]);
#endif
  return y;
}
INLINE F32 to_real(U32 x) { return __builtin_convertvector(I32(x), F32); }
#endif

// CUDA's plain quotients and roots of floats may be two units off in the last place. These are rounded correctly.
template <class V> INLINE V exact_quotient(V a, V b) { return a / b; }
template <class V> INLINE V exact_root(V x) { return root(x); }
template <class V> INLINE V exact_product(V a, V b) { return a * b; }  // CUDA's is never fused with a later sum
#ifdef __CUDACC__
INLINE F32 exact_product(F32 a, F32 b) { return __fmul_rn(a, b); }
INLINE F64 exact_product(F64 a, F64 b) { return __dmul_rn(a, b); }
INLINE F32 exact_quotient(F32 a, F32 b) { return __fdiv_rn(a, b); }
INLINE F32 exact_root(F32 x) { return __fsqrt_rn(x); }
#endif

// Both conversions take integers below 2^31. AVX2 has no 64-bit one, so add the integer to 2^52.
INLINE F64 to_real(U64 x) { return bit_cast<F64>(x | 0x4330000000000000ull) - 4503599627370496.0; }

// One bit for each lane in which the comparison holds.
template <class V, class Mask> INLINE u32 lane_bits(Mask mask) {
  u32 bits = 0;
  for (int i = 0; i < lanes<V>; ++i) bits |= u32(get_lane(mask, i) != 0) << i;
  return bits;
}

// Moves between the lanes of a Real from `first` on and a V, which may be wider and so hold fewer.
template <class V> INLINE V widened(Real x, int first) {
  V y{};
  if constexpr (sizeof(Element<V>) == sizeof(Scalar)) y = x;
  else
    for (int l = 0; l < lanes<V>; ++l) set_lane(y, l, get_lane(x, first + l));
  return y;
}
template <class V> INLINE void narrow(Real& to, V x, int first, u32 used) {
  if constexpr (sizeof(Element<V>) == sizeof(Scalar)) to = x;
  else
    for (int l = 0; l < lanes<V>; ++l)
      if (used >> l & 1) set_lane(to, first + l, Scalar(get_lane(x, l)));
}

// A safe divisor: an all-zero problem stays zero.
template <class V> INLINE V positive(V x) { return x > 0 ? x : splat<V>(1); }

// Pairwise where that is short, because an iteration's time is its longest chain of dependent operations.
template <int N, class V> INLINE V total_of(const V* terms) {
  if constexpr (N == 1) return terms[0];
  else if constexpr (N <= 16) return total_of<N / 2>(terms) + total_of<N - N / 2>(terms + N / 2);
  else {
    V sum = terms[0];
    for (int i = 1; i < N; ++i) sum += terms[i];
    return sum;
  }
}

// Moves `rate` on to `next`, and stops the lanes in which it changed by less than `tolerance`.
template <class V> INLINE bool all_have_stopped(V& active, V& rate, V next, double tolerance, u32 used) {
  active = larger(next - rate, rate - next) < Element<V>(tolerance) ? V{} : active;
  rate = next;
  return !(lane_bits<V>(active > 0) & used);
}

#ifdef ONE_LANE
#define PAIRED alignas(8)  // one access moves both parts. Complex operands begin at even places
#else
#define PAIRED
#endif

template <class V> struct PAIRED Complex {
  V re, im;
#ifndef ONE_LANE
  // GCC may copy a whole struct in 16-byte pieces, and a wider load of those then stalls.
  INLINE Complex& operator=(const Complex& other) { return re = other.re, im = other.im, *this; }
#endif
};
template <class V> INLINE Complex<V> conj(Complex<V> a) { return {a.re, -a.im}; }
template <class V> INLINE Complex<V> negated(Complex<V> a) { return {-a.re, -a.im}; }
template <class V, class Mask> INLINE Complex<V> choose(Mask mask, Complex<V> a, Complex<V> b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}
template <class V> INLINE V squared(Complex<V> a) { return a.re * a.re + a.im * a.im; }
template <class V> INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class V, class S> INLINE Complex<V> scaled(Complex<V> a, S s) { return {a.re * s, a.im * s}; }
template <class V> INLINE Complex<V> operator*(Complex<V> a, Complex<V> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
// sum += a b, in an order that contracts to four fused multiply-adds.
template <class V> INLINE void add_product(Complex<V>& sum, Complex<V> a, Complex<V> b) {
  sum = {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
// sum += a conj(b)
template <class V> INLINE void add_product_conj(Complex<V>& sum, Complex<V> a, Complex<V> b) {
  sum = {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}

template <class V> INLINE Complex<V> widened(Complex<Real> z, int first) {
  return {widened<V>(z.re, first), widened<V>(z.im, first)};
}
template <class V> INLINE void narrow(Complex<Real>& to, Complex<V> z, int first, u32 used) {
  narrow(to.re, z.re, first, used), narrow(to.im, z.im, first, used);
}

typedef Complex<Real> Entry;

// What a kernel's `run` works on: LANES problems, whose operands lie on a tape with one Real for each number.
#pragma once
#include "lanes.h"

// An operand's place on the tape.
template <class T> struct Slot { i64 offset; };

#ifdef ONE_LANE
// An operand that a GPU may leave in global memory. Then `offset` is negative, and the tape has its address at ~offset.
template <class T> struct Anywhere { int offset, beyond_address; };
#else
template <class T> using Anywhere = Slot<T>;
#endif

// A counter of the random streams. In a block of steps, it moves by `stride` with each.
struct Step { i64 start, stride; };

#ifdef __CUDACC__
template <class T> INLINE T read_only(const T* place) { return __ldg(place); }
INLINE i64 read_only(const i64* place) {  // a plain load, which the compiler can do itself if the table is a constant
  __builtin_assume(__isGlobal(place));
  return *place;
}
#endif

// An input that all problems share, and that stays where it lies.
template <class T> struct Table {
  const T* values;
#ifdef __CUDACC__
  INLINE T operator[](int i) const { return read_only(values + i); }
#else
  INLINE T operator[](int i) const { return values[i]; }
#endif
  INLINE Table operator+(int i) const { return {values + i}; }
};

// On CUDA a team of threads shares the call: each takes every team-th item of a stage, and `sync` separates the
// stages. The operands are whole when `run` begins, and its caller syncs after it.
//
// Teams that are `InStep` take the same branches as the others in their warp, and so may use its cheaper barrier.
template <int Team, bool InStep = true> struct GroupOf {
  i64 first;  // the problem in lane 0
  int size;   // lanes that hold a problem
  Real* tape;
  i64 step;
  static constexpr int team = Team;
  static constexpr bool is_in_step = InStep;
#ifdef ONE_LANE
  int rank, stride;  // `stride` is the distance between the tapes of a block's problems
  INLINE void sync() const {
    if constexpr (team > 32) __syncthreads();
    else if constexpr (team == 32 || InStep) __syncwarp(~0u);
    else if constexpr (team > 1) __syncwarp(((1u << team) - 1) << (threadIdx.x % 32 - rank));
  }
  template <class T> INLINE T* operator[](Anywhere<T> place) const {
    if (place.offset >= 0) return (T*)(tape + place.offset);
    Real* address = *(Real**)(tape + ~place.offset);
#ifdef __CUDACC__
    __builtin_assume(__isGlobal(address));
#endif
    return (T*)(address + place.beyond_address);
  }
#else
  static constexpr int rank = 0;
  INLINE void sync() const {}
#endif
  INLINE u32 used() const { return (1u << size) - 1; }
  INLINE i64 at(Step counter) const { return counter.start + counter.stride * step; }
  template <class T> INLINE T* operator[](Slot<T> slot) const { return (T*)(tape + int(slot.offset)); }
};

#ifdef ONE_LANE
typedef GroupOf<TEAM> Group;  // a solver that wants a smaller team has its own
#else
typedef GroupOf<1> Group;
#endif

#ifdef ONE_LANE
// The value that another thread of the warp has. All of the warp must call this together.
INLINE Real across(Real value, int distance) { return __shfl_xor_sync(~0u, value, distance); }
#endif

#define FOR_ITEMS(item, count) for (int item = group.rank; item < int(count); item += group.team)

typedef void (*Run)(const void* arguments, const Group& group);

#if defined(_WIN32)
#define EXPORT extern "C" __declspec(dllexport)
#ifdef NO_STARTUP_CODE
extern "C" int DllMainCRTStartup(void*, unsigned, void*) { return 1; }
#endif
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Enough of CUDA to run the one-scalar-per-thread source on the CPU. A block's threads take turns
// as fibres and switch only at a barrier, so a missing barrier gives a wrong result.
#include <math.h>
#include <ucontext.h>

#define __global__
#define __launch_bounds__(threads, blocks)
#define __forceinline__ inline __attribute__((always_inline))  // else GCC 12 takes some kernels for pure, and drops their call
#define __noinline__
#define __grid_constant__
#define __shared__
static struct { unsigned x; } threadIdx, blockIdx, gridDim;
double shared_tapes[164 * 1024 / 8];
static ucontext_t scheduler, fibres[1024];
static bool waits_for_block[1024];
static unsigned waits_for_lanes[1024];
static void __syncthreads() { waits_for_block[threadIdx.x] = true, swapcontext(&fibres[threadIdx.x], &scheduler); }
static void __syncwarp(unsigned mask) {
  if (!(mask >> threadIdx.x % 32 & 1)) __builtin_trap();
  waits_for_lanes[threadIdx.x] = mask, swapcontext(&fibres[threadIdx.x], &scheduler);
}
static double offered[1024];
static double __shfl_xor_sync(unsigned mask, double value, int distance) {
  offered[threadIdx.x] = value, __syncwarp(mask);
  value = offered[threadIdx.x ^ distance], __syncwarp(mask);
  return value;
}
static unsigned __umulhi(unsigned long long a, unsigned b) { return a * b >> 32; }
#define __log2f log2f
#define __sinf sinf
#define __cosf cosf

#include "kernel_under_test"

static const Launch* current;
static bool ended[1024];
static char stacks[BLOCK][1 << 16];
static void fibre() { zosga_launch(*current), ended[threadIdx.x] = true; }

// Opens each barrier at which all of its threads wait.
static void release(unsigned block) {
  unsigned waiting = 0;
  for (unsigned t = 0; t < block; ++t) {
    waiting += waits_for_block[t];
    unsigned *warp = waits_for_lanes + t / 32 * 32, mask = waits_for_lanes[t], present = 0;
    if (!mask || t % 32 != __builtin_ctz(mask)) continue;
    for (int lane = 0; lane < 32; ++lane) present |= unsigned(warp[lane] == mask) << lane;
    for (int lane = 0; lane < 32 && present == mask; ++lane)
      if (mask >> lane & 1) warp[lane] = 0;
  }
  if (waiting == block) __builtin_memset(waits_for_block, 0, sizeof waits_for_block);
}

extern "C" __attribute__((visibility("default"))) void emulate(unsigned grid, unsigned block, void** parameters) {
  current = (const Launch*)parameters[0];
  for (gridDim.x = grid, blockIdx.x = 0; blockIdx.x < grid; ++blockIdx.x) {
    __builtin_memset(shared_tapes, 0xff, sizeof shared_tapes);  // NaN
    for (unsigned t = 0; t < block; ++t) {
      getcontext(&fibres[t]);
      fibres[t].uc_stack.ss_sp = stacks[t], fibres[t].uc_stack.ss_size = sizeof stacks[t];
      fibres[t].uc_link = &scheduler, ended[t] = false;
      makecontext(&fibres[t], fibre, 0);
    }
    for (unsigned left = block; left;) {
      bool has_run = false;
      for (unsigned turn = 0; turn < block; ++turn) {
        if (has_run && turn % 32 == 0) break;  // a warp goes as far as it can before the next one begins
        const unsigned t = threadIdx.x = blockIdx.x % 2 ? turn : block - 1 - turn;  // both orders
        if (ended[t] || waits_for_block[t] || waits_for_lanes[t]) continue;
        swapcontext(&scheduler, &fibres[t]);
        has_run = true, left -= ended[t];
      }
      if (!has_run) __builtin_trap();  // some never came to a barrier
      release(block);
    }
  }
}

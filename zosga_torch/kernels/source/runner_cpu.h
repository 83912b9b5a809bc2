// Runs any kernel on the CPU: threads claim groups of problems, and move their operands to and from a tape.
#include "rows.h"

// The twin of CpuModule.launch in cpu.py. The transfers follow it, loads first.
struct Launch {
  i64 next;  // the first problem that nobody has claimed
  i64 problems, problems_per_claim, tape_length, loads, stores;
  Run run;
  const void* arguments;
};

// Denormals are slow, so each worker flushes them, and then restores its caller's mode.
struct FlushDenormals {
#if defined(__SSE2__)
  u32 saved;
  FlushDenormals() {
    asm volatile("stmxcsr %0" : "=m"(saved));
    const u32 flushing = saved | 0x8040;
    asm volatile("ldmxcsr %0" : : "m"(flushing));
  }
  ~FlushDenormals() { asm volatile("ldmxcsr %0" : : "m"(saved)); }
#elif defined(__aarch64__)
  u64 saved;
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    asm volatile("msr fpcr, %0" : : "r"(saved | 1 << 24));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved)); }
#endif
};

EXPORT int zosga_lanes() { return LANES; }

// Any number of threads may call this on one launch. One that finds no memory leaves the work to the others.
EXPORT void zosga_work(void* address) {
  Launch& launch = *(Launch*)address;
  if (__atomic_load_n(&launch.next, __ATOMIC_RELAXED) >= launch.problems) return;
  char* memory = (char*)__builtin_malloc(launch.tape_length * sizeof(Real) + 64);
  if (!memory) return;
  [[maybe_unused]] FlushDenormals guard;
  const Transfer* transfers = (const Transfer*)(&launch + 1);
  for (i64 begin; (begin = __atomic_fetch_add(&launch.next, launch.problems_per_claim, __ATOMIC_RELAXED)) < launch.problems;) {
    const i64 end = smaller(begin + launch.problems_per_claim, launch.problems);
    for (i64 first = begin; first < end; first += LANES) {
      const Group group = {first, int(smaller<i64>(LANES, end - first)), (Real*)(memory + (-u64(memory) & 63)), 0};
      for (i64 i = 0; i < launch.loads; ++i) transfers[i].load(group);
      launch.run(launch.arguments, group);
      for (i64 i = 0; i < launch.stores; ++i) transfers[launch.loads + i].store(group);
    }
  }
  __builtin_free(memory);
}

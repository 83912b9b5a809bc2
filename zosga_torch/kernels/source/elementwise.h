// Arithmetic operations of a recorded step, on numbers from anywhere on the tape. Equations: torch's own.
#include "formulas.h"

// One operation, for `count` results from `first` on. The twin of Record in replay/encoding.py.
struct Record {
  int code, count, first, terms, start[3], stride[3], term_stride[2];

  // As two fields, they would be taken apart at once, and a GPU would wait for a record that it has only asked for.
  INLINE int operation() const { return code & 0xffff; }
  INLINE bool is_listed() const { return code >> 16; }
};

INLINE Record record_at(const int* words, int number) {
  Record record;
#ifdef __CUDACC__
  const int4* wide = (const int4*)words + 3 * number;
  struct { int4 parts[3]; } fetched = {{__ldg(wide), __ldg(wide + 1), __ldg(wide + 2)}};
  record = bit_cast<Record>(fetched);
#else
  __builtin_memcpy(&record, words + sizeof(Record) / 4 * number, sizeof record);
#endif
  return record;
}

// An operand's places are evenly spaced on the tape. If they are `Listed`, it is their entries in the list that are.
template <bool Listed> struct Operands {
  const Record& record;
  const Real* tape;
  Table<int> list;

  INLINE Real operator()(int operand, int i, int term = 0) const {
    const int at = record.start[operand] + i * record.stride[operand] + (operand < 2 ? term * record.term_stride[operand] : 0);
    return tape[Listed ? list[at] : at];
  }
  template <bool Products> INLINE Real term(int i, int number) const {
    return Products ? (*this)(0, i, number) * (*this)(1, i, number) : (*this)(0, i, number);
  }
};

#ifdef ONE_LANE
// Two at a time, so that the second's loads do not wait for the first's store.
template <class Value> INLINE void fill(const Group& group, Real* values, int count, Value value) {
  _Pragma("unroll 1") for (int i = group.rank; i < count; i += 2 * group.team) {
    const int next = i + group.team < count ? i + group.team : i;
    const Real ours = value(i), of_next = value(next);
    values[i] = ours, values[next] = of_next;
  }
}

// Where the results are few, several threads of a warp share the terms of each.
template <bool Products, class From> INLINE void sum_up(const Group& group, Real* values, int count, int terms, const From& from) {
  int shift = 0;
  while (2 << shift <= smaller(group.team, 32) && count << (shift + 1) <= group.team && 4 << shift <= terms) ++shift;
  const int sharing = 1 << shift, part = group.rank & (sharing - 1);
  for (int first = 0; first < count; first += group.team >> shift) {
    const int i = first + (group.rank >> shift);
    Real sum = {};
    if (i < count)
      _Pragma("unroll 4") for (int term = part; term < terms; term += sharing) sum += from.template term<Products>(i, term);
    for (int distance = 1; distance < sharing; distance *= 2) sum += across(sum, distance);
    if (i < count && part == 0) values[i] = sum;
  }
}
#else
template <class Value> INLINE void fill(const Group&, Real* values, int count, Value value) {
  for (int i = 0; i < count; ++i) values[i] = value(i);
}

// Four partial sums keep the chain short.
template <bool Products, class From> INLINE void sum_up(const Group&, Real* values, int count, int terms, const From& from) {
  for (int i = 0; i < count; ++i) {
    Real sums[4] = {};
    int term = 0;
    for (; term + 4 <= terms; term += 4)
      UNROLL for (int j = 0; j < 4; ++j) sums[j] += from.template term<Products>(i, term + j);
    for (; term < terms; ++term) sums[0] += from.template term<Products>(i, term);
    values[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}
#endif

template <class From> INLINE void operate(const Group& group, const Record& record, const From& from, Real* values) {
  switch (record.operation()) {
#define EACH(name, value) \
  case name: return fill(group, values, record.count, [&](int i) INLINED { return of_##name(from(0, i), from(1, i), from(2, i)); });
    FORMULAS(EACH)
#undef EACH
    case SUM: return sum_up<false>(group, values, record.count, record.terms, from);
    case DOT: return sum_up<true>(group, values, record.count, record.terms, from);
  }
}

INLINE void run(const Arguments& a, const Group& group) {
  const int *words = (const int*)a.records.values, operations = a.operations;
  const Real* tape = group[a.tape];
  if (!operations) return;
  Record next = record_at(words, 0);
  for (int number = 1; number <= operations; ++number) {
    const Record record = next;
    next = record_at(words, smaller(number, operations - 1));
    Real* values = group[a.values] + record.first;
    if (record.is_listed()) operate(group, record, Operands<true>{record, tape, {words}}, values);
    else operate(group, record, Operands<false>{record, tape, {words}}, values);
    group.sync();
  }
}

// What all kernels share: beats, streams, constants and counters.
//
// Kernels keep values in ap_int types of their proven width. They compute on machine integers,
// which synthesis narrows to the widths of operands and results, and which simulate quickly.
#ifndef VECQ_TYPES_HPP
#define VECQ_TYPES_HPP

#include <cstdint>
#include <type_traits>

// ap_int.h declares std::complex in a way that clashes with libc++. No kernel needs that part.
#ifdef _LIBCPP_VERSION
#define __AP_INT_SPECIAL_H__
#define __AP_FIXED_SPECIAL_H__
#endif

// The default constructor of ap_int masks a value that it never set, and GCC notices.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#include <ap_int.h>
#pragma GCC diagnostic pop
#else
#include <ap_int.h>
#endif
#include <hls_stream.h>

#include "mapping.hpp"

namespace vecq {

template <class T, int LANES>
struct Beat {
  T lane[LANES];
};

template <class T, int LANES>
using Stream = hls::stream<Beat<T, LANES>>;

// The elements of long constant memories are machine integers, since an array of ap_int is built by
// a constructor call for each. Synthesis drops the top bits that no element uses.
template <int BITS>
using UnsignedConstant = std::conditional_t<
    BITS <= 16, std::conditional_t<BITS <= 8, std::uint8_t, std::uint16_t>,
    std::conditional_t<BITS <= 32, std::uint32_t, std::uint64_t>>;
template <int BITS>
using SignedConstant = std::make_signed_t<UnsignedConstant<BITS>>;

// Storage for values that always fit BITS bits. Simulation is quicker on the next machine type.
#if defined(__SYNTHESIS__) || defined(VECQ_EXACT_STORAGE)
template <int BITS>
using Unsigned = ap_uint<BITS>;
template <int BITS>
using Signed = ap_int<BITS>;
#else
template <int BITS>
using Unsigned = UnsignedConstant<BITS>;
template <int BITS>
using Signed = SignedConstant<BITS>;
#endif

template <class T>
using Storage = std::conditional_t<std::is_same<T, ap_int<T::width>>::value, Signed<T::width>,
                                   Unsigned<T::width>>;

// Unsigned, so that a partial sum may wrap. The result is still right if it fits T.
template <class T>
using Modular = std::conditional_t<T::width <= 32, unsigned, unsigned long long>;

template <class T>
long long value_of(const T& x) {
#pragma HLS INLINE
  return static_cast<long long>(x);
}

template <class Result, class T>
Modular<Result> modular(const T& x) {
#pragma HLS INLINE
  return static_cast<Modular<Result>>(value_of(x));
}

template <class Out, class In, int LANES>
Beat<Out, LANES> cast(const Beat<In, LANES>& beat) {
#pragma HLS INLINE
  Beat<Out, LANES> result;
  for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
    result.lane[i] = value_of(beat.lane[i]);
  }
  return result;
}

constexpr int folds(int count, int lanes) { return (count + lanes - 1) / lanes; }

// The values in the last beat of a run.
constexpr int tail(int count, int lanes) { return count - (folds(count, lanes) - 1) * lanes; }

// The least mask of low bits that covers n. Masking tells synthesis how narrow a register is.
constexpr int mask_for(int n) {
  int mask = 0;
  while (mask < n) mask = 2 * mask + 1;
  return mask;
}

// Counts from 0 to N - 1, over and over.
template <int N>
class Counter {
 public:
  operator int() const { return value_; }
  bool first() const { return N == 1 || value_ == 0; }
  bool last() const { return N == 1 || value_ == N - 1; }

  // True when it wraps, so that `inner.next() && outer.next()` steps a nest of loops.
  bool next() {
#pragma HLS INLINE
    constexpr int MASK = mask_for(N - 1);
    const bool wraps = last();
    value_ = wraps ? 0 : (value_ + 1) & MASK;
    return wraps;
  }

 private:
  int value_ = 0;
};

}  // namespace vecq

#endif

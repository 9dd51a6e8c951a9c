// Fully unrolled layers. Config::compute is a graph of adders in which the weights are the wiring,
// and Config::BEATS the vectors a frame.
#ifndef VECQ_CIRCUIT_HPP
#define VECQ_CIRCUIT_HPP

#include "types.hpp"

namespace vecq {

// A string of bits. Cutting it tells synthesis how many there are.
using Wire = unsigned long long;

template <int BITS>
Wire cut(Wire x) {
#pragma HLS INLINE
  return x & (~0ULL >> (64 - BITS));
}

// The two's-complement number of BITS bits, shifted down. A tie may be rounded to even.
template <int BITS, int SHIFT, bool TO_EVEN>
long long level(Wire x) {
#pragma HLS INLINE
  const long long sum = static_cast<long long>(x << (64 - BITS)) >> (64 - BITS);
  const bool tie = TO_EVEN && (x & ((1ULL << SHIFT) - 1)) == 0;
  return (sum >> SHIFT) & ~static_cast<long long>(tie);
}

inline long long at_least(long long x, long long lo) { return x < lo ? lo : x; }
inline long long at_most(long long x, long long hi) { return x > hi ? hi : x; }

template <class Config, class In, class Out>
void circuit(hls::stream<In>& in, hls::stream<Out>& out) {
#pragma HLS INLINE off
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    Out y;
    Config::compute(in.read(), y);
    out.write(y);
  }
}

}  // namespace vecq

#endif

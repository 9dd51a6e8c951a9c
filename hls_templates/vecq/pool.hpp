// The maximum or the sum of windows that do not overlap, reduced as their beats arrive.
// Config: MAX, HEIGHT, WIDTH, OUT_WIDTH, PIXEL_BEATS, and KERNEL <= STRIDE with _Y and _X.
#ifndef VECQ_POOL_HPP
#define VECQ_POOL_HPP

#include "types.hpp"

namespace vecq {

template <bool MAX, class T, int LANES>
void reduce(Beat<T, LANES>& into, const Beat<T, LANES>& other) {
#pragma HLS INLINE
  for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
    const long long a = value_of(into.lane[i]), b = value_of(other.lane[i]);
    into.lane[i] = MAX ? modular<T>(a > b ? a : b) : modular<T>(a) + modular<T>(b);
  }
}

template <class Config, class In, class Out, int LANES>
void pool(Stream<In, LANES>& in, Stream<Out, LANES>& out) {
#pragma HLS INLINE off
  using C = Config;
  constexpr int ACROSS = C::KERNEL_X > 1 ? C::PIXEL_BEATS : 1;
  constexpr int DOWN = C::KERNEL_Y > 1 ? C::OUT_WIDTH * C::PIXEL_BEATS : 1;
  constexpr int USED_WIDTH = (C::OUT_WIDTH - 1) * C::STRIDE_X + C::KERNEL_X;
  // Partial results along the row, and down the columns. Each is visited in a circle.
  static Beat<Out, LANES> across[ACROSS], down[DOWN];
#pragma HLS AGGREGATE variable=across compact=bit
#pragma HLS AGGREGATE variable=down compact=bit
  place(across, typename C::AcrossPlace());
  place(down, typename C::DownPlace());
  Counter<C::PIXEL_BEATS> beat;
  Counter<C::WIDTH> column;
  Counter<C::STRIDE_X> tap_x;
  Counter<C::STRIDE_Y> tap_y;
  Counter<DOWN> below;

  for (long long step = 0; step < 1LL * C::HEIGHT * C::WIDTH * C::PIXEL_BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=across type=inter direction=RAW distance=ACROSS dependent=true
#pragma HLS DEPENDENCE variable=down type=inter direction=RAW distance=DOWN dependent=true
    Beat<Out, LANES> word = cast<Out>(in.read());
    if (tap_x < C::KERNEL_X && tap_y < C::KERNEL_Y && column < USED_WIDTH) {
      const int beside = ACROSS > 1 ? beat : 0;
      if (C::KERNEL_X > 1 && !tap_x.first()) reduce<C::MAX>(word, across[beside]);
      if (tap_x < C::KERNEL_X - 1) {
        across[beside] = word;
      } else {
        if (C::KERNEL_Y > 1 && !tap_y.first()) reduce<C::MAX>(word, down[below]);
        if (tap_y < C::KERNEL_Y - 1) {
          down[below] = word;
        } else {
          out.write(word);
        }
        below.next();
      }
    }
    if (beat.next()) {
      tap_x.next();
      if (column.next()) {
        tap_x = {};
        tap_y.next();
      }
    }
  }
}

}  // namespace vecq

#endif

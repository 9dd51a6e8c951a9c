// A whole window a beat: for each lane of the input, its value at every tap, row by row.
//
// It takes a step for each beat of the padded image. One delay line gives the rows above the newest
// beat, and a second the columns to the left of those. Config has PIXEL_BEATS and PAD_VALUE, and
// with _Y and _X: SIZE, EXTENT (with the padding that is reached), KERNEL, STRIDE, DILATION and PAD.
#ifndef VECQ_PATCHES_HPP
#define VECQ_PATCHES_HPP

#include "types.hpp"

namespace vecq {

// Follows one axis of the padded image.
template <int EXTENT, int PAD, int SIZE, int SPAN, int STRIDE>
class Sweep {
 public:
  bool in_image() const { return at_ >= PAD && at_ < PAD + SIZE; }
  bool ends_window() const { return at_ >= SPAN - 1 && phase_.first(); }

  bool next() {
#pragma HLS INLINE
    if (at_ >= SPAN - 1) phase_.next();
    if (at_.last()) phase_ = {};
    return at_.next();
  }

 private:
  Counter<EXTENT> at_;
  Counter<STRIDE> phase_;
};

// Gives what `line` has held for a whole turn, then `newest`; and keeps all but the oldest of those.
template <class T, int KEPT, int LANES, int ALL>
void shift_through(Beat<T, KEPT>& line, const Beat<T, LANES>& newest, Beat<T, ALL>& all) {
#pragma HLS INLINE
  const Beat<T, KEPT> older = line;
  Beat<T, KEPT> kept;
  for (int i = 0; i < ALL; ++i) {
#pragma HLS UNROLL
    all.lane[i] = i < ALL - LANES ? older.lane[i % KEPT] : newest.lane[i % LANES];
    if (i >= LANES) kept.lane[i - LANES] = all.lane[i];
  }
  if (ALL > LANES) line = kept;
}

template <class Config, class T, int LANES, int OUT>
void patches(Stream<T, LANES>& in, Stream<T, OUT>& out) {
#pragma HLS INLINE off
  using C = Config;
  constexpr int TAPS = C::KERNEL_Y * C::KERNEL_X, COLUMN = C::KERNEL_Y * LANES;
  constexpr int DOWN = C::KERNEL_Y > 1 ? C::DILATION_Y * C::EXTENT_X * C::PIXEL_BEATS : 1;
  constexpr int ACROSS = C::KERNEL_X > 1 ? C::DILATION_X * C::PIXEL_BEATS : 1;
  static Beat<T, (C::KERNEL_Y > 1 ? COLUMN - LANES : 1)> down[DOWN];
  static Beat<T, (C::KERNEL_X > 1 ? OUT - COLUMN : 1)> across[ACROSS];
#pragma HLS AGGREGATE variable=down compact=bit
#pragma HLS AGGREGATE variable=across compact=bit
  place(down, typename C::DownPlace());
  place(across, typename C::AcrossPlace());
  Counter<DOWN> above;
  Counter<ACROSS> left;
  Counter<C::PIXEL_BEATS> beat;
  Sweep<C::EXTENT_Y, C::PAD_Y, C::SIZE_Y, (C::KERNEL_Y - 1) * C::DILATION_Y + 1, C::STRIDE_Y> y;
  Sweep<C::EXTENT_X, C::PAD_X, C::SIZE_X, (C::KERNEL_X - 1) * C::DILATION_X + 1, C::STRIDE_X> x;

  for (long long step = 0; step < 1LL * C::EXTENT_Y * C::EXTENT_X * C::PIXEL_BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=down type=inter direction=RAW distance=DOWN dependent=true
#pragma HLS DEPENDENCE variable=across type=inter direction=RAW distance=ACROSS dependent=true
    Beat<T, LANES> newest;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      newest.lane[i] = C::PAD_VALUE;
    }
    if (y.in_image() && x.in_image()) newest = in.read();

    Beat<T, COLUMN> column;
    Beat<T, OUT> window, taps;
    shift_through(down[above], newest, column);
    shift_through(across[left], column, window);
    for (int i = 0; i < OUT; ++i) {
#pragma HLS UNROLL
      const int tap = i % TAPS;
      taps.lane[i] = window.lane[tap % C::KERNEL_X * COLUMN + tap / C::KERNEL_X * LANES + i / TAPS];
    }
    if (y.ends_window() && x.ends_window()) out.write(taps);

    above.next();
    left.next();
    if (beat.next() && x.next()) y.next();
  }
}

}  // namespace vecq

#endif

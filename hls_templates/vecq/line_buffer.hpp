// Kernels that keep a ring of input rows: the sliding window and the resampler.
//
// Both work in phases. The first loads the rows of output row 0. Each later one emits an output
// row and, in the same steps, loads the rows of the next. Config has these constants:
//
//   HEIGHT, WIDTH, OUT_HEIGHT, OUT_WIDTH
//   PIXEL_BEATS  beats in a pixel
//   ROWS         rows in the ring; input row r is in slot r % ROWS
//   STEPS        steps per frame, over all phases
//   LOAD_PACE    steps from one load to the next while a row is emitted
//   READ_DISTANCE  the fewest steps from the loading of a beat to a reading of it
#ifndef VECQ_LINE_BUFFER_HPP
#define VECQ_LINE_BUFFER_HPP

#include "types.hpp"

namespace vecq {

// Rows::rows_needed(r) is the number of input rows that output row r needs, and HEIGHT from
// r = OUT_HEIGHT on.
template <class Config, class Rows>
class Phases {
 public:
  static constexpr int ROW_BEATS = Config::WIDTH * Config::PIXEL_BEATS;
  static constexpr int RING_BEATS = Config::ROWS * ROW_BEATS;

  bool emitting() const { return emitting_; }
  int out_row() const { return phase_ - 1; }
  void end_row() { emitting_ = false; }

  // Load a beat if one is due, and start the next phase if this one is over.
  template <class B>
  void load(hls::stream<B>& in, B (&ring)[RING_BEATS], bool emitted) {
#pragma HLS INLINE
    // Looking two phases ahead gives a table time to answer without holding up the loop.
    const int later = Rows::rows_needed(phase_ + 2);
    const bool due = !emitted || pace_.first();
    pace_.next();
    if (due && loaded_ < needed_) {
      ring[address_] = in.read();
      address_.next();
      if (beat_.next()) loaded_.next();
    }
    if (!emitting_ && loaded_ >= needed_) {
      emitting_ = true;
      pace_ = {};
      needed_ = needed_next_;
      needed_next_ = later;
      phase_.next();
    }
  }

 private:
  bool emitting_ = false;
  int needed_ = Rows::rows_needed(0), needed_next_ = Rows::rows_needed(1);
  Counter<Config::OUT_HEIGHT + 1> phase_;
  Counter<Config::HEIGHT + 1> loaded_;
  Counter<Config::LOAD_PACE> pace_;
  Counter<ROW_BEATS> beat_;
  Counter<RING_BEATS> address_;
};

// (slot + BY) % ROWS, without a divider.
template <int ROWS, int BY>
int slot_after(int slot) {
#pragma HLS INLINE
  constexpr int MASK = mask_for(ROWS - 1);
  const int sum = slot + (BY % ROWS + ROWS) % ROWS;
  return (sum >= ROWS ? sum - ROWS : sum) & MASK;
}

template <class C>
struct WindowRows {
  static int rows_needed(int row) {
#pragma HLS INLINE
    const int rows = row * C::STRIDE_Y + (C::KERNEL_Y - 1) * C::DILATION_Y + 1 - C::PAD_Y;
    return rows > C::HEIGHT || row >= C::OUT_HEIGHT ? +C::HEIGHT : rows;
  }
};

// For each output pixel, group, kernel row and kernel column, writes that group's beats.
// Config adds GROUPS, PAD_VALUE, and KERNEL, STRIDE, DILATION and PAD with _Y and _X.
template <class Config, class T, int LANES>
void sliding_window(Stream<T, LANES>& in, Stream<T, LANES>& out) {
#pragma HLS INLINE off
  using C = Config;
  constexpr int GROUP_BEATS = C::PIXEL_BEATS / C::GROUPS;
  static Beat<T, LANES> ring[C::ROWS * C::WIDTH * C::PIXEL_BEATS];
#pragma HLS AGGREGATE variable=ring compact=bit
  place(ring, typename C::RingPlace());
  constexpr int DISTANCE = C::READ_DISTANCE;
  static_assert(DISTANCE > 0, "a beat is read after it is loaded");
  Phases<C, WindowRows<C>> phases;
  Counter<GROUP_BEATS> beat;
  Counter<C::KERNEL_X> tap_x;
  Counter<C::KERNEL_Y> tap_y;
  Counter<C::GROUPS> group;
  Counter<C::OUT_WIDTH> column;
  int top_slot = slot_after<C::ROWS, -C::PAD_Y>(0), slot = top_slot;

  for (long long step = 0; step < C::STEPS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=ring type=inter direction=RAW distance=DISTANCE dependent=true
    const bool emitted = phases.emitting();
    if (emitted) {
      const int y = phases.out_row() * C::STRIDE_Y + tap_y * C::DILATION_Y - C::PAD_Y;
      const int x = column * C::STRIDE_X + tap_x * C::DILATION_X - C::PAD_X;
      const bool inside = y >= 0 && y < C::HEIGHT && x >= 0 && x < C::WIDTH;
      const int address = (slot * C::WIDTH + x) * C::PIXEL_BEATS + group * GROUP_BEATS + beat;
      Beat<T, LANES> word = ring[inside ? address : 0];
      if (!inside) {
        for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
          word.lane[i] = C::PAD_VALUE;
        }
      }
      out.write(word);

      if (beat.next() && tap_x.next()) {
        if (tap_y.next() && group.next() && column.next()) {
          top_slot = slot_after<C::ROWS, C::STRIDE_Y>(top_slot);
          phases.end_row();
        }
        slot = tap_y.first() ? top_slot : slot_after<C::ROWS, C::DILATION_Y>(slot);
      }
    }
    phases.load(in, ring, emitted);
  }
}

// Each output pixel is a weighted sum of TAPS_Y x TAPS_X input pixels, or FILL if all weights
// are zero. Config adds those constants and these functions of an output row or column:
// slot(row, tap), row_weight(row, tap), column(column, tap), column_weight(column, tap), and
// rows_needed(row).
template <class Config, class In, class Out, int LANES>
void resample(Stream<In, LANES>& in, Stream<Out, LANES>& out) {
#pragma HLS INLINE off
  using C = Config;
  static Beat<In, LANES> ring[C::ROWS * C::WIDTH * C::PIXEL_BEATS];
#pragma HLS AGGREGATE variable=ring compact=bit
  place(ring, typename C::RingPlace());
  constexpr int DISTANCE = C::READ_DISTANCE;
  static_assert(DISTANCE > 0, "a beat is read after it is loaded");
  Phases<C, C> phases;
  Counter<C::TAPS_X> tap_x;
  Counter<C::TAPS_Y> tap_y;
  Counter<C::PIXEL_BEATS> beat;
  Counter<C::OUT_WIDTH> column;
  Beat<Out, LANES> sums = {};
  bool weighted = false;

  for (long long step = 0; step < C::STEPS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=ring type=inter direction=RAW distance=DISTANCE dependent=true
    const bool emitted = phases.emitting();
    if (emitted) {
      const int row = phases.out_row();
      const int pixel = C::slot(row, tap_y) * C::WIDTH + C::column(column, tap_x);
      const Beat<In, LANES> word = ring[pixel * C::PIXEL_BEATS + beat];
      const long long weight = C::row_weight(row, tap_y) * C::column_weight(column, tap_x);
      const bool first = tap_x.first() && tap_y.first(), last = tap_x.last() && tap_y.last();
      weighted = weight != 0 || (weighted && !first);
      for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
        const Modular<Out> term = last && !weighted
                                      ? modular<Out>(+C::FILL)
                                      : times(modular<Out>(weight), modular<Out>(word.lane[i]),
                                              typename C::Products());
        sums.lane[i] = term + (first ? 0 : modular<Out>(sums.lane[i]));
      }
      if (last) out.write(sums);
      if (tap_x.next() && tap_y.next() && beat.next() && column.next()) phases.end_row();
    }
    phases.load(in, ring, emitted);
  }
}

}  // namespace vecq

#endif

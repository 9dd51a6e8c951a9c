// Kernels that move values without changing them. Config::BEATS is the beats per frame.
#ifndef VECQ_PLUMBING_HPP
#define VECQ_PLUMBING_HPP

#include "types.hpp"

namespace vecq {

template <class Config, class In, class Out, int LANES>
void forward(Stream<In, LANES>& in, Stream<Out, LANES>& out) {
#pragma HLS INLINE off
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    out.write(cast<Out>(in.read()));
  }
}

template <class Config, class B>
void fork(hls::stream<B>& in, hls::stream<B>& out_a, hls::stream<B>& out_b) {
#pragma HLS INLINE off
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const B beat = in.read();
    out_a.write(beat);
    out_b.write(beat);
  }
}

template <class Config, class B>
void drain(hls::stream<B>& in) {
#pragma HLS INLINE off
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    in.read();
  }
}

// For each pixel, A_BEATS beats of one input and then B_BEATS of the other.
template <class Config, class A, class B, class Out, int LANES>
void concat(Stream<A, LANES>& in_a, Stream<B, LANES>& in_b, Stream<Out, LANES>& out) {
#pragma HLS INLINE off
  Counter<Config::A_BEATS + Config::B_BEATS> beat;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    out.write(beat < Config::A_BEATS ? cast<Out>(in_a.read()) : cast<Out>(in_b.read()));
    beat.next();
  }
}

// The same values at another number of lanes. Input runs alternate between IN_RUN_A and IN_RUN_B
// values, and output runs have OUT_RUN; each run starts a new beat. UNIT divides all of these and
// both lane counts. Values move in whole units, which keeps the multiplexers small.
template <class Config, class T, int IN, int OUT>
void convert(Stream<T, IN>& in, Stream<T, OUT>& out) {
#pragma HLS INLINE off
  using C = Config;
  using Held = Storage<T>;
  constexpr int UNIT = C::UNIT, SIZE = IN + OUT - UNIT, MASK = mask_for(SIZE / UNIT);
  constexpr int A_BEATS = folds(C::IN_RUN_A, IN), OUT_TAIL = tail(C::OUT_RUN, OUT);
  constexpr int A_TAIL = tail(C::IN_RUN_A, IN), B_TAIL = tail(C::IN_RUN_B, IN);
  Held held[SIZE] = {};
#pragma HLS ARRAY_PARTITION variable=held type=complete
  int units = 0;
  Counter<A_BEATS + folds(C::IN_RUN_B, IN)> in_beat;
  Counter<folds(C::OUT_RUN, OUT)> out_beat;

  for (long long step = 0; step < C::STEPS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const int wanted = out_beat.last() ? OUT_TAIL / UNIT : OUT / UNIT;
    if (units < wanted) {
      const Beat<T, IN> x = in.read();
      Held fresh[IN];  // picked from by a variable, so each must be a register of its own
#pragma HLS ARRAY_PARTITION variable=fresh type=complete
      for (int i = 0; i < IN; ++i) {
#pragma HLS UNROLL
        fresh[i] = static_cast<Held>(value_of(x.lane[i]));
      }
      for (int i = 0; i < SIZE; ++i) {
#pragma HLS UNROLL
        const int unit = i / UNIT - (OUT == UNIT ? 0 : units);
        if (unit >= 0 && unit < IN / UNIT) held[i] = fresh[(IN == UNIT ? 0 : unit) * UNIT + i % UNIT];
      }
      units += in_beat.last() ? B_TAIL / UNIT : in_beat == A_BEATS - 1 ? A_TAIL / UNIT : IN / UNIT;
      in_beat.next();
    }
    if (units >= wanted) {
      Beat<T, OUT> y;
      for (int i = 0; i < OUT; ++i) {
#pragma HLS UNROLL
        y.lane[i] = value_of(held[i]);
      }
      out.write(y);
      for (int i = 0; i < IN - UNIT; ++i) {
#pragma HLS UNROLL
        held[i] = out_beat.last() ? held[i + OUT_TAIL] : held[i + OUT];
      }
      units -= wanted;
      out_beat.next();
    }
    units &= MASK;
  }
}

}  // namespace vecq

#endif

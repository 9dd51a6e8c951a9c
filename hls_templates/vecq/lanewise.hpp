// Kernels that write one beat for each that they read, and the embedding.
//
// Config has BEATS, the beats written a frame. Constants are [lane][fold], where channel c is in
// lane c % LANES of fold c / LANES. Config::FOLDS is 1 if all channels share their constants.
// In a kernel that multiplies, Config::Products is InLuts or InDsps.
#ifndef VECQ_LANEWISE_HPP
#define VECQ_LANEWISE_HPP

#include "mac_array.hpp"
#include "types.hpp"

namespace vecq {

// Entry `at` of a lane's constants. Vivado would pad a deep memory to a power of two, so a lane may
// have several rows, each with the entries that follow the one before.
template <int LANES, class T, int ROWS, int DEPTH>
T look_up(const T (&rows)[ROWS][DEPTH], int lane, int at) {
#pragma HLS INLINE
  constexpr int PIECES = ROWS / LANES;
  const int address = PIECES > 1 ? at % DEPTH : at;
  T found = rows[lane * PIECES][address];
  for (int piece = 1; piece < PIECES; ++piece) {
#pragma HLS UNROLL
    if (at / DEPTH == piece) found = rows[lane * PIECES + piece][address];
  }
  return found;
}

// clamp((x * multiplier + addend) >> SHIFT, LO, HI). Config::Sum holds the value to be shifted.
template <class Config, class In, class Out, int LANES, class M, class A>
void rescale(Stream<In, LANES>& in, Stream<Out, LANES>& out, const M& multipliers,
             const A& addends) {
#pragma HLS INLINE off
#pragma HLS ARRAY_RESHAPE variable=multipliers type=complete dim=1
#pragma HLS ARRAY_RESHAPE variable=addends type=complete dim=1
  using Sum = typename Config::Sum;
  const typename Config::Products where{};
  Counter<Config::FOLDS> fold;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<In, LANES> x = in.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      const auto multiplier = modular<Sum>(look_up<LANES>(multipliers, i, fold));
      const Sum sum = times(modular<Sum>(x.lane[i]), multiplier, where) +
                      modular<Sum>(look_up<LANES>(addends, i, fold));
      const long long level = value_of(sum) >> Config::SHIFT;
      y.lane[i] = level < Config::LO ? +Config::LO : level > Config::HI ? +Config::HI : level;
    }
    out.write(y);
    fold.next();
  }
}

// A rescale in PIECES pieces, each with constants of its own, that can round ties to even. The
// addend is high * 2^64 + low, and shifts count from SHIFT. Constants are [lane][fold][piece].
// Starts and limits are all read at once, so they are [lane][piece][fold] and [lane][2][fold].
// Config::Factor holds a multiplier, and Config::Sum the sum.
template <class Config, class In, class Out, int LANES, class S, class M, class H, class L, class T,
          class R, class B>
void piecewise(Stream<In, LANES>& in, Stream<Out, LANES>& out, const S& starts, const M& factors,
               const H& high, const L& low, const T& ties, const R& shifts, const B& limits) {
#pragma HLS INLINE off
  using Sum = typename Config::Sum;
  constexpr int PIECES = Config::PIECES;
#pragma HLS ARRAY_RESHAPE variable=starts type=complete dim=1
#pragma HLS ARRAY_PARTITION variable=factors type=complete dim=1
#pragma HLS ARRAY_PARTITION variable=high type=complete dim=1
#pragma HLS ARRAY_PARTITION variable=low type=complete dim=1
#pragma HLS ARRAY_PARTITION variable=ties type=complete dim=1
#pragma HLS ARRAY_PARTITION variable=shifts type=complete dim=1
#pragma HLS ARRAY_RESHAPE variable=limits type=complete dim=1
  Counter<Config::FOLDS> fold;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<In, LANES> x = in.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      int at = fold * PIECES;
      for (int k = 1; k < PIECES; ++k) {
#pragma HLS UNROLL
        at += value_of(x.lane[i]) >= value_of(look_up<LANES * PIECES>(starts, i * PIECES + k, fold));
      }
      const typename Config::Factor factor = value_of(look_up<LANES>(factors, i, at));
      const ap_int<128> addend = (ap_int<128>(value_of(look_up<LANES>(high, i, at))) << 64) +
                                 ap_int<128>(value_of(look_up<LANES>(low, i, at)));
      const Sum tie = value_of(look_up<LANES>(ties, i, at));
      const int shift = static_cast<int>(value_of(look_up<LANES>(shifts, i, at)));
      Sum sum = Sum(times(x.lane[i], factor, typename Config::Products())) + Sum(addend);
      if (value_of(sum >> Config::SHIFT >> shift) & 1) sum -= tie;
      const long long level = value_of(sum >> Config::SHIFT >> shift);
      const long long lo = value_of(look_up<2 * LANES>(limits, 2 * i, fold));
      const long long hi = value_of(look_up<2 * LANES>(limits, 2 * i + 1, fold));
      y.lane[i] = level < lo ? lo : level > hi ? hi : level;
    }
    out.write(y);
    fold.next();
  }
}

// One comparison of a binary search. Each level has a memory of its own, so all read at once.
template <int LANES, class Level>
int descend(const Level& level, int lane, int node, long long x) {
#pragma HLS INLINE
#pragma HLS ARRAY_PARTITION variable=level type=complete dim=1
  return 2 * node + (x >= value_of(look_up<LANES>(level, lane, node)));
}

// With n thresholds at or below x: LO + n, or TOP - n in a channel that falls. Level l holds the
// 2^l middle thresholds of each fold.
template <class Config, class In, class Out, int LANES, class F, int FOLDS, class... Levels>
void threshold(Stream<In, LANES>& in, Stream<Out, LANES>& out, const F (&falls)[LANES][FOLDS],
               const Levels&... levels) {
#pragma HLS INLINE off
#pragma HLS ARRAY_RESHAPE variable=falls type=complete dim=1
  Counter<FOLDS> fold;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<In, LANES> x = in.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      int node = fold;
      const int path[] = {node = descend<LANES>(levels, i, node, value_of(x.lane[i]))...};
      const int n = path[sizeof...(Levels) - 1] & ((1 << sizeof...(Levels)) - 1);
      y.lane[i] = value_of(falls[i][fold]) ? Config::TOP - n : Config::LO + n;
    }
    out.write(y);
    fold.next();
  }
}

// Entry x - FIRST of the channel's ENTRIES values.
template <class Config, class In, class Out, int LANES, class Values>
void table(Stream<In, LANES>& in, Stream<Out, LANES>& out, const Values& values) {
#pragma HLS INLINE off
#pragma HLS ARRAY_PARTITION variable=values type=complete dim=1
  Counter<Config::FOLDS> fold;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<In, LANES> x = in.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      const long long entry = value_of(x.lane[i]) - Config::FIRST;
      const bool valid = entry >= 0 && entry < Config::ENTRIES;  // a spare lane holds anything
      y.lane[i] = value_of(look_up<LANES>(values, i, fold * Config::ENTRIES + (valid ? entry : 0)));
    }
    out.write(y);
    fold.next();
  }
}

// left * a + right * b.
template <class Config, class A, class B, class Out, int LANES, class L, class R>
void add(Stream<A, LANES>& in_a, Stream<B, LANES>& in_b, Stream<Out, LANES>& out, const L& left,
         const R& right) {
#pragma HLS INLINE off
#pragma HLS ARRAY_RESHAPE variable=left type=complete dim=1
#pragma HLS ARRAY_RESHAPE variable=right type=complete dim=1
  const typename Config::Products where{};
  Counter<Config::FOLDS> fold;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<A, LANES> a = in_a.read();
    const Beat<B, LANES> b = in_b.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      y.lane[i] =
          times(modular<Out>(look_up<LANES>(left, i, fold)), modular<Out>(a.lane[i]), where) +
          times(modular<Out>(look_up<LANES>(right, i, fold)), modular<Out>(b.lane[i]), where);
    }
    out.write(y);
    fold.next();
  }
}

template <class Config, class A, class B, class Out, int LANES>
void multiply(Stream<A, LANES>& in_a, Stream<B, LANES>& in_b, Stream<Out, LANES>& out) {
#pragma HLS INLINE off
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Beat<A, LANES> a = in_a.read();
    const Beat<B, LANES> b = in_b.read();
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      y.lane[i] =
          times(modular<Out>(a.lane[i]), modular<Out>(b.lane[i]), typename Config::Products());
    }
    out.write(y);
  }
}

// The FOLDS beats of each token's row. The weights are coded and banked as for mac_array.
template <class Config, class In, class Out, int LANES, class... Pieces>
void embedding(Stream<In, 1>& in, Stream<Out, LANES>& out, const Pieces&... weights) {
#pragma HLS INLINE off
  constexpr int DEPTH = Words<Pieces...>::COUNT;
  Counter<Config::FOLDS> fold;
  In token = 0;
  for (long long step = 0; step < Config::BEATS; ++step) {
#pragma HLS PIPELINE II=1 style=flp
    if (fold.first()) token = in.read().lane[0];
    const int row = value_of(token) < DEPTH / Config::FOLDS ? static_cast<int>(token) : 0;
    Unsigned<Config::WEIGHT_BITS> codes[LANES];
#pragma HLS ARRAY_PARTITION variable=codes type=complete
    read_codes<Config::WEIGHT_BITS, Config::BANK_BITS>(codes, row * Config::FOLDS + fold, weights...);
    Beat<Out, LANES> y;
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      y.lane[i] = Config::STEP * value_of(codes[i]) + Config::OFFSET;
    }
    out.write(y);
    fold.next();
  }
}

}  // namespace vecq

#endif

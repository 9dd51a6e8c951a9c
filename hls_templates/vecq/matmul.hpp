// The product of two activation matrices. All of b is read into memory, and then each pixel of a
// passes through a PE x SIMD array, as in mac_array.hpp. Config has these constants:
//
//   PIXELS      of a
//   GROUPS      runs of channels in a, b and the result; each run starts a new beat
//   TERMS       of each sum
//   RESULTS     of one group at one pixel
//   TRANSPOSED  if true, b has a pixel for each result, and else one for each term
//
// and the types Products, MatrixPlace and ReplayPlace, from mapping.hpp.
#ifndef VECQ_MATMUL_HPP
#define VECQ_MATMUL_HPP

#include "mac_array.hpp"
#include "types.hpp"

namespace vecq {

template <class Config, class A, int SIMD, class B, int LANES, class Out, int PE>
void matmul(Stream<A, SIMD>& in_a, Stream<B, LANES>& in_b, Stream<Out, PE>& out) {
#pragma HLS INLINE off
  using C = Config;
  using Sum = Modular<Out>;
  constexpr int IN_FOLDS = folds(C::TERMS, SIMD), OUT_FOLDS = folds(C::RESULTS, PE);
  constexpr int DEPTH = C::GROUPS * OUT_FOLDS * IN_FOLDS;
  // The pixels of b go to the banks in turn. A turn of all banks is one round.
  constexpr int BANKS = C::TRANSPOSED ? PE : SIMD, RUN_BEATS = C::TRANSPOSED ? IN_FOLDS : OUT_FOLDS;
  constexpr long long LOADS = 1LL * (C::TRANSPOSED ? C::RESULTS : C::TERMS) * C::GROUPS * RUN_BEATS;
  static_assert(LANES == (C::TRANSPOSED ? SIMD : PE), "a beat of b is a word of one bank");

  static Beat<B, LANES> matrix[BANKS][DEPTH];
#pragma HLS ARRAY_PARTITION variable=matrix type=complete dim=1
#pragma HLS AGGREGATE variable=matrix compact=bit
  static Beat<A, SIMD> inputs[OUT_FOLDS > 1 ? IN_FOLDS : 1];
#pragma HLS AGGREGATE variable=inputs compact=bit
  place(matrix, typename C::MatrixPlace());
  place(inputs, typename C::ReplayPlace());
  Beat<Out, PE> sums = {};
  Counter<RUN_BEATS> beat;
  Counter<C::GROUPS> group;
  Counter<BANKS> bank;
  Counter<C::TRANSPOSED ? OUT_FOLDS : IN_FOLDS> round;
  Counter<IN_FOLDS> in_fold;
  Counter<OUT_FOLDS> out_fold;
  Counter<DEPTH> address;

  for (long long step = 0; step < LOADS + 1LL * C::PIXELS * DEPTH; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=inputs type=inter direction=RAW distance=IN_FOLDS dependent=true
    if (step < LOADS) {
      const int within = C::TRANSPOSED ? round * IN_FOLDS + beat : beat * IN_FOLDS + round;
      matrix[bank][group * OUT_FOLDS * IN_FOLDS + within] = in_b.read();
      if (beat.next() && group.next() && bank.next()) round.next();
    } else {
      const int kept = OUT_FOLDS > 1 ? in_fold : 0;
      const Beat<A, SIMD> given = out_fold.first() ? in_a.read() : inputs[kept];
      if (OUT_FOLDS > 1 && out_fold.first()) inputs[kept] = given;
      Sum x[SIMD];
#pragma HLS ARRAY_PARTITION variable=x type=complete
      widen<tail(C::TERMS, SIMD), Out>(given, in_fold.last(), x);

      for (int pe = 0; pe < PE; ++pe) {
#pragma HLS UNROLL
        Sum dot = in_fold.first() ? 0 : modular<Out>(sums.lane[pe]);
        for (int i = 0; i < SIMD; ++i) {
#pragma HLS UNROLL
          const B factor = matrix[C::TRANSPOSED ? pe : i][address].lane[C::TRANSPOSED ? i : pe];
          dot += times(x[i], modular<Out>(factor), typename C::Products());
        }
        sums.lane[pe] = dot;
      }
      if (in_fold.last()) out.write(sums);
      address.next();
      if (in_fold.next()) out_fold.next();
    }
  }
}

}  // namespace vecq

#endif

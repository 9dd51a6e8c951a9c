// The PE x SIMD multiply-accumulate array, on weights stored as unsigned k-bit codes.
//
// A weight is STEP * code + OFFSET; a k-bit VecQ weight has STEP 2 and OFFSET 1 - 2^k. The
// array multiplies by the codes alone and corrects each sum with one sum of the inputs, which
// all PEs share. Config has these constants:
//
//   PIXELS       input vectors a frame
//   GROUPS       groups of channels in a vector, each with outputs of its own
//   TAPS         runs of CHANNELS inputs in a group; each run starts a new beat
//   CHANNELS
//   OUT_FOLDS    passes over a group's inputs; each gives one beat of PE outputs
//   DEPTHWISE    if true, PE p reads lanes p * CHANNELS on, all in one beat, and OUT_FOLDS is 1
//   WEIGHT_BITS, STEP, OFFSET
//
// Step s of a pixel (by group, pass, tap and beat) reads weights[b][s] of every bank b. Together
// they hold PE x SIMD codes, PE by PE, starting in the lowest bits of bank 0. Out is also the
// type of the accumulators, and must hold every finished sum.
//
// A deep memory may come as several arrays, each with the steps that follow the one before. All but
// the last are as deep as the first. Config may also have all the members of DefaultMapping.
#ifndef VECQ_MAC_ARRAY_HPP
#define VECQ_MAC_ARRAY_HPP

#include "types.hpp"

namespace vecq {

struct DefaultMapping {
  static constexpr int BANK_BITS = 0;   // used in each bank; 0 if all hold as many whole codes
  static constexpr int PER_DSP = 0;     // PEs that share each multiplier, if more than one
  static constexpr int FIELD_BITS = 0;  // between their codes; see packed_dots
  using Products = InLuts;
  using ReplayPlace = Anywhere;
};

template <class Config, class = void>
struct MappingOf : DefaultMapping {};
template <class Config>
struct MappingOf<Config, decltype(void(Config::PER_DSP))> : Config {};

constexpr unsigned long long low_bits(int count) { return count < 64 ? (1ULL << count) - 1 : ~0ULL; }

// Two banks of 36 bits in one word, which is as wide as an UltraRAM. Loaded weights are these.
struct BankPair {
  Unsigned<36> low, high;
};

inline unsigned long long bank(const BankPair& word, int number) {
#pragma HLS INLINE
  return static_cast<unsigned long long>(number ? word.high : word.low);
}

template <class Word>
unsigned long long bank(const Word& word, int) {
#pragma HLS INLINE
  return static_cast<unsigned long long>(word);
}

template <class... Pieces>
struct Words {
  static constexpr int COUNT = 0;
};
template <class First, class... Rest>
struct Words<First, Rest...> {
  static constexpr int COUNT = std::extent<First, 1>::value + Words<Rest...>::COUNT;
};

// Reads the words at `address` if this piece, which starts at `start`, has them.
template <int PIECE, class Word, int BANKS, int DEPTH>
int read_piece(const Word (&piece)[BANKS][DEPTH], int start, int address, Word (&words)[BANKS]) {
#pragma HLS INLINE
#pragma HLS ARRAY_PARTITION variable=piece type=complete dim=1
  if (address / PIECE == start / PIECE) {
    for (int i = 0; i < BANKS; ++i) {
#pragma HLS UNROLL
      words[i] = piece[i][address % PIECE];
    }
  }
  return start + DEPTH;
}

// The COUNT codes at `address`. One may straddle two banks.
template <int BITS, int BANK_BITS, int COUNT, class Word, int BANKS, int PIECE, class... Pieces>
void read_codes(Unsigned<BITS> (&codes)[COUNT], int address, const Word (&first)[BANKS][PIECE],
                const Pieces&... rest) {
#pragma HLS INLINE
  constexpr int USED = BANK_BITS > 0 ? BANK_BITS : COUNT / BANKS * BITS;
  constexpr int EACH = std::is_same<Word, BankPair>::value ? 2 : 1;
  static_assert(folds(COUNT * BITS, EACH * USED) == BANKS, "the banks hold the codes of one step");
  static_assert(USED % BITS == 0 || USED + BITS <= 64, "a code and a bank fit one machine word");
  Word words[BANKS] = {};
#pragma HLS ARRAY_PARTITION variable=words type=complete
  int start = read_piece<PIECE>(first, 0, address, words);
  const int ends[] = {start, start = read_piece<PIECE>(rest, start, address, words)...};
  static_cast<void>(ends);

  unsigned long long word = 0;
  int left = 0, next = 0;
  for (int i = 0; i < COUNT; ++i) {
#pragma HLS UNROLL
    if (left < BITS) {
      word |= (bank(words[next / EACH], next % EACH) & low_bits(USED)) << left;
      ++next;
      left += USED;
    }
    codes[i] = static_cast<Unsigned<BITS>>(word & low_bits(BITS));
    word >>= BITS;
    left -= BITS;
  }
}

// No weight is zero, so it is the spare lanes of a run's last beat that are made zero.
template <int FILLED, class Out, class In, int LANES>
void widen(const Beat<In, LANES>& beat, bool last, Modular<Out> (&x)[LANES]) {
#pragma HLS INLINE
  for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
    x[i] = i >= FILLED && last ? 0 : modular<Out>(beat.lane[i]);
  }
}

// One multiplier of the array. One-bit operands need none: a bipolar weight adds or subtracts,
// and an input of 0 or 1 gates the code, so that at one bit each the array counts ones.
template <class Config, class In, class Sum>
struct Multiplier {
  static constexpr Sum STEP = static_cast<Sum>(Config::STEP);
  static constexpr Sum OFFSET = static_cast<Sum>(Config::OFFSET);
  static constexpr bool GATES = std::is_same<In, ap_uint<1>>::value;
  static constexpr bool ADDS_OR_SUBTRACTS =
      !GATES && Config::WEIGHT_BITS == 1 && Config::STEP == 2 && Config::OFFSET == -1;
  // Whether a product is by the weight itself, so that the sum needs no correction.
  static constexpr bool WHOLE =
      Config::DEPTHWISE || (ADDS_OR_SUBTRACTS && MappingOf<Config>::PER_DSP <= 1);

  static Sum product(Sum code, Sum x) {
#pragma HLS INLINE
    if (ADDS_OR_SUBTRACTS) return code ? x : 0 - x;
    const Sum factor = WHOLE ? STEP * code + OFFSET : code;
    return GATES ? (x ? factor : 0) : times(factor, x, typename MappingOf<Config>::Products());
  }

  static Sum corrected(Sum products, Sum inputs) {
#pragma HLS INLINE
    return WHOLE ? products : STEP * products + OFFSET * inputs;
  }
};

// Each PE's sum of code * x, with one multiplier for the codes of PER_DSP PEs.
//
// The codes stand FIELD_BITS apart in one operand, so that the result holds each product in a field
// of its own. The top code is made signed, which lets the operand use the multiplier's sign bit. A
// field may be one bit too narrow for its product. That bit spills into the next field, and is
// found from there, since a product's lowest bit is the AND of its factors' lowest bits. A negative
// product likewise borrows from the next field.
template <class Config, class In, class Code, int COUNT, class Sum, int SIMD, int PE>
void packed_dots(const Code (&codes)[COUNT], const Sum (&x)[SIMD], Sum shared, Sum (&dots)[PE]) {
#pragma HLS INLINE
  using Map = MappingOf<Config>;
  constexpr int TOP = Map::PER_DSP > 1 ? Map::PER_DSP - 1 : 0, F = Map::FIELD_BITS;
  constexpr int K = Config::WEIGHT_BITS, B = TOP ? K + In::width : 1;
  constexpr bool SIGNED = std::is_same<In, ap_int<In::width>>::value;
  for (int set = 0; set < PE; set += TOP + 1) {
#pragma HLS UNROLL
    for (int i = 0; i < SIMD; ++i) {
#pragma HLS UNROLL
      const long long value = value_of(In(x[i]));
      long long operand = -(1LL << (TOP * F + K - 1));
      for (int k = 0; k <= TOP && set + k < PE; ++k) {
#pragma HLS UNROLL
        operand += value_of(codes[(set + k) * SIMD + i]) << k * F;
      }
      const long long result = times(operand, value, InDsps());
      long long spill = 0;
      for (int k = 0; k <= TOP && set + k < PE; ++k) {
#pragma HLS UNROLL
        long long term = result >> k * F;
        if (k < TOP) {
          const long long next = set + k + 1 < PE ? value_of(codes[(set + k + 1) * SIMD + i]) : 0;
          const long long lowest = (K == 1 && k + 1 == TOP ? ~next : next) & value & 1;
          const long long top = ((term >> (B - 1)) ^ (F < B ? lowest : 0)) & 1;
          term = (term & low_bits(B - 1)) + (SIGNED ? -top : top) * (1LL << (B - 1));
        }
        dots[set + k] += static_cast<Sum>(term - spill);
        spill = term >> F;
      }
    }
    if (set + TOP < PE) dots[set + TOP] += shared * static_cast<Sum>(1ULL << (K - 1));
  }
}

template <class Config, class In, int LANES, class Out, int PE, class... Pieces>
void mac_array(Stream<In, LANES>& in, Stream<Out, PE>& out, const Pieces&... weights) {
#pragma HLS INLINE off
  using Sum = Modular<Out>;
  using Map = MappingOf<Config>;
  using Form = Multiplier<Config, In, Sum>;
  constexpr int SIMD = Config::DEPTHWISE ? LANES / PE : LANES;
  constexpr int TAP_FOLDS = folds(Config::CHANNELS, SIMD);
  constexpr int IN_FOLDS = Config::TAPS * TAP_FOLDS;
  constexpr int DEPTH = Config::GROUPS * Config::OUT_FOLDS * IN_FOLDS;
  constexpr int FILLED = Config::DEPTHWISE ? LANES : tail(Config::CHANNELS, SIMD);
  static_assert(Words<Pieces...>::COUNT == DEPTH, "one word per step");
  static_assert(!Config::DEPTHWISE || LANES == PE * Config::CHANNELS, "CHANNELS lanes a PE");

  static Beat<In, LANES> inputs[Config::OUT_FOLDS > 1 ? IN_FOLDS : 1];
#pragma HLS AGGREGATE variable=inputs compact=bit
  place(inputs, typename Map::ReplayPlace());
  Beat<Out, PE> sums = {};
  Out input_sum = 0;
  Counter<TAP_FOLDS> tap_fold;
  Counter<IN_FOLDS> in_fold;
  Counter<Config::OUT_FOLDS> out_fold;
  Counter<DEPTH> address;

  for (long long step = 0; step < 1LL * Config::PIXELS * DEPTH; ++step) {
#pragma HLS PIPELINE II=1 style=flp
#pragma HLS DEPENDENCE variable=inputs type=inter direction=RAW distance=IN_FOLDS dependent=true
    Sum x[LANES];
#pragma HLS ARRAY_PARTITION variable=x type=complete
    const int kept = Config::OUT_FOLDS > 1 ? in_fold : 0;
    if (out_fold.first()) {
      const Beat<In, LANES> fresh = in.read();
      if (Config::OUT_FOLDS > 1) inputs[kept] = fresh;
      widen<FILLED, Out>(fresh, tap_fold.last(), x);
    } else {
      widen<FILLED, Out>(inputs[kept], tap_fold.last(), x);
    }

    Unsigned<Config::WEIGHT_BITS> codes[PE * SIMD];
#pragma HLS ARRAY_PARTITION variable=codes type=complete
    read_codes<Config::WEIGHT_BITS, Map::BANK_BITS>(codes, address, weights...);

    Sum shared = 0;
    for (int i = 0; i < SIMD; ++i) {
#pragma HLS UNROLL
      shared += x[i];
    }
    input_sum = shared + (in_fold.first() ? 0 : modular<Out>(input_sum));

    Sum dots[PE] = {};
#pragma HLS ARRAY_PARTITION variable=dots type=complete
    if (Map::PER_DSP > 1) packed_dots<Config, In>(codes, x, shared, dots);
    for (int pe = 0; pe < PE; ++pe) {
#pragma HLS UNROLL
      Sum dot = dots[pe];
      for (int i = 0; i < (Map::PER_DSP > 1 ? 0 : SIMD); ++i) {
#pragma HLS UNROLL
        const Sum code = modular<Out>(codes[pe * SIMD + i]);
        dot += Form::product(code, x[Config::DEPTHWISE ? pe * SIMD + i : i]);
      }
      sums.lane[pe] = dot + (in_fold.first() ? 0 : modular<Out>(sums.lane[pe]));
    }

    if (in_fold.last()) {
      Beat<Out, PE> result;
      for (int pe = 0; pe < PE; ++pe) {
#pragma HLS UNROLL
        result.lane[pe] = Form::corrected(modular<Out>(sums.lane[pe]), modular<Out>(input_sum));
      }
      out.write(result);
    }
    tap_fold.next();
    address.next();
    if (in_fold.next()) out_fold.next();
  }
}

}  // namespace vecq

#endif

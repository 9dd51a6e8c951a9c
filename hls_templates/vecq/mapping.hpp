// Tells Vitis where the plan puts memories and products. Left alone, it gives a DSP to all but the
// smallest multiplications. A pragma takes no template argument, so each choice has a function.
#ifndef VECQ_MAPPING_HPP
#define VECQ_MAPPING_HPP

namespace vecq {

struct Anywhere {};
struct InLuts {};
struct InBlocks {};
struct InUltra {};
struct InDsps {};

template <class Memory>
void place(Memory&, Anywhere) {
#pragma HLS INLINE
}

template <class Memory>
void place(Memory& memory, InLuts) {
#pragma HLS INLINE
#pragma HLS BIND_STORAGE variable=memory type=ram_s2p impl=lutram
  static_cast<void>(memory);
}

template <class Memory>
void place(Memory& memory, InBlocks) {
#pragma HLS INLINE
#pragma HLS BIND_STORAGE variable=memory type=ram_s2p impl=bram
  static_cast<void>(memory);
}

template <class Memory>
void place(Memory& memory, InUltra) {
#pragma HLS INLINE
#pragma HLS BIND_STORAGE variable=memory type=ram_s2p impl=uram
  static_cast<void>(memory);
}

template <class A, class B>
auto times(const A& a, const B& b, InLuts) {
#pragma HLS INLINE
  const auto product = a * b;
#pragma HLS BIND_OP variable=product op=mul impl=fabric
  return product;
}

template <class A, class B>
auto times(const A& a, const B& b, InDsps) {
#pragma HLS INLINE
  const auto product = a * b;
#pragma HLS BIND_OP variable=product op=mul impl=dsp
  return product;
}

}  // namespace vecq

#endif

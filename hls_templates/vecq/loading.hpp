// Weights and thresholds that come over a port, once after each reset. Config::PACKETS counts them.
//
// From its lowest bit a packet has 72 bits of data, a 24-bit address, the 16-bit number of a memory,
// and the 16-bit number of a stage. The memories of an array are the 72-bit slices of its words.
// Those of a threshold stage are each lane's levels, and then the slices of its `falls` flags.
#ifndef VECQ_LOADING_HPP
#define VECQ_LOADING_HPP

#include "mac_array.hpp"
#include "types.hpp"

namespace vecq {

struct Packet {
  BankPair data;
  Unsigned<24> address;
  Unsigned<16> memory;
};

using Packets = hls::stream<Packet>;

inline int pass_on(const Packet& packet, int stage, int number, Packets& out) {
#pragma HLS INLINE
  if (stage == number) out.write(packet);
  return number + 1;
}

template <class Config, class Axis, class... Streams>
void distribute(hls::stream<Axis>& in, Streams&... out) {
#pragma HLS INLINE off
  static bool loaded = false;
#pragma HLS RESET variable=loaded
  for (int step = 0; step < (loaded ? 0 : +Config::PACKETS); ++step) {
#pragma HLS PIPELINE II=1 style=flp
    Axis word = in.read();
    Packet packet;
    packet.data.low = word.data.range(35, 0).to_uint64();
    packet.data.high = word.data.range(71, 36).to_uint64();
    packet.address = word.data.range(95, 72).to_uint();
    packet.memory = word.data.range(111, 96).to_uint();
    int number = 0;
    const int stage = word.data.range(127, 112).to_int();
    const int numbers[] = {number = pass_on(packet, stage, number, out)...};
    static_cast<void>(numbers);
  }
  loaded = true;
}

// Stores the packet if this piece, which starts at `start`, has its address.
template <int BANKS, int DEPTH>
int write_piece(const Packet& packet, int start, BankPair (&piece)[BANKS][DEPTH]) {
#pragma HLS INLINE
  const int address = static_cast<int>(packet.address) - start;
  if (address >= 0 && address < DEPTH) piece[packet.memory][address] = packet.data;
  return start + DEPTH;
}

template <class Config, class... Pieces>
void load_weights(Packets& in, Pieces&... pieces) {
#pragma HLS INLINE off
  static bool loaded = false;
#pragma HLS RESET variable=loaded
  for (int step = 0; step < (loaded ? 0 : +Config::PACKETS); ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Packet packet = in.read();
    int start = 0;
    const int ends[] = {start = write_piece(packet, start, pieces)...};
    static_cast<void>(ends);
  }
  loaded = true;
}

// Stores the packet if it is for the level `number`, whose rows are as look_up reads them.
template <int LANES, int LEVELS, class T, int ROWS, int DEPTH>
int write_level(const Packet& packet, int number, T (&level)[ROWS][DEPTH]) {
#pragma HLS INLINE
  const int lane = static_cast<int>(packet.memory) / LEVELS, at = static_cast<int>(packet.address);
  if (lane < LANES && static_cast<int>(packet.memory) % LEVELS == number) {
    const int row = ROWS > LANES ? lane * (ROWS / LANES) + at / DEPTH : lane;
    level[row][ROWS > LANES ? at % DEPTH : at] = bank(packet.data, 0) | bank(packet.data, 1) << 36;
  }
  return number + 1;
}

template <class Config, class F, int LANES, int FOLDS, class... Levels>
void load_thresholds(Packets& in, F (&falls)[LANES][FOLDS], Levels&... levels) {
#pragma HLS INLINE off
  constexpr int LEVELS = sizeof...(Levels);
  static bool loaded = false;
#pragma HLS RESET variable=loaded
  for (int step = 0; step < (loaded ? 0 : +Config::PACKETS); ++step) {
#pragma HLS PIPELINE II=1 style=flp
    const Packet packet = in.read();
    int number = 0;
    const int numbers[] = {number = write_level<LANES, LEVELS>(packet, number, levels)...};
    static_cast<void>(numbers);
    for (int i = 0; i < LANES; ++i) {
#pragma HLS UNROLL
      if (static_cast<int>(packet.memory) == LANES * LEVELS + i / 72) {
        falls[i][packet.address] = bank(packet.data, i % 72 / 36) >> i % 36 & 1;
      }
    }
  }
  loaded = true;
}

}  // namespace vecq

#endif

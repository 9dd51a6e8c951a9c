// A board's top in Verilator, with its UART on standard input and output.
// Arguments: the cycles of a bit, and the most cycles that a reply may take to begin.
// SIGUSR1 taps the reset button.
#include <poll.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>

#include "Vboard.h"

static volatile sig_atomic_t tapped = 0;
static int bit_cycles;
static long cycle = 0, awake_until = 0, sample_at = -1;
static unsigned received, bits;

static void listen_to(bool tx) {
  if (sample_at < 0 && !tx) sample_at = cycle + bit_cycles / 2, bits = received = 0;
  if (cycle != sample_at) return;
  received |= tx << bits;
  sample_at = ++bits < 10 ? cycle + bit_cycles : -1;
  if (bits < 10) return;
  const unsigned char byte = received >> 1;
  if (received >> 9 && write(1, &byte, 1) != 1) exit(0);
  awake_until = cycle + 30 * bit_cycles;
}

static void run(Vboard& board, int cycles) {
  for (int i = 0; i < cycles; ++i, ++cycle) {
    board.clk = 0;
    board.eval();
    board.clk = 1;
    board.eval();
    listen_to(board.tx);
  }
}

int main(int, char** arguments) {
  signal(SIGUSR1, [](int) { tapped = 1; });
  bit_cycles = atoi(arguments[1]);
  Verilated::randReset(2);
  Vboard board;
  board.rx = 1;
  board.reset = 0;
  run(board, 600);
  for (;;) {
    pollfd input = {0, POLLIN, 0};
    if (poll(&input, 1, cycle < awake_until ? 0 : 50) > 0) {
      unsigned char byte;
      if (read(0, &byte, 1) != 1) return 0;
      for (unsigned frame = 0x200 | byte << 1; frame; frame >>= 1) {
        board.rx = frame & 1;
        run(board, bit_cycles);
      }
      awake_until = cycle + atol(arguments[2]);
    } else if (tapped) {
      tapped = 0;
      for (int level : {1, 0}) board.reset = level, run(board, 300);
    } else if (cycle < awake_until) {
      run(board, 10 * bit_cycles);
    }
  }
}

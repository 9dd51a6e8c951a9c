// Gives the WORDS lines of FILE in turn, round and round: each two cycles after its `step`.
module vecq_constants #(
    parameter int WORDS = 3,
    parameter int BITS = 8,
    parameter int PLACE = 0,
    parameter FILE = ""
) (
    input  logic            clk,
    input  logic            rst,
    input  logic            enable,
    input  logic            step,
    output logic [BITS-1:0] word
);
  logic [vecq::index_bits(WORDS)-1:0] address;
  logic unused_last;

  vecq_counter #(.COUNT(WORDS)) counter (.clk, .rst, .step, .value(address), .last(unused_last));
  vecq_rom #(.WORDS(WORDS), .BITS(BITS), .PLACE(PLACE), .FILE(FILE))
      rom (.clk, .enable, .address, .word);
endmodule

// Looks each value up. Every lane has its own memory, FILES_<lane>, addressed by the beat
// within the pixel and the INDEX_BITS lowest bits of the value.
module vecq_table #(
    parameter int LANES = 2,
    parameter int FOLDS = 3,
    parameter int IN_BITS = 4,
    parameter int INDEX_BITS = 4,
    parameter int OUT_BITS = 6,
    parameter int VALUES_PLACE = 0,
    parameter FILES = ""
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int WORDS = FOLDS << INDEX_BITS;
  localparam int A = $clog2(WORDS);

  logic [vecq::index_bits(FOLDS)-1:0] fold;
  logic unused_last;

  vecq_pipeline #(.CYCLES(2))
      control (.clk, .rst, .in_valid, .advance(in_ready), .out_valid, .out_ready);
  vecq_counter #(.COUNT(FOLDS))
      folds (.clk, .rst, .step(in_valid && in_ready), .value(fold), .last(unused_last));

  genvar p;
  generate for (p = 0; p < LANES; p++) begin : lane
    localparam NAME = {FILES, "_", vecq::digits(p)};
    wire [IN_BITS-1:0] value = in_data[p*IN_BITS+:IN_BITS];
    wire [A-1:0] address = A'({fold, value[INDEX_BITS-1:0]});
    wire unused = &value;

    vecq_rom #(.WORDS(WORDS), .BITS(OUT_BITS), .PLACE(VALUES_PLACE), .FILE(FILES == "" ? "" : NAME))
        rom (.clk, .enable(in_ready), .address, .word(out_data[p*OUT_BITS+:OUT_BITS]));
  end endgenerate
endmodule

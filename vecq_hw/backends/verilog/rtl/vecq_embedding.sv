// Takes a token, and gives the FOLDS beats of its row of weights. FILE holds the codes of every
// row's first beat, then of every row's second, so that an address needs no multiplier. A weight
// is STEP * code + OFFSET.
module vecq_embedding #(
    parameter int LANES = 2,
    parameter int FOLDS = 3,
    parameter int ROWS = 5,
    parameter int IN_BITS = 3,
    parameter int CODE_BITS = 2,
    parameter int STEP = 2,
    parameter longint OFFSET = -3,
    parameter int OUT_BITS = 3,
    parameter int WEIGHTS_PLACE = 0,
    parameter FILE = ""
) (
    input  logic clk,
    input  logic rst,
    input  logic [IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int WORDS = FOLDS * ROWS;
  localparam int A = vecq::index_bits(WORDS);

  logic [A-1:0] address;
  logic [LANES*CODE_BITS-1:0] codes;
  logic advance, first, last, unused_carry;

  wire has_token = in_valid || !first;
  wire step = advance && has_token;
  assign in_ready = advance && first;

  vecq_pipeline #(.CYCLES(4))
      control (.clk, .rst, .in_valid(has_token), .advance, .out_valid, .out_ready);
  vecq_loop #(.COUNT(FOLDS)) folds (.clk, .rst, .step, .last, .carry(unused_carry));
  vecq_rom #(.WORDS(WORDS), .BITS(LANES * CODE_BITS), .PLACE(WEIGHTS_PLACE), .FILE(FILE))
      rom (.clk, .enable(advance), .address, .word(codes));

  always_ff @(posedge clk) if (rst || step) first <= rst || last;
  always_ff @(posedge clk) if (step) address <= first ? A'(in_data) : address + A'(ROWS);

  genvar p;
  generate
    for (p = 0; p < LANES; p = p + 1) begin : lane
      wire [63:0] weight = 64'(STEP) * 64'(codes[p*CODE_BITS+:CODE_BITS]) + OFFSET;
      wire unused = &weight;

      always_ff @(posedge clk) if (advance) out_data[p*OUT_BITS+:OUT_BITS] <= weight[OUT_BITS-1:0];
    end
  endgenerate
endmodule

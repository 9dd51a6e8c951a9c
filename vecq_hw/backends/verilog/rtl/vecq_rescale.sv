// clamp((x * multiplier + addend) >>> SHIFT, LO, HI), with a multiplier and an addend a channel.
// A pixel is FOLDS beats. Each line of FILE holds one beat's addends above its multipliers.
module vecq_rescale #(
    parameter int LANES       = 2,
    parameter int FOLDS       = 3,
    parameter int IN_BITS     = 12,
    parameter bit IN_SIGNED   = 1,
    parameter int FACTOR_BITS = 20,  // with a sign, as are the next two
    parameter int ADDEND_BITS = 24,
    parameter int SUM_BITS    = 32,  // holds the sum, and LO and HI above SHIFT
    parameter int SHIFT       = 20,
    parameter longint LO      = 0,
    parameter longint HI      = 255,
    parameter int OUT_BITS    = 8,
    parameter int CONSTANTS_PLACE = 0,
    parameter FILE            = ""
) (
    input  logic                      clk,
    input  logic                      rst,
    input  logic [ LANES*IN_BITS-1:0] in_data,
    input  logic                      in_valid,
    output logic                      in_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic                      out_valid,
    input  logic                      out_ready
);
  localparam int MULTIPLY = vecq::multiply_cycles(vecq::with_sign(IN_BITS, IN_SIGNED), FACTOR_BITS);
  localparam int S = SUM_BITS;
  localparam int KEPT = SUM_BITS - SHIFT;

  wire enable = in_ready;
  logic [LANES*IN_BITS-1:0] values;
  logic [LANES*FACTOR_BITS-1:0] factors;
  logic [LANES*ADDEND_BITS-1:0] addends, held_addends;
  logic [LANES*S-1:0] products, wide_addends;

  vecq_pipeline #(.CYCLES(MULTIPLY + 4))
      control (.clk, .rst, .in_valid, .advance(in_ready), .out_valid, .out_ready);
  vecq_constants #(
      .WORDS(FOLDS), .BITS(LANES * (ADDEND_BITS + FACTOR_BITS)), .PLACE(CONSTANTS_PLACE), .FILE(FILE)
  ) constants (.clk, .rst, .enable, .step(in_valid && enable), .word({addends, factors}));
  vecq_delay #(.BITS(LANES * IN_BITS), .CYCLES(2))
      beside_constants (.clk, .enable, .now(in_data), .later(values));

  vecq_multiply #(
      .LANES(LANES), .A_BITS(IN_BITS), .A_SIGNED(IN_SIGNED), .B_BITS(FACTOR_BITS), .PRODUCT_BITS(S)
  ) multiply (.clk, .enable, .a(values), .b(factors), .products);
  vecq_delay #(.BITS(LANES * ADDEND_BITS), .CYCLES(MULTIPLY))
      beside_multiply (.clk, .enable, .now(addends), .later(held_addends));
  vecq_resize #(.LANES(LANES), .IN_BITS(ADDEND_BITS), .OUT_BITS(S))
      widen (.given(held_addends), .resized(wide_addends));

  genvar p;
  generate for (p = 0; p < LANES; p++) begin : lane
    wire [S-1:0] sum = products[p*S+:S] + wide_addends[p*S+:S];
    wire unused_fraction = &sum;
    logic signed [KEPT-1:0] shifted;

    always_ff @(posedge clk)
      if (enable) begin
        shifted <= sum[S-1:SHIFT];
        if (shifted < $signed(KEPT'(LO))) out_data[p*OUT_BITS+:OUT_BITS] <= OUT_BITS'(LO);
        else if (shifted > $signed(KEPT'(HI))) out_data[p*OUT_BITS+:OUT_BITS] <= OUT_BITS'(HI);
        else out_data[p*OUT_BITS+:OUT_BITS] <= shifted[OUT_BITS-1:0];
      end
  end endgenerate
endmodule

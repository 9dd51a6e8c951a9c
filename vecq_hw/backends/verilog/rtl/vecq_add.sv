// left * a + right * b. A pixel is FOLDS beats, and each line of FILE holds one beat's right
// factors above its left ones. Without a file, LEFT and RIGHT serve all channels.
module vecq_add #(
    parameter int LANES = 2,
    parameter int A_BITS = 4,
    parameter bit A_SIGNED = 0,
    parameter int B_BITS = 6,
    parameter bit B_SIGNED = 1,
    parameter int FOLDS = 3,
    parameter int FACTOR_BITS = 3,  // with a sign
    parameter longint LEFT = 1,
    parameter longint RIGHT = 2,
    parameter int OUT_BITS = 8,
    parameter int CONSTANTS_PLACE = 0,
    parameter FILE = ""
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*A_BITS-1:0] a_data,
    input  logic a_valid,
    output logic a_ready,
    input  logic [LANES*B_BITS-1:0] b_data,
    input  logic b_valid,
    output logic b_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int A = vecq::with_sign(A_BITS, A_SIGNED);
  localparam int B = vecq::with_sign(B_BITS, B_SIGNED);
  localparam int X = A > B ? A : B;
  localparam int F = FACTOR_BITS;
  localparam int Y = OUT_BITS;
  localparam int FETCH = FILE == "" ? 0 : 2;

  logic enable;
  logic [2*LANES*X-1:0] operands, held;
  logic [2*LANES*F-1:0] factors;
  logic [2*LANES*Y-1:0] products;
  wire in_valid = a_valid && b_valid;

  assign a_ready = enable && b_valid;
  assign b_ready = enable && a_valid;

  generate if (FILE == "") begin : uniform
    wire unused = CONSTANTS_PLACE == 0;
    assign factors = {{LANES{F'(RIGHT)}}, {LANES{F'(LEFT)}}};
  end else begin : by_channel
    vecq_constants #(.WORDS(FOLDS), .BITS(2 * LANES * F), .PLACE(CONSTANTS_PLACE), .FILE(FILE))
        constants (.clk, .rst, .enable, .step(in_valid && enable), .word(factors));
  end endgenerate

  vecq_pipeline #(.CYCLES(FETCH + vecq::multiply_cycles(X, F) + 1))
      control (.clk, .rst, .in_valid, .advance(enable), .out_valid, .out_ready);
  vecq_resize #(.LANES(LANES), .IN_BITS(A_BITS), .SIGNED(A_SIGNED), .OUT_BITS(X))
      widen_a (.given(a_data), .resized(operands[0+:LANES*X]));
  vecq_resize #(.LANES(LANES), .IN_BITS(B_BITS), .SIGNED(B_SIGNED), .OUT_BITS(X))
      widen_b (.given(b_data), .resized(operands[LANES*X+:LANES*X]));
  vecq_delay #(.BITS(2 * LANES * X), .CYCLES(FETCH))
      beside_constants (.clk, .enable, .now(operands), .later(held));
  vecq_multiply #(.LANES(2 * LANES), .A_BITS(X), .B_BITS(F), .PRODUCT_BITS(Y))
      multiply (.clk, .enable, .a(held), .b(factors), .products);

  always_ff @(posedge clk)
    if (enable)
      for (int p = 0; p < LANES; p++)
        out_data[p*Y+:Y] <= products[p*Y+:Y] + products[(LANES+p)*Y+:Y];
endmodule

// A rescale in PIECES pieces, each with constants of its own, that can round ties to even:
// sum = x * factor + addend, less the tie if its level is odd. A level is sum >>> SHIFT + shift.
//
// A pixel is FOLDS beats, and each line of FILE holds one beat's constants. From its lowest bits
// on, those are each lane's starts, then each lane's pieces, then each lane's two limits. A piece
// is its factor, addend, tie and shift, again from the lowest bits on.
module vecq_piecewise #(
    parameter int LANES       = 2,
    parameter int FOLDS       = 3,
    parameter int PIECES      = 2,
    parameter int IN_BITS     = 12,
    parameter bit IN_SIGNED   = 1,
    parameter int START_BITS  = 13,  // all constants have a sign
    parameter int FACTOR_BITS = 20,
    parameter int ADDEND_BITS = 24,
    parameter int TIE_BITS    = 2,
    parameter int SHIFT_BITS  = 3,
    parameter int LIMIT_BITS  = 9,
    parameter int SUM_BITS    = 32,  // holds the sum, and the limits above any shift
    parameter int SHIFT       = 18,
    parameter bit MULTIPLIES  = 1,   // 0 if every factor is -1, 0 or 1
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
  localparam int MULTIPLY =
      MULTIPLIES ? vecq::multiply_cycles(vecq::with_sign(IN_BITS, IN_SIGNED), FACTOR_BITS) : 1;
  localparam int S = SUM_BITS;
  localparam int KEPT = SUM_BITS - SHIFT;
  localparam int REST = ADDEND_BITS + TIE_BITS + SHIFT_BITS;
  localparam int PIECE = FACTOR_BITS + REST;
  localparam int WORD = LANES * (PIECES * (START_BITS + PIECE) + 2 * LIMIT_BITS);

  wire enable = in_ready;
  logic [LANES*IN_BITS-1:0] values;
  logic [LANES*PIECES*START_BITS-1:0] starts;
  logic [LANES*PIECES*PIECE-1:0] pieces;
  logic [LANES*2*LIMIT_BITS-1:0] limits, held_limits;
  wire unused_first_starts = &starts;

  vecq_pipeline #(.CYCLES(MULTIPLY + 7))
      control (.clk, .rst, .in_valid, .advance(in_ready), .out_valid, .out_ready);
  vecq_constants #(.WORDS(FOLDS), .BITS(WORD), .PLACE(CONSTANTS_PLACE), .FILE(FILE)) constants (
      .clk, .rst, .enable, .step(in_valid && enable), .word({limits, pieces, starts})
  );
  vecq_delay #(.BITS(LANES * IN_BITS), .CYCLES(2))
      beside_constants (.clk, .enable, .now(in_data), .later(values));
  vecq_delay #(.BITS(LANES * 2 * LIMIT_BITS), .CYCLES(MULTIPLY + 4))
      until_clamp (.clk, .enable, .now(limits), .later(held_limits));

  genvar p;
  generate for (p = 0; p < LANES; p++) begin : lane
    wire [IN_BITS-1:0] value = values[p*IN_BITS+:IN_BITS];
    wire signed [IN_BITS:0] signed_value = {IN_SIGNED && value[IN_BITS-1], value};
    logic [PIECE-1:0] chosen;
    logic [IN_BITS:0] x;
    logic signed [FACTOR_BITS-1:0] factor;
    logic [REST-1:0] rest;
    logic signed [ADDEND_BITS-1:0] addend;
    logic [TIE_BITS-1:0] tie, sum_tie;
    logic [SHIFT_BITS-1:0] shift, sum_shift, even_shift;
    logic [S-1:0] product, sum, even;
    logic signed [KEPT-1:0] level;
    wire [KEPT-1:0] first_level = sum[S-1:SHIFT] >> sum_shift;
    wire signed [KEPT-1:0] lo = KEPT'($signed(held_limits[2*p*LIMIT_BITS+:LIMIT_BITS]));
    wire signed [KEPT-1:0] hi = KEPT'($signed(held_limits[(2*p+1)*LIMIT_BITS+:LIMIT_BITS]));
    wire unused = &{first_level, even, x};

    always_comb begin
      chosen = pieces[p*PIECES*PIECE+:PIECE];
      for (int k = 1; k < PIECES; k++)
        if (START_BITS'(signed_value) >= $signed(starts[(p*PIECES+k)*START_BITS+:START_BITS]))
          chosen = pieces[(p*PIECES+k)*PIECE+:PIECE];
    end

    if (MULTIPLIES) begin : multiplied
      vecq_multiply #(
          .LANES(1), .A_BITS(IN_BITS), .A_SIGNED(IN_SIGNED), .B_BITS(FACTOR_BITS), .PRODUCT_BITS(S)
      ) multiply (.clk, .enable, .a(x[IN_BITS-1:0]), .b(factor), .products(product));
    end else begin : shifted
      wire [S-1:0] wide = S'($signed(x));
      always_ff @(posedge clk)
        if (enable) product <= !factor[0] ? '0 : factor[FACTOR_BITS-1] ? -wide : wide;
    end
    vecq_delay #(.BITS(REST), .CYCLES(MULTIPLY))
        beside_multiply (.clk, .enable, .now(rest), .later({shift, tie, addend}));

    always_ff @(posedge clk)
      if (enable) begin
        {x, rest, factor} <= {signed_value, chosen};
        {sum, sum_tie, sum_shift} <= {product + S'(addend), tie, shift};
        {even, even_shift} <= {sum - (first_level[0] ? S'(sum_tie) : S'(0)), sum_shift};
        level <= $signed(even[S-1:SHIFT]) >>> even_shift;
        out_data[p*OUT_BITS+:OUT_BITS] <= OUT_BITS'(level < lo ? lo : level > hi ? hi : level);
      end
  end endgenerate
endmodule

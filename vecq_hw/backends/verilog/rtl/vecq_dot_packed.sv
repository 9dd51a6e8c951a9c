// What vecq_dot_planes computes, with one multiplier for the weights of PER_DSP PEs.
//
// Their codes stand FIELD_BITS apart in one operand, so that the result holds each product in a
// field of its own. The top code is made signed, which lets the operand use the multiplier's sign
// bit. A field may be one bit too narrow for its product. That bit spills into the next field,
// and is found from there, since a product's lowest bit is the AND of its factors' lowest bits. A
// negative product likewise borrows from the next field. Either way the next PE's sum is corrected
// by the number of spills.
//
// `codes` follows `values` by one cycle, `sums` by 5 + $clog2(SIMD).
module vecq_dot_packed #(
    parameter int PE         = 5,
    parameter int SIMD       = 3,
    parameter int IN_BITS    = 4,
    parameter bit IN_SIGNED  = 0,
    parameter int CODE_BITS  = 4,
    parameter int STEP       = 2,
    parameter longint OFFSET = -15,
    parameter int PER_DSP    = 4,
    parameter int FIELD_BITS = 7,  // IN_BITS + CODE_BITS, or one less
    parameter int SUM_BITS   = 11
) (
    input  logic                         clk,
    input  logic                         enable,
    input  logic [     SIMD*IN_BITS-1:0] values,
    input  logic [PE*SIMD*CODE_BITS-1:0] codes,
    output logic [      PE*SUM_BITS-1:0] sums
);
  localparam int K = CODE_BITS;
  localparam int F = FIELD_BITS;
  localparam int B = IN_BITS + K;  // bits of a product
  localparam int Y = SUM_BITS;
  localparam int TOP = PER_DSP - 1;
  localparam int SETS = (PE + TOP) / PER_DSP;
  localparam int N = SETS * SIMD;  // multipliers
  localparam int W = TOP * F + K;  // bits of an operand
  localparam int R = TOP * F + B;  // bits of a result

  wire [N*PER_DSP*K-1:0] padded = (N * PER_DSP * K)'(codes);
  logic [SIMD*IN_BITS-1:0] held;
  logic [N*W-1:0] packing, operands;
  (* use_dsp = "yes" *) logic [N*R-1:0] results;
  logic [N*PER_DSP-1:0] lowest;

  vecq_delay #(.BITS(SIMD * IN_BITS), .CYCLES(2))
      beside_codes (.clk, .enable, .now(values), .later(held));

  always_comb begin
    packing = '0;
    for (int n = 0; n < N; n++)
      for (int k = 0; k < PER_DSP; k++)
        packing[n*W+k*F+:K] =
            padded[((n/SIMD*PER_DSP+k)*SIMD+n%SIMD)*K+:K] ^ (K'(k == TOP) << (K - 1));
  end

  always_ff @(posedge clk)
    if (enable) begin
      operands <= packing;
      for (int n = 0; n < N; n++) begin
        results[n*R+:R] <= R'($signed(operands[n*W+:W])) *
            R'($signed({IN_SIGNED && held[(n%SIMD+1)*IN_BITS-1], held[n%SIMD*IN_BITS+:IN_BITS]}));
        for (int k = 0; k < PER_DSP; k++)
          lowest[n*PER_DSP+k] <= operands[n*W+k*F] && held[n%SIMD*IN_BITS];
      end
    end

  logic [Y-1:0] total, late_total;
  wire unused = &lowest;

  vecq_tree #(.LANES(1), .TERMS(SIMD), .BITS(IN_BITS), .SIGNED(IN_SIGNED), .SUM_BITS(Y))
      over_values (.clk, .enable, .terms(held), .sums(total));
  always_ff @(posedge clk) if (enable) late_total <= total;

  genvar k, s;
  generate for (k = 0; k < PER_DSP; k++) begin : field
    // The top code was lowered by half its range.
    localparam longint RAISED = OFFSET + (k == TOP ? 64'(STEP) << (K - 1) : 64'sd0);
    logic [N*B-1:0] terms;
    logic [N-1:0] spills;  // out of this field
    logic [SETS*Y-1:0] added, taken;
    logic [Y-1:0] correction;
    wire unused_sets = &{added, taken, spills, correction};

    if (k < TOP && F < B) begin : narrow
      always_comb
        for (int n = 0; n < N; n++)
          terms[n*B+:B] = {results[n*R+(k+1)*F] ^ lowest[n*PER_DSP+k+1], results[n*R+k*F+:F]};
    end else begin : wide
      always_comb for (int n = 0; n < N; n++) terms[n*B+:B] = results[n*R+k*F+:B];
    end
    always_comb for (int n = 0; n < N; n++) spills[n] = terms[n*B+B-1];

    vecq_tree #(.LANES(SETS), .TERMS(SIMD), .BITS(B), .SIGNED(IN_SIGNED || k == TOP), .SUM_BITS(Y))
        over_terms (.clk, .enable, .terms, .sums(added));
    if (k > 0 && (F < B || IN_SIGNED)) begin : spilled_into
      vecq_tree #(.LANES(SETS), .TERMS(SIMD), .BITS(1), .SUM_BITS(Y))
          over_spills (.clk, .enable, .terms(field[k-1].spills), .sums(taken));
    end else begin : clean
      assign taken = '0;
    end

    always_ff @(posedge clk)
      if (enable)
        correction <= STEP == 1 ? late_total * Y'(RAISED) :
            k == TOP ? late_total : late_total - (late_total << K);

    for (s = 0; s * PER_DSP + k < PE; s++) begin : set
      logic [Y-1:0] coded;

      always_ff @(posedge clk)
        if (enable) begin
          coded <= IN_SIGNED ? added[s*Y+:Y] + taken[s*Y+:Y] : added[s*Y+:Y] - taken[s*Y+:Y];
          sums[(s*PER_DSP+k)*Y+:Y] <= (coded << (STEP - 1)) + correction;
        end
    end
  end endgenerate
endmodule

// LANES adder trees with a register after every level: $clog2(TERMS) cycles.
// Each gives the sum over i of term[i] << (i * SHIFT), modulo 2 ** SUM_BITS.
module vecq_tree #(
    parameter int LANES         = 2,
    parameter int TERMS         = 3,
    parameter int BITS          = 4,
    parameter bit SIGNED        = 0,
    parameter int SHIFT         = 0,
    parameter bit SUBTRACT_LAST = 0,  // needs SIGNED, and two terms or more
    parameter int SUM_BITS      = 6
) (
    input  logic                        clk,
    input  logic                        enable,
    input  logic [LANES*TERMS*BITS-1:0] terms,
    output logic [  LANES*SUM_BITS-1:0] sums
);
  localparam int LEVELS = $clog2(TERMS);

  function automatic int terms_at(input int level);
    terms_at = (TERMS + 2 ** level - 1) / 2 ** level;
  endfunction

  function automatic int bits_at(input int level);
    bits_at = BITS + (SHIFT == 0 || level == 0 ? level : SHIFT * (2 ** level - 1) + 1);
    if (level > 0 && bits_at > SUM_BITS) bits_at = SUM_BITS;
  endfunction

  genvar l;
  generate for (l = 0; l <= LEVELS; l++) begin : level
    localparam int N = terms_at(l);
    localparam int W = bits_at(l);
    logic [LANES*N*W-1:0] values;

    if (l == 0) begin : leaves
      wire unused = &{clk, enable};
      assign values = terms;
    end else begin : adders
      localparam int M = terms_at(l - 1);
      localparam int UP = SHIFT * 2 ** (l - 1);
      // The last term is passed on alone until the first level that gives it a partner.
      localparam bit SUBTRACT = SUBTRACT_LAST && (TERMS - 1) % 2 ** l == 2 ** (l - 1);
      logic [LANES*M*W-1:0] below;

      vecq_resize #(.LANES(LANES * M), .IN_BITS(bits_at(l - 1)), .SIGNED(SIGNED), .OUT_BITS(W))
          widen (.given(level[l-1].values), .resized(below));

      always_ff @(posedge clk)
        if (enable)
          for (int p = 0; p < LANES; p++) begin
            for (int i = 0; i < M / 2; i++)
              if (SUBTRACT && i == N - 1)
                values[(p*N+i)*W+:W] <= below[(p*M+2*i)*W+:W] - (below[(p*M+2*i+1)*W+:W] << UP);
              else
                values[(p*N+i)*W+:W] <= below[(p*M+2*i)*W+:W] + (below[(p*M+2*i+1)*W+:W] << UP);
            if (M % 2 == 1) values[(p*N+N-1)*W+:W] <= below[(p*M+M-1)*W+:W];
          end
    end
  end endgenerate

  vecq_resize #(.LANES(LANES), .IN_BITS(bits_at(LEVELS)), .SIGNED(SIGNED), .OUT_BITS(SUM_BITS))
      widen (.given(level[LEVELS].values), .resized(sums));
endmodule

// Extends or truncates each of LANES values.
module vecq_resize #(
    parameter int LANES    = 2,
    parameter int IN_BITS  = 4,
    parameter bit SIGNED   = 1,
    parameter int OUT_BITS = 6
) (
    input  logic [ LANES*IN_BITS-1:0] given,
    output logic [LANES*OUT_BITS-1:0] resized
);
  wire unused = &given;

  generate if (IN_BITS == OUT_BITS) begin : same
    assign resized = given;
  end else if (SIGNED) begin : with_sign
    always_comb
      for (int i = 0; i < LANES; i++)
        resized[i*OUT_BITS+:OUT_BITS] = OUT_BITS'($signed(given[i*IN_BITS+:IN_BITS]));
  end else begin : with_zeros
    always_comb
      for (int i = 0; i < LANES; i++)
        resized[i*OUT_BITS+:OUT_BITS] = OUT_BITS'(given[i*IN_BITS+:IN_BITS]);
  end endgenerate
endmodule

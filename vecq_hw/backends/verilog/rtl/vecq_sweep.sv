// Steps over EXTENT positions of one axis of a padded image, and says what lies at each.
module vecq_sweep #(
    parameter int EXTENT = 7,
    parameter int PAD = 1,  // before the image
    parameter int SIZE = 5,
    parameter int SPAN = 3,
    parameter int STRIDE = 2
) (
    input  logic clk,
    input  logic rst,
    input  logic step,
    output logic in_image,
    output logic ends_window,
    output logic carry
);
  localparam int W = vecq::index_bits(EXTENT);

  logic [W-1:0] at;
  logic [vecq::index_bits(STRIDE)-1:0] phase;
  logic last, begun, unused_last;

  vecq_counter #(.COUNT(EXTENT)) positions (.clk, .rst, .step, .value(at), .last);
  vecq_counter #(.COUNT(STRIDE))
      phases (.clk, .rst(rst || carry), .step(step && begun), .value(phase), .last(unused_last));

  assign carry = step && last;
  assign ends_window = begun && phase == '0;

  always_ff @(posedge clk)
    if (rst || carry) {in_image, begun} <= {PAD == 0, SPAN == 1};
    else if (step) begin
      if (PAD > 0 && at == W'(PAD - 1)) in_image <= 1'b1;
      if (PAD + SIZE < EXTENT && at == W'(PAD + SIZE - 1)) in_image <= 1'b0;
      if (at == W'(SPAN - 2)) begun <= 1'b1;
    end
endmodule

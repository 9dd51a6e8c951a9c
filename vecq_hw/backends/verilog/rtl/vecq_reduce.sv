// Pools along one axis of SIZE positions, each INNER beats long: the maximum or the sum of the
// first KERNEL positions of every STRIDE.
module vecq_reduce #(
    parameter int LANES = 2,
    parameter int BITS = 4,
    parameter bit SIGNED = 1,
    parameter bit MAXIMUM = 1,
    parameter int SIZE = 7,
    parameter int KERNEL = 2,
    parameter int STRIDE = 3,
    parameter int PLACE = 0,
    parameter int INNER = 6
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int W = BITS;
  localparam int P = vecq::index_bits(STRIDE);
  localparam logic [W-1:0] SIGN = W'(SIGNED) << (W - 1);

  logic moved, ended, phase_last, opening, unused_inner, unused_size;
  logic [P-1:0] phase;
  logic [LANES*W-1:0] so_far;
  wire take = in_valid && in_ready;
  wire first = KERNEL == 1 || opening;
  wire complete = KERNEL == STRIDE ? phase_last : phase == P'(KERNEL - 1);

  vecq_loop #(.COUNT(INNER)) inner (.clk, .rst, .step(take), .last(unused_inner), .carry(moved));
  vecq_loop #(.COUNT(SIZE % STRIDE == 0 ? 1 : SIZE))
      positions (.clk, .rst, .step(moved), .last(unused_size), .carry(ended));
  wire cut_short = SIZE % STRIDE != 0 && ended;
  vecq_counter #(.COUNT(STRIDE))
      phases (.clk, .rst(rst || cut_short), .step(moved), .value(phase), .last(phase_last));
  vecq_pipeline #(.CYCLES(1)) control (
      .clk, .rst, .in_valid(in_valid && complete), .advance(in_ready), .out_valid, .out_ready
  );

  // The result for the same beat of the position before
  vecq_line #(.BITS(LANES * W), .CYCLES(KERNEL == 1 ? 0 : INNER - 1), .PLACE(PLACE))
      earlier (.clk, .rst, .enable(take), .now(out_data), .later(so_far));

  always_ff @(posedge clk) begin
    if (rst || moved) opening <= rst || phase_last || cut_short;
    if (take)
      for (int p = 0; p < LANES; p++)
        if (!MAXIMUM) out_data[p*W+:W] <= in_data[p*W+:W] + (first ? '0 : so_far[p*W+:W]);
        else if (first || (in_data[p*W+:W] ^ SIGN) > (so_far[p*W+:W] ^ SIGN))
          out_data[p*W+:W] <= in_data[p*W+:W];
        else out_data[p*W+:W] <= so_far[p*W+:W];
  end
endmodule

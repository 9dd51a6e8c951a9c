// An AXI4-Stream output of VALUES values per frame. Zeros fill the last beat, which has TLAST.
module vecq_output #(
    parameter int LANES = 2,
    parameter int IN_BITS = 4,
    parameter bit IN_SIGNED = 1,
    parameter int SLOT_BITS = 8,
    parameter int VALUES = 5
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*SLOT_BITS-1:0] tdata,
    output logic [LANES*SLOT_BITS/8-1:0] tkeep,
    output logic tlast,
    output logic tvalid,
    input  logic tready
);
  localparam int SPARE = LANES - 1 - (VALUES - 1) % LANES;
  localparam logic [LANES*IN_BITS-1:0] KEPT = {LANES * IN_BITS{1'b1}} >> SPARE * IN_BITS;

  logic unused_carry;

  vecq_loop #(.COUNT((VALUES + LANES - 1) / LANES))
      beats (.clk, .rst, .step(tvalid && tready), .last(tlast), .carry(unused_carry));
  vecq_resize #(.LANES(LANES), .IN_BITS(IN_BITS), .SIGNED(IN_SIGNED), .OUT_BITS(SLOT_BITS))
      widen (.given(tlast ? in_data & KEPT : in_data), .resized(tdata));

  assign tkeep    = '1;
  assign tvalid   = in_valid && !rst;
  assign in_ready = tready;
endmodule

// An AXI4-Stream input. Frames have a fixed length, so TLAST is not needed.
module vecq_input #(
    parameter int LANES = 2,
    parameter int SLOT_BITS = 8,
    parameter int OUT_BITS = 4
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*SLOT_BITS-1:0] tdata,
    input  logic tlast,
    input  logic tvalid,
    output logic tready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  wire unused = &{clk, tlast};

  vecq_resize #(.LANES(LANES), .IN_BITS(SLOT_BITS), .OUT_BITS(OUT_BITS))
      cut (.given(tdata), .resized(out_data));

  assign out_valid = tvalid && !rst;
  assign tready = out_ready && !rst;
endmodule

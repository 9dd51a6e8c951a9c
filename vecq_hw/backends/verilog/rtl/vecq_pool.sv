// The maximum or the sum of windows that do not overlap, first along each row and then down.
module vecq_pool #(
    parameter int LANES = 2,
    parameter int IN_BITS = 4,
    parameter bit IN_SIGNED = 1,
    parameter bit MAXIMUM = 1,
    parameter int HEIGHT = 4,
    parameter int WIDTH = 5,
    parameter int PIXEL_BEATS = 3,
    parameter int KERNEL_Y = 2,
    parameter int KERNEL_X = 2,
    parameter int STRIDE_Y = 2,
    parameter int STRIDE_X = 2,
    parameter int ACROSS_PLACE = 0,
    parameter int DOWN_PLACE = 0,
    parameter int OUT_BITS = 4
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  logic [LANES*OUT_BITS-1:0] values, row_data;
  logic row_valid, row_ready;

  vecq_resize #(.LANES(LANES), .IN_BITS(IN_BITS), .SIGNED(IN_SIGNED), .OUT_BITS(OUT_BITS))
      widen (.given(in_data), .resized(values));
  vecq_reduce #(
      .LANES(LANES), .BITS(OUT_BITS), .SIGNED(IN_SIGNED), .MAXIMUM(MAXIMUM),
      .SIZE(WIDTH), .KERNEL(KERNEL_X), .STRIDE(STRIDE_X), .INNER(PIXEL_BEATS), .PLACE(ACROSS_PLACE)
  ) across (
      .clk, .rst, .in_data(values), .in_valid, .in_ready,
      .out_data(row_data), .out_valid(row_valid), .out_ready(row_ready)
  );
  vecq_reduce #(
      .LANES(LANES), .BITS(OUT_BITS), .SIGNED(IN_SIGNED), .MAXIMUM(MAXIMUM),
      .SIZE(HEIGHT), .KERNEL(KERNEL_Y), .STRIDE(STRIDE_Y),
      .INNER(((WIDTH - KERNEL_X) / STRIDE_X + 1) * PIXEL_BEATS), .PLACE(DOWN_PLACE)
  ) down (
      .clk, .rst, .in_data(row_data), .in_valid(row_valid), .in_ready(row_ready),
      .out_data, .out_valid, .out_ready
  );
endmodule

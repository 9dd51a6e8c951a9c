// A whole window a beat: for each lane of the input, its value at every tap, row by row.
//
// It takes a step for each beat of the padded image, which is EXTENT_Y x EXTENT_X pixels. One delay
// line gives the rows above the newest beat, and a second the columns to the left of those.
module vecq_patches #(
    parameter int LANES = 2,
    parameter int BITS = 4,
    parameter int PIXEL_BEATS = 2,
    parameter int SIZE_Y = 5,
    parameter int SIZE_X = 5,
    parameter int EXTENT_Y = 7,
    parameter int EXTENT_X = 7,
    parameter int KERNEL_Y = 3,
    parameter int KERNEL_X = 3,
    parameter int STRIDE_Y = 1,
    parameter int STRIDE_X = 1,
    parameter int DILATION_Y = 1,
    parameter int DILATION_X = 1,
    parameter int PAD_Y = 1,
    parameter int PAD_X = 1,
    parameter longint PAD_VALUE = 0,
    parameter int DOWN_PLACE = 0,
    parameter int ACROSS_PLACE = 0
) (
    input  logic clk,
    input  logic rst,
    input  logic [LANES*BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*KERNEL_Y*KERNEL_X*BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int B = LANES * BITS;
  localparam int C = KERNEL_Y * B;
  localparam int TAPS = KERNEL_Y * KERNEL_X;

  logic advance, next_pixel, next_row, unused_last, unused_carry;
  logic [1:0] in_image, ends_window;
  wire has_beat = in_valid || !(&in_image);
  wire step = advance && has_beat;

  assign in_ready = advance && &in_image;
  vecq_pipeline #(.CYCLES(1))
      control (.clk, .rst, .in_valid(has_beat && &ends_window), .advance, .out_valid, .out_ready);
  vecq_loop #(.COUNT(PIXEL_BEATS)) beats (.clk, .rst, .step, .last(unused_last), .carry(next_pixel));
  vecq_sweep #(
      .EXTENT(EXTENT_X), .PAD(PAD_X), .SIZE(SIZE_X), .SPAN((KERNEL_X - 1) * DILATION_X + 1),
      .STRIDE(STRIDE_X)
  ) columns (
      .clk, .rst, .step(next_pixel), .in_image(in_image[0]), .ends_window(ends_window[0]),
      .carry(next_row)
  );
  vecq_sweep #(
      .EXTENT(EXTENT_Y), .PAD(PAD_Y), .SIZE(SIZE_Y), .SPAN((KERNEL_Y - 1) * DILATION_Y + 1),
      .STRIDE(STRIDE_Y)
  ) rows (
      .clk, .rst, .step(next_row), .in_image(in_image[1]), .ends_window(ends_window[1]),
      .carry(unused_carry)
  );

  // The newest values are in the top bits of each.
  wire [B-1:0] newest = &in_image ? in_data : {LANES{BITS'(PAD_VALUE)}};
  logic [C-1:0] column;
  logic [KERNEL_X*C-1:0] window;

  generate if (KERNEL_Y > 1) begin : several_rows
    logic [C-B-1:0] above;
    assign column = {newest, above};
    vecq_line #(.BITS(C - B), .CYCLES(DILATION_Y * EXTENT_X * PIXEL_BEATS), .PLACE(DOWN_PLACE))
        down (.clk, .rst, .enable(step), .now(column[C-1:B]), .later(above));
  end else begin : one_row
    wire unused = DOWN_PLACE == 0;
    assign column = newest;
  end endgenerate

  generate if (KERNEL_X > 1) begin : several_columns
    logic [(KERNEL_X-1)*C-1:0] left;
    assign window = {column, left};
    vecq_line #(.BITS((KERNEL_X - 1) * C), .CYCLES(DILATION_X * PIXEL_BEATS), .PLACE(ACROSS_PLACE))
        across (.clk, .rst, .enable(step), .now(window[KERNEL_X*C-1:C]), .later(left));
  end else begin : one_column
    wire unused = ACROSS_PLACE == 0;
    assign window = column;
  end endgenerate

  always_ff @(posedge clk)
    if (step)
      for (int i = 0; i < LANES; i++)
        for (int t = 0; t < TAPS; t++)
          out_data[(i*TAPS+t)*BITS+:BITS] <= window[t%KERNEL_X*C+t/KERNEL_X*B+i*BITS+:BITS];
endmodule

// A sliding window over a ring of input rows. For each output pixel, group, kernel row and kernel
// column it gives that group's GROUP_BEATS beats. Loading runs ahead into the next frame.
module vecq_window #(
    parameter int LANES = 2,
    parameter int BITS = 4,
    parameter int GROUPS = 2,
    parameter int GROUP_BEATS = 2,
    parameter int HEIGHT = 5,
    parameter int WIDTH = 5,
    parameter int OUT_HEIGHT = 5,
    parameter int OUT_WIDTH = 5,
    parameter int KERNEL_Y = 3,
    parameter int KERNEL_X = 3,
    parameter int STRIDE_Y = 1,
    parameter int STRIDE_X = 1,
    parameter int DILATION_Y = 1,
    parameter int DILATION_X = 1,
    parameter int PAD_TOP = 1,
    parameter int PAD_LEFT = 1,
    parameter int RING_PLACE = 0,
    parameter longint PAD_VALUE = 0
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
  // Distances are in beats of the input.
  localparam int PIXEL = GROUPS * GROUP_BEATS;
  localparam int ROW = WIDTH * PIXEL;
  localparam int LEAD = PAD_TOP * ROW + PAD_LEFT * PIXEL;
  localparam int LAST_TOP = (OUT_HEIGHT - 1) * STRIDE_Y;
  // How far the read position has come when each loop ends
  localparam int BY_TAP = GROUP_BEATS - 1;
  localparam int BY_KERNEL_ROW = BY_TAP + (KERNEL_X - 1) * DILATION_X * PIXEL;
  localparam int BY_GROUP = BY_KERNEL_ROW + (KERNEL_Y - 1) * DILATION_Y * ROW;
  localparam int BY_PIXEL = BY_GROUP + PIXEL - GROUP_BEATS;
  localparam int BY_ROW = BY_PIXEL + (OUT_WIDTH - 1) * STRIDE_X * PIXEL;
  localparam int BY_FRAME = BY_ROW + LAST_TOP * ROW;

  // Rows are freed from the window's top, which stays back if it would pass the next frame's.
  localparam int OVERHANG = LAST_TOP - PAD_TOP > HEIGHT ? LAST_TOP - PAD_TOP - HEIGHT : 0;
  localparam int LIVE = (KERNEL_Y - 1) * DILATION_Y + 1 + STRIDE_Y;
  localparam int A = $clog2(((LIVE > PAD_TOP ? LIVE : PAD_TOP + 1) + OVERHANG) * ROW);
  localparam int TRAVEL = BY_FRAME > HEIGHT * ROW ? BY_FRAME : HEIGHT * ROW;
  localparam int C = $clog2(TRAVEL + LEAD + 2 ** A + 1) + 1;

  logic [5:0] last, step, carry;
  logic advance, beside, above_or_below, opening;
  logic [C-1:0] distance, move_step, move_free;
  logic move_pad, move_wait, move_valid, move_ready, unused_tag;

  // The loops, from the innermost
  genvar i;
  generate for (i = 0; i < 6; i++) begin : nest
    localparam int COUNT = i == 0 ? GROUP_BEATS : i == 1 ? KERNEL_X : i == 2 ? KERNEL_Y :
        i == 3 ? GROUPS : i == 4 ? OUT_WIDTH : OUT_HEIGHT;
    assign step[i] = advance && &(last | {6{1'b1}} << i);
    vecq_loop #(.COUNT(COUNT)) loop (.clk, .rst, .step(step[i]), .last(last[i]), .carry(carry[i]));
  end endgenerate
  wire unused = &carry;

  vecq_axis #(
      .SIZE(WIDTH), .OUT_SIZE(OUT_WIDTH), .KERNEL(KERNEL_X), .STRIDE(STRIDE_X),
      .DILATION(DILATION_X), .PAD(PAD_LEFT)
  ) across (
      .clk, .rst, .step(step[1]), .last_tap(last[1]), .last_visit(&last[3:2]), .last_place(last[4]),
      .outside(beside)
  );
  vecq_axis #(
      .SIZE(HEIGHT), .OUT_SIZE(OUT_HEIGHT), .KERNEL(KERNEL_Y), .STRIDE(STRIDE_Y),
      .DILATION(DILATION_Y), .PAD(PAD_TOP)
  ) down (
      .clk, .rst, .step(step[2]), .last_tap(last[2]), .last_visit(&last[4:3]), .last_place(last[5]),
      .outside(above_or_below)
  );

  always_comb
    if (!last[0]) distance = C'(1);
    else if (!last[1]) distance = C'(DILATION_X * PIXEL - BY_TAP);
    else if (!last[2]) distance = C'(DILATION_Y * ROW - BY_KERNEL_ROW);
    else if (!last[3]) distance = C'(GROUP_BEATS - BY_GROUP);
    else if (!last[4]) distance = C'(STRIDE_X * PIXEL - BY_PIXEL);
    else if (!last[5]) distance = C'(STRIDE_Y * ROW - BY_ROW);
    else distance = C'(HEIGHT * ROW - BY_FRAME + LEAD);

  // A frame's first move stands on its first beat even if it gives padding, and waits for it:
  // nothing comes out for a frame that has not begun.
  assign advance = move_ready || !move_valid;
  always_ff @(posedge clk) begin
    move_valid <= !rst;
    if (rst || advance) opening <= rst || &last;
    if (advance) begin
      move_step <= distance - (opening ? C'(LEAD) : '0);
      move_free <= &last ? C'((HEIGHT - LAST_TOP) * ROW) : &last[4:0] ? C'(STRIDE_Y * ROW) : '0;
      move_pad  <= beside || above_or_below;
      move_wait <= opening || !(beside || above_or_below);
    end
  end

  vecq_ring #(
      .LANES(LANES), .BITS(BITS), .ADDRESS_BITS(A), .COUNT_BITS(C),
      .ROOM(2 ** A - (PAD_TOP + OVERHANG) * ROW), .PAD(PAD_VALUE), .PLACE(RING_PLACE)
  ) ring (.move_tag(1'b0), .out_tag(unused_tag), .*);
endmodule

// A separable map of rows and columns, over a ring of input rows: padding, cropping,
// resizing and reordering. It takes one cycle for each pair of taps of each output beat.
//
// FILES_rows and FILES_columns have a line for each output position and tap, with the taps
// padded to a power of two. From its lowest bit a line holds the tap's offset in beats, its weight
// and whether the position is filled; a row's line then has the beats freed after that row.
module vecq_resample #(
    parameter int LANES = 2,
    parameter int IN_BITS = 4,
    parameter bit IN_SIGNED = 1,
    parameter int PIXEL_BEATS = 2,
    parameter int FRAME_BEATS = 18,
    parameter int OUT_HEIGHT = 6,
    parameter int OUT_WIDTH = 6,
    parameter int ROW_TAPS = 2,
    parameter int COLUMN_TAPS = 2,
    parameter int WEIGHT_BITS = 3,
    parameter int ADDRESS_BITS = 5,
    parameter int COUNT_BITS = 8,  // with a sign; holds the ring and two frames
    parameter int START = 0,  // the offset of a frame's first tap
    parameter int ROOM = 32,
    parameter longint FILL = 0,
    parameter int HELD_BITS = 4,  // of a value or FILL
    parameter bit HELD_SIGNED = 1,
    parameter int OUT_BITS = 8,
    parameter int RING_PLACE = 0,
    parameter FILES = ""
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
  localparam int C = COUNT_BITS;
  localparam int W = WEIGHT_BITS;
  localparam int TAPS = ROW_TAPS * COLUMN_TAPS;
  localparam int B = vecq::index_bits(PIXEL_BEATS);
  localparam int ROW_WORDS = OUT_HEIGHT << $clog2(ROW_TAPS);
  localparam int COLUMN_WORDS = OUT_WIDTH << $clog2(COLUMN_TAPS);
  localparam int RA = vecq::index_bits(ROW_WORDS);
  localparam int CA = vecq::index_bits(COLUMN_WORDS);

  logic enable, move_valid, move_ready;
  logic [4:0] last;

  vecq_pipeline #(.CYCLES(5)) control (
      .clk, .rst, .in_valid(1'b1), .advance(enable), .out_valid(move_valid), .out_ready(move_ready)
  );

  // The loops, from the innermost
  genvar i;
  generate for (i = 0; i < 5; i++) begin : nest
    localparam int COUNT = i == 0 ? COLUMN_TAPS : i == 1 ? ROW_TAPS : i == 2 ? PIXEL_BEATS :
        i == 3 ? OUT_WIDTH : OUT_HEIGHT;
    logic [vecq::index_bits(COUNT)-1:0] value;
    wire step = enable && &(last | {5{1'b1}} << i);
    vecq_counter #(.COUNT(COUNT)) loop (.clk, .rst, .step, .value, .last(last[i]));
  end endgenerate

  wire [RA-1:0] row_address = RA'(nest[4].value) << $clog2(ROW_TAPS) | RA'(nest[1].value);
  wire [CA-1:0] column_address = CA'(nest[3].value) << $clog2(COLUMN_TAPS) | CA'(nest[0].value);
  logic [C-1:0] row_offset, column_offset, row_free;
  logic [W-1:0] row_weight, column_weight;
  logic [B-1:0] beat;
  logic row_filled, column_filled, last_tap, row_ends, frame_ends;

  vecq_rom #(
      .WORDS(ROW_WORDS), .BITS(2 * C + W + 1), .FILE(FILES == "" ? "" : {FILES, "_rows"})
  ) rows (
      .clk, .enable, .address(row_address), .word({row_free, row_filled, row_weight, row_offset})
  );
  vecq_rom #(
      .WORDS(COLUMN_WORDS), .BITS(C + W + 1), .FILE(FILES == "" ? "" : {FILES, "_columns"})
  ) columns (
      .clk, .enable, .address(column_address), .word({column_filled, column_weight, column_offset})
  );
  vecq_delay #(.BITS(B + 3), .CYCLES(2)) beside_roms (
      .clk, .enable, .now({nest[2].value, &last[1:0], &last[3:0], &last}),
      .later({beat, last_tap, row_ends, frame_ends})
  );

  // A tap of weight 0 gives FILL, and stands on its frame's first beat so as to wait for that.
  wire idle = row_weight == '0 || column_weight == '0;
  wire [2*W-1:0] product = row_weight * column_weight;
  wire [2*W-1:0] weight = row_filled || column_filled ? (2 * W)'(last_tap) : product;
  logic [C-1:0] offset, previous, move_step, move_free;
  logic [2*W-1:0] move_weight, tap_weight;
  logic move_pad, wrapped;

  vecq_delay #(.BITS(1), .CYCLES(2))
      beside_offsets (.clk, .enable, .now(frame_ends), .later(wrapped));
  vecq_delay #(.BITS(C + 2 * W + 1), .CYCLES(3)) beside_steps (
      .clk, .enable, .now({row_ends ? row_free : C'(0), weight, idle}),
      .later({move_free, move_weight, move_pad})
  );
  always_ff @(posedge clk)
    if (enable) begin
      offset <= idle ? '0 : row_offset + column_offset + C'(beat);
      previous <= offset;
      move_step <= offset - previous + (wrapped ? C'(FRAME_BEATS) : '0);
    end

  logic [LANES*HELD_BITS-1:0] values, tap_data;
  logic tap_valid, tap_ready;

  vecq_resize #(.LANES(LANES), .IN_BITS(IN_BITS), .SIGNED(IN_SIGNED), .OUT_BITS(HELD_BITS))
      widen (.given(in_data), .resized(values));
  vecq_ring #(
      .LANES(LANES), .BITS(HELD_BITS), .ADDRESS_BITS(ADDRESS_BITS), .COUNT_BITS(C), .START(START),
      .ROOM(ROOM), .PAD(FILL), .TAG_BITS(2 * W), .PLACE(RING_PLACE)
  ) ring (
      .move_wait(1'b1), .move_tag(move_weight), .in_data(values), .out_data(tap_data),
      .out_tag(tap_weight), .out_valid(tap_valid), .out_ready(tap_ready), .*
  );

  generate if (TAPS == 1 && W == 1) begin : picks
    wire unused = &tap_weight;
    vecq_resize #(.LANES(LANES), .IN_BITS(HELD_BITS), .SIGNED(HELD_SIGNED), .OUT_BITS(OUT_BITS))
        widen_result (.given(tap_data), .resized(out_data));
    assign {out_valid, tap_ready} = {tap_valid, out_ready};
  end else begin : sums
    logic [LANES*OUT_BITS-1:0] term_data;
    logic term_valid, term_ready, unused_ready;

    vecq_mul #(
        .LANES(LANES), .A_BITS(HELD_BITS), .A_SIGNED(HELD_SIGNED), .B_BITS(2 * W), .B_SIGNED(0),
        .OUT_BITS(OUT_BITS)
    ) weigh (
        .clk, .rst, .a_data(tap_data), .a_valid(tap_valid), .a_ready(tap_ready),
        .b_data({LANES{tap_weight}}), .b_valid(1'b1), .b_ready(unused_ready),
        .out_data(term_data), .out_valid(term_valid), .out_ready(term_ready)
    );
    vecq_reduce #(
        .LANES(LANES), .BITS(OUT_BITS), .MAXIMUM(0), .SIZE(TAPS), .KERNEL(TAPS), .STRIDE(TAPS),
        .INNER(1)
    ) add_up (.in_data(term_data), .in_valid(term_valid), .in_ready(term_ready), .*);
  end endgenerate
endmodule

// Counts the thresholds that x reaches, by a pipelined binary search among 2 ** LEVELS - 1 of them.
// The result is LO plus that count, or HI minus it in a channel that falls.
//
// A pixel is FOLDS beats, and each line of FILES_falls has one beat's flags. Each lane has a
// memory for each level, FILES_<lane * LEVELS + level>, addressed by the path so far.
module vecq_threshold #(
    parameter int LANES = 2,
    parameter int FOLDS = 3,
    parameter int IN_BITS = 8,
    parameter bit IN_SIGNED = 1,
    parameter int THRESHOLD_BITS = 9,  // signed if the input is
    parameter int LEVELS = 2,
    parameter longint LO = 0,
    parameter longint HI = 3,
    parameter int OUT_BITS = 2,
    parameter logic [127:0] LEVEL_PLACES = 0,  // a byte for each level, the first lowest
    parameter int FALLS_PLACE = 0,
    parameter bit LOADED = 0,  // by `load`, and not from files; see vecq_store
    parameter FILES = ""
) (
    input  logic clk,
    input  logic rst,
    input  logic [112:0] load,
    input  logic [LANES*IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int F = vecq::index_bits(FOLDS);
  localparam int W = THRESHOLD_BITS;
  localparam int Y = OUT_BITS;
  localparam logic [W-1:0] SIGN = W'(IN_SIGNED) << (W - 1);

  wire enable = in_ready;
  logic [F-1:0] fold, late_fold;
  logic unused_last;
  logic [LANES-1:0] falls;
  logic [LANES*W-1:0] values;

  vecq_pipeline #(.CYCLES(3 * LEVELS + 1))
      control (.clk, .rst, .in_valid, .advance(in_ready), .out_valid, .out_ready);
  vecq_counter #(.COUNT(FOLDS))
      folds (.clk, .rst, .step(in_valid && enable), .value(fold), .last(unused_last));
  vecq_delay #(.BITS(F), .CYCLES(3 * LEVELS - 2))
      beside_search (.clk, .enable, .now(fold), .later(late_fold));
  vecq_store #(
      .WORDS(FOLDS), .BITS(LANES), .PLACE(FALLS_PLACE), .LOADED(LOADED), .FIRST(LANES * LEVELS),
      .FILE(FILES == "" ? "" : {FILES, "_falls"})
  ) flags (.clk, .load, .enable, .address(late_fold), .word(falls));
  vecq_resize #(.LANES(LANES), .IN_BITS(IN_BITS), .SIGNED(IN_SIGNED), .OUT_BITS(W))
      widen (.given(in_data), .resized(values));

  genvar p, l;
  generate for (p = 0; p < LANES; p++) begin : lane
    for (l = 0; l < LEVELS; l++) begin : level
      localparam NAME = {FILES, "_", vecq::digits(p * LEVELS + l)};
      localparam int PLACE = 32'(LEVEL_PLACES[8*l+:8]);
      localparam int A = vecq::index_bits(FOLDS << l);
      logic [F+l-1:0] path, held_path;  // the beat, and then one bit for each comparison
      logic [F+l:0] next_path;
      logic [W-1:0] given, value, threshold;

      if (l == 0) begin : top
        assign {path, given} = {fold, values[p*W+:W]};
      end else begin : lower
        assign {path, given} = {level[l-1].next_path, level[l-1].value};
      end

      vecq_store #(
          .WORDS(FOLDS << l), .BITS(W), .PLACE(PLACE), .LOADED(LOADED), .FIRST(p * LEVELS + l),
          .FILE(FILES == "" ? "" : NAME)
      ) thresholds (.clk, .load, .enable, .address(path[A-1:0]), .word(threshold));
      vecq_delay #(.BITS(F + l), .CYCLES(2)) paths (.clk, .enable, .now(path), .later(held_path));
      vecq_delay #(.BITS(W), .CYCLES(l == 0 ? 2 : 3))
          beside_rom (.clk, .enable, .now(given), .later(value));

      always_ff @(posedge clk)
        if (enable) next_path <= {held_path, (value ^ SIGN) >= (threshold ^ SIGN)};
    end

    wire [F+LEVELS-1:0] found = level[LEVELS-1].next_path;
    wire [Y-1:0] count = Y'(found[LEVELS-1:0]);
    wire unused_fold = &found;

    always_ff @(posedge clk)
      if (enable) out_data[p*Y+:Y] <= (count ^ {Y{falls[p]}}) + (falls[p] ? Y'(HI + 1) : Y'(LO));
  end endgenerate
endmodule

// The PE x SIMD array: one step per cycle, on weights STEP * code + OFFSET stored as their codes.
//
// It takes IN_FOLDS beats, passes over them OUT_FOLDS times, and gives a beat of PE sums after
// each pass. FILE has one line of PE x SIMD codes for each of WORDS steps, and is read in a loop.
// A tap is TAP_VALUES values and starts a new beat. If DEPTHWISE, each PE has lanes of its own.
module vecq_mac #(
    parameter int PE = 2,
    parameter int SIMD = 3,
    parameter bit DEPTHWISE = 0,
    parameter int IN_BITS = 4,
    parameter bit IN_SIGNED = 0,
    parameter int TAP_VALUES = 5,
    parameter int IN_FOLDS = 4,
    parameter int OUT_FOLDS = 2,
    parameter int WORDS = 8,
    parameter int CODE_BITS = 2,
    parameter int STEP = 2,  // 1 or 2; with 2, OFFSET is 1 - 2 ** CODE_BITS
    parameter longint OFFSET = -3,
    parameter int MULTIPLIER_BITS = 0,  // 0 for adders alone, else a weight's bits with a sign
    parameter int PER_DSP = 1,  // PEs that share each multiplier
    parameter int FIELD_BITS = 6,  // between their codes; see vecq_dot_packed
    parameter int STEP_BITS = 9,  // of one step's sum, with a sign; or OUT_BITS if that is less
    parameter int OUT_BITS = 10,
    parameter int WEIGHTS_PLACE = 0,
    parameter int REPLAY_PLACE = 0,
    parameter bit LOADED = 0,  // by `load`, and not from files; see vecq_store
    parameter FILE = ""
) (
    input  logic clk,
    input  logic rst,
    input  logic [112:0] load,
    input  logic [(DEPTHWISE ? PE : 1)*SIMD*IN_BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [PE*OUT_BITS-1:0] out_data,
    output logic out_valid,
    input  logic out_ready
);
  localparam int UNITS = DEPTHWISE ? PE : 1;
  localparam int SHARING = PE / UNITS;
  localparam int X = SIMD * IN_BITS;
  localparam int K = SHARING * SIMD * CODE_BITS;
  localparam int S = SHARING * STEP_BITS;
  localparam int Y = OUT_BITS;
  localparam int A = vecq::index_bits(WORDS);
  localparam int REPLAY = IN_FOLDS > 1 && OUT_FOLDS > 1 ? 3 : 1;
  localparam int MULTIPLY =
      vecq::multiply_cycles(vecq::with_sign(IN_BITS, IN_SIGNED), MULTIPLIER_BITS);
  localparam int DOT = PER_DSP > 1 ? 5 + $clog2(SIMD) : MULTIPLIER_BITS > 0 ?
      2 + MULTIPLY + $clog2(SIMD) : 3 + $clog2((SIMD + 1) / 2) + $clog2(CODE_BITS);

  logic enable, needs_beat, last_beat;
  wire  step = enable && (in_valid || !needs_beat);

  assign in_ready = enable && needs_beat;
  vecq_pipeline #(.CYCLES(REPLAY + DOT + 1)) control (
      .clk, .rst, .in_valid(step && last_beat), .advance(enable), .out_valid, .out_ready
  );

  // No code stands for zero, so it is the values in a tap's spare lanes that are cleared.
  localparam int USED = (TAP_VALUES - 1) % SIMD + 1;
  localparam logic [X-1:0] KEPT = {X{1'b1}} >> (SIMD - USED) * IN_BITS;
  logic tap_ends, unused_carry;
  logic [UNITS*X-1:0] values;

  vecq_loop #(.COUNT((TAP_VALUES + SIMD - 1) / SIMD))
      tap_beats (.clk, .rst, .step(in_valid && in_ready), .last(tap_ends), .carry(unused_carry));
  vecq_replay #(
      .BITS(UNITS * X), .BEATS(IN_FOLDS), .PASSES(OUT_FOLDS), .PLACE(REPLAY_PLACE)
  ) replay (
      .clk, .rst, .enable, .step, .given(tap_ends ? in_data & {UNITS{KEPT}} : in_data),
      .needs_beat, .last_beat, .values
  );

  logic [A-1:0] word, address;
  logic unused_last;
  logic [UNITS*K-1:0] codes;

  vecq_counter #(.COUNT(WORDS)) words (.clk, .rst, .step, .value(word), .last(unused_last));
  vecq_delay #(.BITS(A), .CYCLES(REPLAY - 1))
      beside_replay (.clk, .enable, .now(word), .later(address));
  vecq_store #(
      .WORDS(WORDS), .BITS(UNITS * K), .PLACE(WEIGHTS_PLACE), .LOADED(LOADED), .FILE(FILE)
  ) weights (.clk, .load, .enable, .address, .word(codes));

  logic [UNITS*S-1:0] sums;
  logic [PE*Y-1:0] terms;

  genvar u;
  generate for (u = 0; u < UNITS; u++) begin : unit
    if (PER_DSP > 1) begin : shared_multipliers
      vecq_dot_packed #(
          .PE(SHARING), .SIMD(SIMD), .IN_BITS(IN_BITS), .IN_SIGNED(IN_SIGNED),
          .CODE_BITS(CODE_BITS), .STEP(STEP), .OFFSET(OFFSET), .PER_DSP(PER_DSP),
          .FIELD_BITS(FIELD_BITS), .SUM_BITS(STEP_BITS)
      ) dot (.clk, .enable, .values(values[u*X+:X]), .codes(codes[u*K+:K]), .sums(sums[u*S+:S]));
    end else if (MULTIPLIER_BITS > 0) begin : multipliers
      vecq_dot_products #(
          .PE(SHARING), .SIMD(SIMD), .IN_BITS(IN_BITS), .IN_SIGNED(IN_SIGNED),
          .CODE_BITS(CODE_BITS), .STEP(STEP), .OFFSET(OFFSET), .WEIGHT_BITS(MULTIPLIER_BITS),
          .SUM_BITS(STEP_BITS)
      ) dot (.clk, .enable, .values(values[u*X+:X]), .codes(codes[u*K+:K]), .sums(sums[u*S+:S]));
    end else begin : adders
      vecq_dot_planes #(
          .PE(SHARING), .SIMD(SIMD), .IN_BITS(IN_BITS), .IN_SIGNED(IN_SIGNED),
          .CODE_BITS(CODE_BITS), .STEP(STEP), .OFFSET(OFFSET), .SUM_BITS(STEP_BITS)
      ) dot (.clk, .enable, .values(values[u*X+:X]), .codes(codes[u*K+:K]), .sums(sums[u*S+:S]));
    end
  end endgenerate

  logic starts_pass, counted, starts;

  always_ff @(posedge clk) if (rst || step) starts_pass <= rst || last_beat;
  vecq_delay #(.BITS(2), .CYCLES(REPLAY + DOT))
      beside_dot (.clk, .enable, .now({step, starts_pass}), .later({counted, starts}));
  vecq_resize #(.LANES(PE), .IN_BITS(STEP_BITS), .OUT_BITS(Y))
      widen (.given(sums), .resized(terms));

  always_ff @(posedge clk)
    if (enable && counted)
      for (int p = 0; p < PE; p++)
        out_data[p*Y+:Y] <= terms[p*Y+:Y] + (IN_FOLDS == 1 || starts ? '0 : out_data[p*Y+:Y]);
endmodule

// Takes BEATS beats, and gives them PASSES times. A step in the first pass needs a new beat.
// `values` follows a step by three cycles if the beats are kept in memory, and else by one.
module vecq_replay #(
    parameter int BITS = 8,
    parameter int BEATS = 3,
    parameter int PLACE = 0,
    parameter int PASSES = 2
) (
    input  logic clk,
    input  logic rst,
    input  logic enable,
    input  logic step,
    input  logic [BITS-1:0] given,
    output logic needs_beat,
    output logic last_beat,
    output logic [BITS-1:0] values
);
  localparam int A = vecq::index_bits(BEATS);

  logic [A-1:0] beat;
  logic last_pass, first_pass, unused_carry;

  vecq_counter #(.COUNT(BEATS)) beats (.clk, .rst, .step, .value(beat), .last(last_beat));
  vecq_loop #(.COUNT(PASSES))
      passes (.clk, .rst, .step(step && last_beat), .last(last_pass), .carry(unused_carry));

  always_ff @(posedge clk) if (rst || (step && last_beat)) first_pass <= rst || last_pass;
  assign needs_beat = PASSES == 1 || first_pass;

  generate if (BEATS > 1 && PASSES > 1) begin : in_ram
    logic [A-1:0] written;

    // The first pass is read back too, a cycle after its writing, which saves a multiplexer.
    always_ff @(posedge clk) if (enable) written <= beat;
    vecq_ram #(.ADDRESS_BITS(A), .BITS(BITS), .PLACE(PLACE)) ram (
        .clk, .write(step && needs_beat), .write_address(beat), .write_word(given),
        .enable, .address(written), .word(values)
    );
  end else begin : in_register
    wire unused = &beat || PLACE == 0;
    always_ff @(posedge clk) if (enable && needs_beat) values <= given;
  end endgenerate
endmodule
